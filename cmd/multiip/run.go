package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"runtime/debug"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"
	"golang.org/x/sync/errgroup"

	"github.com/multiip/multiip/api/controller"
	"github.com/multiip/multiip/cmd/multiip/internal/config"
	"github.com/multiip/multiip/cmd/multiip/internal/health"
	"github.com/multiip/multiip/internal/pace"
	"github.com/multiip/multiip/loginhook"
	"github.com/multiip/multiip/meter/collector"
	"github.com/multiip/multiip/meter/export"
	"github.com/multiip/multiip/natgw"
)

type runCmd struct{}

// role is a role that has been opened.
type role struct {
	health.Role
	run func(context.Context) error
}

func (runCmd) Run(ctx context.Context, e *env, cfg *config.Config) error {
	slog.SetDefault(slog.New(slog.NewTextHandler(os.Stderr, nil)))
	if len(cfg.Roles()) == 0 {
		return fmt.Errorf("%s has no role: add [controller], [agent], [gateway], [collector] or [export]", e.path)
	}
	if cfg.Agent != nil || cfg.Gateway != nil {
		if err := needNetAdmin(); err != nil {
			return err
		}
	}
	unlock, err := lock(cfg, cfg.Roles()...)
	if err != nil {
		return err
	}
	defer unlock()
	roles, err := openHostRoles(cfg)
	if err != nil {
		return err
	}
	if cfg.Controller != nil {
		c, err := controller.Open(ctx, *cfg.Controller)
		if err != nil {
			return err
		}
		defer c.Close()
		roles = append(roles, role{health.Role{Name: "controller", Ready: c.Ready, Figures: func() []health.Figure { return controllerFigures(c) }}, c.Run})
	} else if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(40) // the other roles allocate in rare bursts, where memory matters more than time
	}
	return runAll(ctx, cfg, roles)
}

func openHostRoles(cfg *config.Config) ([]role, error) {
	client, err := connect(cfg)
	if err != nil {
		return nil, err
	}
	var roles []role
	if cfg.Agent != nil {
		a, err := loginhook.New(*cfg.Agent, client)
		if err != nil {
			return nil, err
		}
		roles = append(roles, role{health.Role{Name: "agent", Ready: a.Ready, Figures: func() []health.Figure { return agentFigures(a.Stats()) }}, a.Run})
	}
	if cfg.Gateway != nil {
		g, err := natgw.New(*cfg.Gateway, client)
		if err != nil {
			return nil, err
		}
		roles = append(roles, role{health.Role{Name: "gateway", Ready: g.Ready, Figures: func() []health.Figure { return gatewayFigures(g.Stats()) }}, g.Run})
	}
	if cfg.Collector != nil {
		c, err := collector.New(*cfg.Collector, client)
		if err != nil {
			return nil, err
		}
		roles = append(roles, role{health.Role{Name: "collector", Ready: c.Ready, Figures: func() []health.Figure { return collectorFigures(c.Stats()) }}, c.Run})
	}
	if cfg.Export != nil {
		x, err := export.New(*cfg.Export, client)
		if err != nil {
			return nil, err
		}
		roles = append(roles, role{health.Role{Name: "export", Ready: x.Ready, Figures: func() []health.Figure { return exportFigures(x.Stats()) }}, x.Run})
	}
	return roles, nil
}

// runAll runs the roles as one group: when any fails, all stop.
func runAll(ctx context.Context, cfg *config.Config, roles []role) error {
	tasks, running := errgroup.WithContext(ctx)
	var watched []health.Role
	for _, r := range roles {
		watched = append(watched, r.Role)
		tasks.Go(func() error { return r.run(running) })
		tasks.Go(func() error { return r.Serve(running, cfg.RunDir) })
	}
	if cfg.Metrics != "" {
		tasks.Go(func() error { return health.ServeMetrics(running, cfg.Metrics, watched) })
	}
	tasks.Go(func() error {
		announceReady(running, watched)
		return nil
	})
	if err := tasks.Wait(); !errors.Is(err, context.Canceled) || ctx.Err() == nil {
		return err
	}
	return nil
}

func announceReady(ctx context.Context, roles []health.Role) {
	for _, r := range roles {
		for pause := 10 * time.Millisecond; r.Ready(ctx) != nil; pause = min(2*pause, time.Second) {
			if !pace.Sleep(ctx, pause) {
				return
			}
		}
	}
	slog.Info("ready", "version", version)
	_, _ = daemon.SdNotify(false, daemon.SdNotifyReady)
}
