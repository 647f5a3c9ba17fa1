package main

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/multiip/multiip/api"
	"github.com/multiip/multiip/ipam"
	"github.com/multiip/multiip/meter/ledger"
)

type hostCmd struct {
	Token  hostTokenCmd  `cmd:"" help:"Print a token with which a new host runs 'multiip join'."`
	List   hostListCmd   `cmd:"" help:"List hosts, and say which are silent."`
	Meters hostMetersCmd `cmd:"" help:"List the meters of the last week, and say which are silent."`
	Revoke hostRevokeCmd `cmd:"" help:"End a host's credential. Its leases stay."`
	Remove hostRemoveCmd `cmd:"" help:"Forget a host that is gone, and free its addresses."`
}

type hostTokenCmd struct {
	Role []string      `default:"agent" enum:"agent,gateway,collector,export" help:"What the host may do: any of agent, gateway, collector and export."`
	Host string        `help:"The only host that may use it. Needed to replace one that is known."`
	TTL  ipam.Duration `default:"1h" help:"How long it lasts."`
	Uses int           `default:"1" help:"How many hosts may use it."`
}

func (c hostTokenCmd) Run(ctx context.Context, e *env, client *api.Client) error {
	token, err := client.NewJoinToken(ctx, api.JoinTokenRequest{Host: strings.ToLower(c.Host), Roles: c.Role, Uses: c.Uses, TTL: c.TTL})
	if err != nil {
		return err
	}
	if e.json {
		return show(e, []api.JoinToken{token}, "", nil)
	}
	fmt.Println(token.Token)
	return nil
}

type hostListCmd struct{}

func (hostListCmd) Run(ctx context.Context, e *env, client *api.Client) error {
	hosts, err := client.Hosts(ctx)
	if err != nil {
		return err
	}
	return show(e, hosts, "HOST ROLES STATE LEASES HEARD SKEW JOINED", func(h api.Host) []string {
		skew := (time.Duration(h.SkewMillis) * time.Millisecond).Round(100 * time.Millisecond)
		return []string{h.Name, strings.Join(h.Roles, ","), h.State, number(h.Leases), stamp(h.Heard), skew.String(), stamp(h.Joined)}
	})
}

type hostMetersCmd struct{}

func (hostMetersCmd) Run(ctx context.Context, e *env, client *api.Client) error {
	meters, err := client.Meters(ctx)
	if err != nil {
		return err
	}
	return show(e, meters, "METER STATE THROUGH", func(m ledger.Meter) []string {
		return []string{m.Name, cmp.Or(when(m.Silent, "silent"), "ok"), stamp(m.Through)}
	})
}

type hostRevokeCmd struct {
	Host string `arg:""`
}

func (c hostRevokeCmd) Run(ctx context.Context, e *env, client *api.Client) error {
	err := client.RevokeHost(ctx, strings.ToLower(c.Host))
	if err == nil {
		e.say("Revoked the credential of %s. Its leases stay until `multiip host remove`.", c.Host)
	}
	return err
}

type hostRemoveCmd struct {
	Host  string `arg:""`
	Force bool   `help:"Also if its agent has been heard from lately."`
}

func (c hostRemoveCmd) Run(ctx context.Context, e *env, client *api.Client) error {
	leases, err := client.RemoveHost(ctx, strings.ToLower(c.Host), c.Force)
	if err == nil {
		e.say("Removed %s, and ended %s.", c.Host, count(len(leases), "lease"))
	}
	return err
}
