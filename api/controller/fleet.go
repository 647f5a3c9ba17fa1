package controller

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"maps"
	"net/http"
	"slices"
	"time"

	"github.com/danielgtaylor/huma/v2"

	"github.com/multiip/multiip/api"
	"github.com/multiip/multiip/api/internal/paging"
	"github.com/multiip/multiip/api/internal/trust"
	"github.com/multiip/multiip/internal/fault"
	"github.com/multiip/multiip/internal/label"
	"github.com/multiip/multiip/ipam"
	"github.com/multiip/multiip/mapsync"
	"github.com/multiip/multiip/meter/ledger"
)

const maxJoinLife = 30 * 24 * time.Hour

func (r router) addFleet() {
	type removal struct {
		Host  string `path:"host"`
		Force bool   `query:"force"`
	}
	list(r, r.operation("GET /hosts", "List hosts", readers), func(ctx context.Context, _ *paging.Page) ([]api.Host, error) {
		return r.hosts(ctx)
	})
	list(r, r.operation("GET /meters", "List the meters that have reported in the last week", readers), func(ctx context.Context, _ *paging.Page) ([]ledger.Meter, error) {
		return r.ledger.Meters(ctx, r.leases.Now())
	})
	accept(r, r.operation("GET /ready", "Succeed if this controller can serve, for a load balancer", anyone), func(context.Context, *struct{}) error {
		if r.leases.Trouble() != nil || r.surveying.Err() != nil { // a stranger costs the stores nothing
			return fault.Unavailable.Errorf("the controller is not ready: run `multiip status` on it")
		}
		return nil
	})
	answer(r, r.operation("POST /join-tokens", "Make a join token", admins), func(ctx context.Context, in *body[api.JoinTokenRequest]) (api.JoinToken, error) {
		return r.invite(ctx, in.Body)
	})
	answer(r, r.operation("POST /join", "Trade a join token for a credential", anyone), func(ctx context.Context, in *body[api.JoinRequest]) (api.Host, error) {
		return r.join(ctx, in.Body)
	})
	accept(r, r.operation("DELETE /hosts/{host}/credential", "Revoke a host's credential", admins), func(ctx context.Context, in *ofHost) error {
		had, err := r.trust.Revoke(ctx, in.Host)
		if err == nil && !had {
			return fault.NotFound.Errorf("no host named %q has a credential: see `multiip host list`", in.Host)
		}
		return err
	})
	answer(r, r.operation("DELETE /hosts/{host}", "Remove a host and end its leases", admins), func(ctx context.Context, in *removal) ([]ipam.Lease, error) {
		return r.removeHost(ctx, in.Host, in.Force)
	})
	op := endless(r.operation("GET /backup", "Download a backup", admins))
	huma.Register(r.api, op.Operation, func(ctx context.Context, _ *struct{}) (*huma.StreamResponse, error) {
		return &huma.StreamResponse{Body: func(exchange huma.Context) {
			exchange.SetHeader("Content-Type", "application/gzip")
			if err := r.backup(exchange.Context(), exchange.BodyWriter()); err != nil {
				slog.Error("a backup failed", "error", err)
				panic(http.ErrAbortHandler) // the only way left to tell the client
			}
		}}, op.problem(r.audited(ctx, callerOf(ctx), "", func() error { return r.Ready(ctx) }))
	})
}

func (c *Controller) invite(ctx context.Context, request api.JoinTokenRequest) (api.JoinToken, error) {
	if life := request.TTL.Std(); life <= 0 || life > maxJoinLife {
		return api.JoinToken{}, fault.Invalid.Errorf("a join token lasts more than no time, and 30d at most")
	}
	if request.Host != "" {
		if err := label.Check("host", request.Host); err != nil {
			return api.JoinToken{}, err
		}
	}
	urls, err := c.urls()
	if err != nil {
		return api.JoinToken{}, err
	}
	authority, err := c.trust.Authority(ctx)
	if err != nil {
		return api.JoinToken{}, err
	}
	expires := c.leases.Now().Add(request.TTL.Std())
	secret, err := c.trust.Invite(ctx, trust.Invitation{Host: request.Host, Roles: request.Roles, Uses: request.Uses, Expires: expires}, callerOf(ctx).retryKey())
	token := trust.JoinToken{Controllers: urls, Authority: trust.Fingerprint(authority.Certificate), Secret: secret}
	return api.JoinToken{Token: token.String(), Expires: expires}, err
}

func (c *Controller) join(ctx context.Context, request api.JoinRequest) (api.Host, error) {
	who, invited := callerOf(ctx), c.trust.Invited(request.Invitation)
	if !invited { // a stranger costs the stores nothing
		if !c.doorman.admit(who.address(), request.Invitation, false) {
			return api.Host{}, errGuessing
		}
		return api.Host{}, trust.ErrUninvited
	}
	if err := label.Check("host", request.Host); err != nil {
		return api.Host{}, err
	}
	known, err := c.leases.Hosts(ctx)
	if err != nil {
		return api.Host{}, err
	}
	taken := slices.ContainsFunc(known, func(h ipam.Host) bool { return h.Name == request.Host })
	var credential trust.Credential
	who.name = "host:" + request.Host
	err = c.audited(ctx, who, "", func() (err error) {
		credential, err = c.trust.Join(ctx, request.Invitation, request.Host, request.Hash, taken)
		return err
	})
	return api.Host{Name: credential.Host, Roles: credential.Roles, State: "silent"}, err
}

// hosts joins what the stores know of each host.
func (c *Controller) hosts(ctx context.Context) ([]api.Host, error) {
	known, err1 := c.leases.Hosts(ctx)
	credentials, err2 := c.trust.Credentials(ctx)
	heard, err3 := c.roster.List(ctx)
	leases, err4 := c.leases.Leases(ctx, mapsync.Filter{}.Matches)
	if err := cmp.Or(err1, err2, err3, err4); err != nil {
		return nil, err
	}
	all := map[string]*api.Host{}
	host := func(name string, roles ...string) *api.Host {
		if all[name] == nil {
			all[name] = &api.Host{Name: name, Roles: []string{}, State: "silent"}
		}
		all[name].Roles = slices.Compact(slices.Sorted(slices.Values(append(all[name].Roles, roles...))))
		return all[name]
	}
	now := c.leases.Now()
	for _, p := range heard {
		if h := host(p.Host, p.Role); h.Heard.IsZero() || p.Heard.Before(h.Heard) {
			h.Heard, h.SkewMillis, h.State = p.Heard, p.Skew.Milliseconds(), map[bool]string{true: "silent", false: "ok"}[p.Silent(now)]
		}
	}
	for _, credential := range credentials {
		host(credential.Host, credential.Roles...).Joined = credential.Joined
	}
	for _, k := range known {
		if h := host(k.Name); !k.Unconfirmed.IsZero() {
			h.State = "unconfirmed"
		}
	}
	for _, lease := range leases {
		if h := all[lease.Host]; h != nil {
			h.Leases++
		}
	}
	list := []api.Host{}
	for _, name := range slices.Sorted(maps.Keys(all)) {
		list = append(list, *all[name])
	}
	return list, nil
}

func (c *Controller) removeHost(ctx context.Context, name string, force bool) ([]ipam.Lease, error) {
	heard, err := c.roster.List(ctx)
	if err != nil {
		return nil, err
	}
	if !force && slices.ContainsFunc(heard, func(p mapsync.Presence) bool { return p.Host == name && p.Role == "agent" && !p.Silent(c.leases.Now()) }) {
		return nil, fault.Conflict.Errorf("the agent on %s is still heard from, so its addresses may be in use: stop it and run `multiip reset` there, then use --force", name)
	}
	// The credential first, so that the host cannot take the leases again.
	had, err := c.trust.Revoke(ctx, name)
	if err != nil {
		return nil, err
	}
	leases, err := c.leases.RemoveHost(ctx, name)
	if had && errors.Is(err, fault.NotFound) {
		leases, err = []ipam.Lease{}, nil
	}
	return leases, cmp.Or(err, c.roster.Forget(ctx, name))
}
