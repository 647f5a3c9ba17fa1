package controller

import (
	"cmp"
	"context"
	"crypto/rand"
	"net/netip"
	"strings"
	"time"

	"github.com/multiip/multiip/api"
	"github.com/multiip/multiip/api/internal/paging"
	"github.com/multiip/multiip/internal/journal"
	"github.com/multiip/multiip/internal/label"
	"github.com/multiip/multiip/ipam"
	"github.com/multiip/multiip/mapsync"
)

// gatewayWait is how long a change of pools waits for gateways that lag.
const gatewayWait = 3 * time.Second

func (r router) addPools() {
	type newPool struct {
		ipam.Pool
		Quarantine *ipam.Duration `json:"quarantine,omitempty" doc:"The default is 5m."`
	}
	type change struct {
		Name string `path:"name"`
		Body api.PoolChange
	}
	list(r, r.operation("GET /pools", "List pools", readers), func(ctx context.Context, _ *paging.Page) ([]ipam.PoolStatus, error) {
		return r.leases.Pools(ctx)
	})
	answer(r, r.operation("POST /pools", "Add a pool", admins), func(ctx context.Context, in *body[newPool]) (ipam.Pool, error) {
		defer r.awaitGateways(ctx, r.feed.Cursor())
		in.Body.Pool.Quarantine = *cmp.Or(in.Body.Quarantine, new(ipam.Duration(5*time.Minute)))
		return r.leases.AddPool(ctx, in.Body.Pool)
	})
	answer(r, r.operation("PATCH /pools/{name}", "Change a pool", admins), func(ctx context.Context, in *change) (ipam.Pool, error) {
		defer r.awaitGateways(ctx, r.feed.Cursor())
		return r.leases.ChangePool(ctx, in.Name, in.Body.Apply)
	})
	accept(r, r.operation("DELETE /pools/{name}", "Remove a pool", admins), func(ctx context.Context, in *named) error {
		return r.leases.RemovePool(ctx, in.Name)
	})
}

// awaitGateways waits for the gateways to apply the pools, if those have changed since a cursor.
func (c *Controller) awaitGateways(ctx context.Context, since string) {
	ctx, cancel := context.WithTimeout(ctx, gatewayWait)
	defer cancel()
	if changed := c.feed.PoolsCursor(); !mapsync.Reached(since, changed) {
		c.roster.AwaitGateways(ctx, changed, c.leases.Now())
	}
}

// leaseFilter is a [mapsync.Filter] as a query.
type leaseFilter struct {
	User    string     `query:"user"`
	Host    string     `query:"host"`
	Pool    string     `query:"pool"`
	Address netip.Addr `query:"address"`
	From    time.Time  `query:"from"`
	To      time.Time  `query:"to"`
}

func (r router) addLeases() {
	type Filter = leaseFilter // the framework reads only exported fields
	type selection struct {
		Filter
		paging.Page
	}
	type identified struct {
		ID string `path:"id"`
	}
	list(r, r.operation("GET /leases", "List held leases", readers), func(ctx context.Context, in *selection) ([]ipam.Lease, error) {
		return r.leases.Leases(ctx, mapsync.Filter(in.Filter).Matches)
	})
	list(r, r.operation("GET /history", "List held and ended leases, newest first", readers), func(ctx context.Context, in *selection) ([]ipam.Lease, error) {
		return newestFirst(r.history.Search(ctx, mapsync.Filter(in.Filter), in.Needs()))
	})
	answer(r, large(r.operation("POST /leases", "Reserve addresses, all or none", admins)), func(ctx context.Context, in *body[api.Reservations]) (ipam.Reserved, error) {
		return r.leases.Reserve(ctx, in.Body.Reservations, in.Body.DryRun)
	})
	accept(r, r.operation("DELETE /leases/{id}", "End a lease", admins), func(ctx context.Context, in *identified) error {
		_, err := r.leases.End(ctx, in.ID)
		return err
	})
	answer(r, r.operation("POST /erasures", "Erase a user's name", admins), func(ctx context.Context, in *body[api.Erasure]) (api.Erasure, error) {
		erasure := api.Erasure{User: in.Body.User, Alias: "erased-" + strings.ToLower(rand.Text()[:10])}
		return erasure, r.erase(ctx, erasure.User, erasure.Alias)
	})
}

// erase goes from the source of names to their copies, so that none is copied again behind it.
func (c *Controller) erase(ctx context.Context, user, alias string) error {
	if err := label.CheckUser(user); err != nil {
		return err
	}
	for _, erase := range []func(context.Context, string, string) error{c.history.Erase, c.ledger.Erase, c.flows.Erase, c.billing.Erase, c.eraseFromAudit} {
		if err := erase(ctx, user, alias); err != nil {
			return err
		}
	}
	return cmp.Or(journal.Erase(ctx, c.db, user, alias), c.violations.Erase(ctx, user))
}
