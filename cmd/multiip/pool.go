package main

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/multiip/multiip/api"
	"github.com/multiip/multiip/internal/iprange"
	"github.com/multiip/multiip/ipam"
)

const defaultQuarantine = 5 * time.Minute

type poolCmd struct {
	Add    poolAddCmd    `cmd:"" help:"Add a pool."`
	List   poolListCmd   `cmd:"" help:"List pools in the order that logins try them."`
	Set    poolSetCmd    `cmd:"" help:"Change or grow a pool. A list flag replaces the list, and an empty one clears it."`
	Drain  poolDrainCmd  `cmd:"" help:"Give no more leases from a pool at login."`
	Remove poolRemoveCmd `cmd:"" help:"Remove a pool in which no lease is held."`
}

// poolFlags are nil unless given.
type poolFlags struct {
	NAT        *bool          `negatable:"" help:"Translate the addresses at the gateway."`
	Quarantine *ipam.Duration `placeholder:"5m" help:"How long an address rests before another user may have it."`
	Range      []string       `placeholder:"A-B" help:"Draw only from these ranges."`
	Exclude    []string       `placeholder:"A-B" help:"Never draw these addresses, ranges or prefixes."`
	Host       []string       `placeholder:"PATTERN" help:"Serve only these hosts."`
	User       []string       `placeholder:"NAME" sep:"none" help:"Serve only these users, and any groups given."`
	Group      []string       `placeholder:"NAME" sep:"none" help:"Serve only these groups, and any users given."`
	Priority   *int           `placeholder:"0" help:"Logins try pools with a lower number first."`
	Static     *bool          `negatable:"" help:"Keep each lease until the account is removed."`
	Privacy    *bool          `negatable:"" help:"Give a returning user a fresh address."`
	Drain      *bool          `negatable:"" help:"Give no leases at login, only by reservation."`
	Meter      []string       `placeholder:"NAME" help:"Bill the readings of these meters."`
}

func (f poolFlags) change() (change api.PoolChange, err error) {
	change = api.PoolChange{
		NAT: f.NAT, Quarantine: f.Quarantine, Priority: f.Priority, Static: f.Static, Privacy: f.Privacy, Draining: f.Drain,
		Users: names(f.User, strings.Clone), Groups: names(f.Group, strings.Clone),
		Hosts: names(f.Host, strings.ToLower), Meters: names(f.Meter, strings.ToLower),
	}
	if change.Ranges, err = ranges(f.Range); err == nil {
		change.Exclude, err = ranges(f.Exclude)
	}
	return change, err
}

func names(given []string, normal func(string) string) *[]string {
	if given == nil {
		return nil
	}
	list := []string{}
	for _, name := range given {
		if name != "" {
			list = append(list, normal(name))
		}
	}
	return &list
}

func ranges(given []string) (*[]ipam.Range, error) {
	texts := names(given, strings.TrimSpace)
	if texts == nil {
		return nil, nil //nolint:nilnil // the flag was not given
	}
	list := make([]ipam.Range, len(*texts))
	for i, text := range *texts {
		if err := list[i].UnmarshalText([]byte(text)); err != nil {
			return nil, err
		}
	}
	return &list, nil
}

func parseCIDR(text string) (netip.Prefix, error) {
	prefix, err := iprange.ParsePrefix(text)
	if err == nil && !strings.Contains(text, "/") {
		err = fmt.Errorf("%s has no prefix length: add one such as /24, or write %s for a pool of one", text, prefix)
	}
	return prefix, err
}

type poolAddCmd struct {
	Name  string    `arg:""`
	CIDR  string    `arg:""`
	Flags poolFlags `embed:""`
	DHCP  bool      `help:"Get each address from the site's DHCP server."`
}

func (c poolAddCmd) Run(ctx context.Context, e *env, client *api.Client) error {
	prefix, err := parseCIDR(c.CIDR)
	if err != nil {
		return err
	}
	change, err := c.Flags.change()
	if err != nil {
		return err
	}
	pool, err := client.AddPool(ctx, change.Apply(ipam.Pool{Name: c.Name, Prefix: prefix, DHCP: c.DHCP, Quarantine: ipam.Duration(defaultQuarantine)}))
	return reportPool(e, pool, err)
}

func reportPool(e *env, pool ipam.Pool, err error) error {
	switch {
	case err != nil:
		return err
	case e.json:
		return show(e, []ipam.Pool{pool}, "", nil)
	}
	e.say("Pool %s is %s (%s).", pool.Name, pool.Prefix, settings(pool))
	return nil
}

func settings(p ipam.Pool) string {
	list := func(name string, values []string) string {
		return when(len(values) > 0, name+"="+strings.Join(values, ","))
	}
	spell := func(ranges []ipam.Range) (texts []string) {
		for _, r := range ranges {
			texts = append(texts, r.String())
		}
		return texts
	}
	return strings.Join(slices.DeleteFunc([]string{
		when(p.NAT, "nat"), when(p.Static, "static"), when(p.Privacy, "privacy"), when(p.DHCP, "dhcp"), when(p.Draining, "draining"),
		"quarantine=" + p.Quarantine.String(), when(p.Priority != 0, "priority="+number(p.Priority)),
		list("range", spell(p.Ranges)), list("exclude", spell(p.Exclude)),
		list("host", p.Hosts), list("user", p.Users), list("group", p.Groups), list("meter", p.Meters),
	}, func(s string) bool { return s == "" }), " ")
}

type poolListCmd struct{}

func (poolListCmd) Run(ctx context.Context, e *env, client *api.Client) error {
	pools, err := client.Pools(ctx)
	if err != nil {
		return err
	}
	return show(e, pools, "NAME CIDR SIZE HELD RESTING SETTINGS", func(p ipam.PoolStatus) []string {
		size := number(p.Size)
		if p.Size > 1<<32 {
			size = "vast"
		}
		return []string{p.Name, p.Prefix.String(), size, number(p.Held), number(p.Resting), settings(p.Pool)}
	})
}

type poolSetCmd struct {
	Name  string    `arg:""`
	CIDR  string    `help:"A new prefix, which must have every held address."`
	Flags poolFlags `embed:""`
}

func (c poolSetCmd) Run(ctx context.Context, e *env, client *api.Client) error {
	change, err := c.Flags.change()
	if err == nil && c.CIDR != "" {
		change.Prefix = new(netip.Prefix)
		*change.Prefix, err = parseCIDR(c.CIDR)
	}
	if err != nil {
		return err
	}
	pool, err := client.ChangePool(ctx, c.Name, change)
	return reportPool(e, pool, err)
}

type poolDrainCmd struct {
	Name string `arg:""`
}

func (c poolDrainCmd) Run(ctx context.Context, e *env, client *api.Client) error {
	return poolSetCmd{Name: c.Name, Flags: poolFlags{Drain: new(true)}}.Run(ctx, e, client)
}

type poolRemoveCmd struct {
	Name string `arg:""`
}

func (c poolRemoveCmd) Run(ctx context.Context, e *env, client *api.Client) error {
	err := client.RemovePool(ctx, c.Name)
	if err == nil {
		e.say("Removed pool %s.", c.Name)
	}
	return err
}
