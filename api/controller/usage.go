package controller

import (
	"context"
	"time"

	"github.com/multiip/multiip/antispoof"
	"github.com/multiip/multiip/internal/fault"
	"github.com/multiip/multiip/internal/moment"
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
}

type flowQuery struct {
	User  string    `query:"user"`
	From  time.Time `query:"from"`
	To    time.Time `query:"to"`
	By    string    `query:"by" default:"user"`
	Limit int       `query:"limit" default:"100" minimum:"1" maximum:"100000"`
}

func (q flowQuery) filter() flowlog.Filter {
	return flowlog.Filter{User: q.User, From: q.From, To: q.To}
}

type violationQuery struct {
	User  string    `query:"user"`
	Host  string    `query:"host"`
	Since time.Time `query:"since"`
	Limit int       `query:"limit" default:"1000" minimum:"1" maximum:"100000"`
}

func (r router) addUsage() {
	answer(r, r.operation("GET /usage", "Sum usage", admins), func(ctx context.Context, in *usageQuery) (ledger.Report, error) {
		zone, err := moment.Zone(in.Zone)
		if err != nil {
			return ledger.Report{}, fault.Invalid.Errorf("%w", err)
		}
		return r.ledger.Usage(ctx, ledger.Query{
			User: in.User, Host: in.Host, Pool: in.Pool, Class: in.Class, Meter: in.Meter, From: in.From, To: in.To, By: in.By, Zone: zone,
		})
	})
	answer(r, r.operation("GET /flows", "List flows", admins), func(ctx context.Context, in *flowQuery) ([]flowlog.Flow, error) {
		return r.flows.List(ctx, in.filter(), in.Limit)
	})
	answer(r, r.operation("GET /flows/top", "List top talkers", admins), func(ctx context.Context, in *flowQuery) ([]flowlog.Talker, error) {
		return r.flows.Top(ctx, in.filter(), in.By, in.Limit)
	})
	answer(r, r.operation("GET /layouts", "List the gateways' port layouts", mappers), func(ctx context.Context, _ *struct{}) ([]portblock.Layout, error) {
		return r.layouts.All(ctx)
	})
	answer(r, r.operation("GET /violations", "List violations", admins), func(ctx context.Context, in *violationQuery) ([]antispoof.Violation, error) {
		return r.violations.List(ctx, in.User, in.Host, in.Since, in.Limit)
	})
}
