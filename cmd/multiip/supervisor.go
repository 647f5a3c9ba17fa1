package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/multiip/multiip/cmd/multiip/internal/config"
	"github.com/multiip/multiip/cmd/multiip/internal/health"
	"github.com/multiip/multiip/internal/pace"
)

// reloadPatience is how long the roles of a new config have to become ready.
const reloadPatience = 20 * time.Second

// supervisor runs a task for each role of a config, and one for the metrics.
type supervisor struct {
	cfg     *config.Config
	failed  pace.Bell
	refused atomic.Bool // the last reload

	mu    sync.Mutex // for changing tasks, and for reading it from another goroutine
	tasks map[string]*task
}

type task struct {
	health.Role
	stop context.CancelFunc
	done chan struct{}
	err  error // set before done is closed
}

// metrics is the task that stands for the process as a whole.
const metrics = "process"

// apply makes the tasks those of a config. One whose settings stay the same runs on.
func (s *supervisor) apply(ctx context.Context, cfg *config.Config) error {
	names := append(cfg.Roles(), when(cfg.Metrics != "", metrics))
	for name, t := range s.tasks {
		if !slices.Contains(names, name) || t.ended() || !cfg.Same(s.cfg, name) || name == metrics && cfg.Metrics != s.cfg.Metrics {
			s.stop(name)
		}
	}
	s.cfg = cfg
	var opened []role // all first, so that a config that cannot run starts nothing
	for _, name := range names {
		if name == "" || s.tasks[name] != nil {
			continue
		}
		r, err := s.open(ctx, name)
		if err != nil {
			for _, r := range opened {
				_ = r.close()
			}
			return err
		}
		opened = append(opened, r)
	}
	for _, r := range opened {
		s.start(ctx, r)
	}
	return nil
}

func (s *supervisor) start(ctx context.Context, r role) {
	ctx, stop := context.WithCancel(ctx)
	t, runDir := &task{Role: r.Role, stop: stop, done: make(chan struct{})}, s.cfg.RunDir
	group, running := errgroup.WithContext(ctx)
	if group.Go(func() error { return r.run(running) }); r.Name != metrics {
		group.Go(func() error { return r.Serve(running, runDir) })
	}
	go func() {
		t.err = errors.Join(group.Wait(), r.close())
		close(t.done)
		s.failed.Ring()
	}()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.tasks[r.Name] = t
}

func (s *supervisor) open(ctx context.Context, name string) (role, error) {
	if name != metrics {
		return openRole(ctx, name, s.cfg)
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", s.cfg.Metrics)
	if err != nil {
		return role{}, fmt.Errorf("%w: choose another address for metrics in the config", err)
	}
	figures := func() []health.Figure {
		return []health.Figure{{Name: "config_refused", Help: "Whether the last reload kept the old config.", Value: health.Flag(s.refused.Load())}}
	}
	return role{
		Role:  health.Role{Name: metrics, Ready: func(context.Context) error { return nil }, Figures: figures},
		run:   func(ctx context.Context) error { return health.ServeMetrics(ctx, listener, s.roles) },
		close: func() error { _ = listener.Close(); return nil }, // which serving may have done
	}, nil
}

func (t *task) ended() bool {
	select {
	case <-t.done:
		return true
	default:
		return false
	}
}

func (s *supervisor) stop(name string) {
	s.mu.Lock()
	t := s.tasks[name]
	delete(s.tasks, name)
	s.mu.Unlock()
	t.stop()
	<-t.done
}

func (s *supervisor) stopAll() {
	for _, t := range s.tasks {
		t.stop()
	}
	for name := range s.tasks {
		s.stop(name)
	}
}

func (s *supervisor) roles() (roles []health.Role) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, t := range s.tasks {
		roles = append(roles, t.Role)
	}
	return roles
}

// failure returns why a task has ended by itself, if one has.
func (s *supervisor) failure() error {
	for _, t := range s.tasks {
		if t.ended() {
			return cmp.Or(t.err, fmt.Errorf("the %s has stopped", t.Name))
		}
	}
	return nil
}

func (s *supervisor) ready(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	for _, t := range s.tasks {
		if err := t.Ready(ctx); err != nil {
			return fmt.Errorf("the %s is not ready: %w", t.Name, err)
		}
	}
	return nil
}

// reload fails only if it cannot go back to the old config.
func (s *supervisor) reload(ctx context.Context, path string) error {
	old, wasReady := s.cfg, s.ready(ctx) == nil
	cfg, err := loadToRun(path)
	if err == nil && (cfg.Host != old.Host || cfg.StateDir != old.StateDir || cfg.RunDir != old.RunDir) {
		err = errors.New("host, state_dir and run_dir change only with a restart")
	}
	if err == nil {
		err = s.try(ctx, cfg, wasReady)
	}
	if s.refused.Store(err != nil); err == nil {
		slog.Info("reloaded the config")
		return nil
	}
	defer slog.Error("keeping the old config", "error", err)
	return s.apply(ctx, old)
}

// try applies a config, and waits to see that it works. Roles that were not ready before need not become so.
func (s *supervisor) try(ctx context.Context, cfg *config.Config, mustBeReady bool) error {
	err := s.apply(ctx, cfg)
	for deadline := time.Now().Add(reloadPatience); err == nil && pace.Sleep(ctx, 100*time.Millisecond); {
		unready := s.ready(ctx)
		if err = s.failure(); err != nil || unready == nil {
			break
		}
		if late := time.Now().After(deadline); late && mustBeReady {
			return unready
		} else if late {
			break
		}
	}
	return err
}
