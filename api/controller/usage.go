package controller

import (
	"cmp"
	"context"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/danielgtaylor/huma/v2"

	"github.com/multiip/multiip/antispoof"
	"github.com/multiip/multiip/api"
	"github.com/multiip/multiip/api/internal/paging"
	"github.com/multiip/multiip/internal/fault"
	"github.com/multiip/multiip/internal/moment"
	"github.com/multiip/multiip/mapsync"
	"github.com/multiip/multiip/meter/flowlog"
	"github.com/multiip/multiip/meter/ledger"
	"github.com/multiip/multiip/natgw/portblock"
)

type usageQuery struct {
	User  string    `query:"user"`
	Host  string    `query:"host"`
	Pool  string    `query:"pool"`
	Class string    `query:"class"`
	Meter string    `query:"meter"`
	From  time.Time `query:"from"`
	To    time.Time `query:"to"`
	By    []string  `query:"by" default:"user"`
	Zone  string    `query:"zone" default:"UTC"`
	// Sums that are read in pages may not agree, so one page can hold the largest report.
	Limit  int `query:"limit" default:"2000000" minimum:"1" maximum:"2000000" doc:"Of rows."`
	Offset int `query:"offset" minimum:"0" maximum:"2000000"`
}

type userQuery struct {
	Match string    `query:"match" doc:"Part of a name, or of a held address."`
	From  time.Time `query:"from"`
	To    time.Time `query:"to"`
	paging.Page
}

type flowQuery struct {
	User string    `query:"user"`
	From time.Time `query:"from"`
	To   time.Time `query:"to"`
	paging.Page
}

func (q flowQuery) filter() flowlog.Filter {
	return flowlog.Filter{User: q.User, From: q.From, To: q.To}
}

type violationQuery struct {
	User string    `query:"user"`
	Host string    `query:"host"`
	From time.Time `query:"from"`
	To   time.Time `query:"to"`
	paging.Page
}

func (r router) addUsage() {
	type Flows = flowQuery // the framework reads only exported fields
	type ranking struct {
		Flows
		By string `query:"by" default:"user" doc:"user, remote or port."`
	}
	op := r.operation("GET /usage", "Sum usage", customers)
	huma.Register(r.api, op.Operation, func(ctx context.Context, in *usageQuery) (*pageOf[ledger.Report], error) {
		zone, err := moment.Zone(in.Zone)
		if err != nil {
			return nil, op.problem(fault.Invalid.Errorf("%w", err))
		}
		var out pageOf[ledger.Report]
		out.Body, err = r.usage(ctx, ledger.Query{
			User: in.User, Host: in.Host, Pool: in.Pool, Class: in.Class, Meter: in.Meter, From: in.From, To: in.To, By: in.By, Zone: zone,
		})
		if out.Body.Rows, out.Link = paging.Cut(out.Body.Rows, paging.Page{Limit: in.Limit, Offset: in.Offset}, *callerOf(ctx).URL); in.Offset > 0 {
			out.Body.Unattributed = []ledger.Row{}
		}
		return &out, op.problem(err)
	})
	list(r, r.operation("GET /users", "List users, those with the most bytes first", customers), r.users)
	list(r, r.operation("GET /flows", "List flows, newest first", readers), func(ctx context.Context, in *flowQuery) ([]flowlog.Flow, error) {
		return r.flows.List(ctx, in.filter(), in.Needs())
	})
	list(r, r.operation("GET /flows/top", "List top talkers", readers), func(ctx context.Context, in *ranking) ([]flowlog.Talker, error) {
		return r.flows.Top(ctx, in.filter(), in.By, in.Needs())
	})
	list(r, r.operation("GET /layouts", "List the gateways' port layouts", mappers), func(ctx context.Context, _ *paging.Page) ([]portblock.Layout, error) {
		return r.layouts.All(ctx)
	})
	list(r, r.operation("GET /violations", "List violations, newest first", readers), func(ctx context.Context, in *violationQuery) ([]antispoof.Violation, error) {
		return newestFirst(r.violations.List(ctx, in.User, in.Host, in.From, in.To, in.Needs()))
	})
}

// usage shows a customer only their members, for the time that they were.
func (c *Controller) usage(ctx context.Context, q ledger.Query) (_ ledger.Report, err error) {
	if token := callerOf(ctx).token; token.Role == api.RoleCustomer {
		if q.Within, err = c.billing.Members(ctx, token.Customer, q.From, q.To); err != nil {
			return ledger.Report{}, err
		}
	}
	return c.ledger.Usage(ctx, q)
}

func (c *Controller) users(ctx context.Context, q *userQuery) ([]*api.User, error) {
	report, err := c.usage(ctx, ledger.Query{From: q.From, To: q.To, By: []string{"user"}})
	byName := map[string]*api.User{}
	user := func(name string) *api.User {
		if byName[name] == nil {
			byName[name] = &api.User{User: name, Addresses: []netip.Addr{}}
		}
		return byName[name]
	}
	for _, row := range report.Rows {
		user(row.User).Counts = row.Counts
	}
	if err == nil && callerOf(ctx).token.Role != api.RoleCustomer {
		leases, err := c.leases.Leases(ctx, mapsync.Filter{}.Matches)
		if err != nil {
			return nil, err
		}
		for _, lease := range leases {
			user(lease.User).Addresses = append(user(lease.User).Addresses, lease.Address)
		}
	}
	matches := func(text string) bool { return strings.Contains(strings.ToLower(text), strings.ToLower(q.Match)) }
	maps.DeleteFunc(byName, func(name string, u *api.User) bool {
		return !matches(name) && !slices.ContainsFunc(u.Addresses, func(a netip.Addr) bool { return matches(a.String()) })
	})
	return slices.SortedFunc(maps.Values(byName), func(a, b *api.User) int {
		return cmp.Or(cmp.Compare(b.BytesIn+b.BytesOut, a.BytesIn+a.BytesOut), cmp.Compare(a.User, b.User))
	}), err
}
