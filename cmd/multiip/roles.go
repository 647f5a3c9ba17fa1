package main

import (
	"context"

	"github.com/multiip/multiip/api"
	"github.com/multiip/multiip/api/controller"
	"github.com/multiip/multiip/cmd/multiip/internal/config"
	"github.com/multiip/multiip/cmd/multiip/internal/health"
	"github.com/multiip/multiip/loginhook"
	"github.com/multiip/multiip/meter/collector"
	"github.com/multiip/multiip/meter/export"
	"github.com/multiip/multiip/natgw"
)

// role is a role that has been opened. It runs at most once, and is then closed.
type role struct {
	health.Role
	run   func(context.Context) error
	close func() error
}

// roleOf wraps any role's type.
func roleOf[S any](r interface {
	Run(context.Context) error
	Ready(context.Context) error
	Stats() S
}, figures func(S) []health.Figure,
) role {
	return role{health.Role{Ready: r.Ready, Figures: func() []health.Figure { return figures(r.Stats()) }}, r.Run, func() error { return nil }}
}

func openRole(ctx context.Context, name string, cfg *config.Config) (role, error) {
	client, err := connect(cfg)
	if err != nil {
		return role{}, err
	}
	unlock, err := lock(cfg, name)
	if err != nil {
		return role{}, err
	}
	r, err := newRole(ctx, name, cfg, client)
	if err != nil {
		unlock()
		return role{}, err
	}
	stores := r.close
	r.Name, r.close = name, func() error {
		defer unlock()
		return stores()
	}
	return r, nil
}

func newRole(ctx context.Context, name string, cfg *config.Config, client *api.Client) (role, error) {
	switch name {
	case "agent":
		a, err := loginhook.New(*cfg.Agent, client)
		return roleOf(a, agentFigures), err
	case "gateway":
		g, err := natgw.New(*cfg.Gateway, client)
		return roleOf(g, gatewayFigures), err
	case "collector":
		c, err := collector.New(*cfg.Collector, client)
		return roleOf(c, collectorFigures), err
	case "export":
		x, err := export.New(*cfg.Export, client)
		return roleOf(x, exportFigures), err
	}
	c, err := controller.Open(ctx, *cfg.Controller)
	r := roleOf(c, controllerFigures)
	r.close = c.Close
	return r, err
}
