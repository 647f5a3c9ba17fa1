package main

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"runtime/debug"
	"strings"
	"syscall"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"

	"github.com/multiip/multiip/cmd/multiip/internal/config"
	"github.com/multiip/multiip/internal/pace"
)

type runCmd struct{}

// Run keeps the roles as one group: when any fails, all stop.
func (runCmd) Run(ctx context.Context, e *env) error {
	slog.SetDefault(slog.New(slog.NewTextHandler(os.Stderr, nil)))
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	cfg, err := loadToRun(e.path)
	if err != nil {
		return err
	}
	if cfg.Agent != nil || cfg.Gateway != nil {
		if err := needNetAdmin(); err != nil {
			return err
		}
	}
	if cfg.Controller == nil && os.Getenv("GOGC") == "" {
		debug.SetGCPercent(40) // the other roles allocate in rare bursts, where memory matters more than time
	}
	s := &supervisor{tasks: map[string]*task{}, failed: pace.NewBell()}
	defer s.stopAll()
	if err := s.apply(ctx, cfg); err != nil {
		return err
	}
	for announced, pause := false, 10*time.Millisecond; ctx.Err() == nil; pause = min(pause*3/2, time.Second) {
		var soon <-chan time.Time
		if !announced {
			soon = time.After(pause)
		}
		select {
		case <-ctx.Done():
		case <-s.failed:
			err = s.failure()
		case <-hangups:
			err = s.reload(ctx, e.path)
		case <-soon:
			if announced = s.ready(ctx) == nil; announced {
				slog.Info("ready", "version", version)
				_, _ = daemon.SdNotify(false, daemon.SdNotifyReady)
			}
		}
		if err != nil && ctx.Err() == nil {
			return err
		}
	}
	return nil
}

// loadToRun returns a config that has something to run, and whose files can be read.
func loadToRun(path string) (*config.Config, error) {
	cfg, err := config.Load(path)
	switch {
	case err != nil:
	case len(cfg.Roles()) == 0:
		err = fmt.Errorf("%s has no role: add [controller], [agent], [gateway], [collector] or [export]", path)
	case cfg.Controller != nil:
		_, err = cfg.Controller.Certificate()
	}
	return cfg, err
}

type configCmd struct {
	Check configCheckCmd `cmd:"" help:"Say whether the config is valid. It changes nothing, and needs no daemon."`
}

type configCheckCmd struct{}

func (configCheckCmd) Run(e *env) error {
	cfg, err := loadToRun(e.path)
	if err == nil {
		e.say("%s is valid, with the roles %s.", e.path, strings.Join(cfg.Roles(), ", "))
	}
	return err
}
