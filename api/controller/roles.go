package controller

import (
	"cmp"
	"context"

	"github.com/multiip/multiip/antispoof"
	"github.com/multiip/multiip/api"
	"github.com/multiip/multiip/billing"
	"github.com/multiip/multiip/internal/fault"
	"github.com/multiip/multiip/internal/label"
	"github.com/multiip/multiip/ipam"
	"github.com/multiip/multiip/mapsync"
	"github.com/multiip/multiip/meter"
	"github.com/multiip/multiip/meter/flowlog"
	"github.com/multiip/multiip/natgw/portblock"
)

// fromHost is a request that a host makes for itself. The path has the name
// that its credential was checked for, and counts over any name in the body.
type fromHost[T any] struct {
	Host string `path:"host"`
	Body T
}

func (r router) addRoles() {
	r.addHeartbeat()
	answer(r, r.operation("GET /clock", "Get the controller's time", members), func(context.Context, *struct{}) (api.Clock, error) {
		return api.Clock{Now: r.leases.Now()}, nil
	})
	answer(r, r.operation("POST /hosts/{host}/acquire", "Get a user's leases", agents), func(ctx context.Context, in *fromHost[ipam.Request]) (ipam.Grant, error) {
		in.Body.Host = in.Host
		return r.leases.Acquire(ctx, in.Body)
	})
	accept(r, r.operation("POST /hosts/{host}/release", "End leases by id", agents), func(ctx context.Context, in *fromHost[[]string]) error {
		return r.leases.Release(ctx, in.Host, in.Body)
	})
	answer(r, large(r.operation("POST /hosts/{host}/reconcile", "Compare a host's leases", agents)), func(ctx context.Context, in *fromHost[[]ipam.Lease]) ([]ipam.Lease, error) {
		return r.leases.Reconcile(ctx, in.Host, in.Body)
	})
	accept(r, large(r.operation("POST /hosts/{host}/violations", "Report violations", agents)), func(ctx context.Context, in *fromHost[[]antispoof.Violation]) error {
		return r.violations.Record(ctx, in.Host, in.Body)
	})
	accept(r, large(r.operation("POST /hosts/{host}/readings", "Report a reading", gateways)), func(ctx context.Context, in *fromHost[meter.Reading]) error {
		in.Body.Meter = in.Host
		return r.record(ctx, in.Body)
	})
	accept(r, large(r.operation("POST /hosts/{host}/sessions", "Report sessions", agents)), func(ctx context.Context, in *fromHost[[]meter.Session]) error {
		return r.ledger.RecordSessions(ctx, in.Host, in.Body)
	})
	answer(r, r.operation("POST /hosts/{host}/statement", "Get the statement of a user of the host", agents), func(ctx context.Context, in *fromHost[string]) (billing.Statement, error) {
		return r.statementOn(ctx, in.Host, in.Body)
	})
	accept(r, large(r.operation("POST /hosts/{host}/flows", "Report flows", gateways)), func(ctx context.Context, in *fromHost[flowlog.Batch]) error {
		in.Body.Meter = in.Host
		return r.flows.Record(ctx, in.Body)
	})
	accept(r, large(r.operation("POST /hosts/{host}/layouts", "Report a port layout", gateways)), func(ctx context.Context, in *fromHost[portblock.Layout]) error {
		in.Body.Meter = in.Host
		return r.layouts.Record(ctx, in.Body)
	})
}

func (c *Controller) record(ctx context.Context, reading meter.Reading) error {
	defer c.billing.Quotas.Look()
	return c.ledger.Record(ctx, reading, c.leases.Now())
}

// statementOn tells a host only of those who have been on it.
func (c *Controller) statementOn(ctx context.Context, host, user string) (billing.Statement, error) {
	if err := label.CheckUser(user); err != nil {
		return billing.Statement{}, err
	}
	leases, err1 := c.history.Search(ctx, mapsync.Filter{User: user, Host: host}, 1)
	visited, err2 := c.ledger.Visited(ctx, user, host)
	if err := cmp.Or(err1, err2); err != nil || len(leases) == 0 && !visited {
		return billing.Statement{}, cmp.Or(err, fault.NotFound.Errorf("%s has had no session on %s yet: log in again", user, host))
	}
	return c.billing.Statement(ctx, user)
}

func (r router) addHeartbeat() {
	answer(r, r.operation("POST /hosts/{host}/heartbeat", "Say that a role is running", hosts), func(ctx context.Context, in *fromHost[mapsync.Heartbeat]) (api.Clock, error) {
		if _, denied := r.allow(callerOf(ctx).Request, access{ownHost: []string{in.Body.Role}}, in.Host); denied != nil {
			return api.Clock{}, fault.Denied.Errorf("%w", denied)
		}
		in.Body.Host = in.Host
		err := r.hear(ctx, in.Body)
		return api.Clock{Now: r.leases.Now()}, err
	})
}
