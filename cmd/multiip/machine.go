package main

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/multiip/multiip/cmd/multiip/internal/config"
	"github.com/multiip/multiip/cmd/multiip/internal/doctor"
	"github.com/multiip/multiip/cmd/multiip/internal/health"
	"github.com/multiip/multiip/internal/duration"
	"github.com/multiip/multiip/internal/pace"
	"github.com/multiip/multiip/loginhook"
	"github.com/multiip/multiip/meter/collector"
	"github.com/multiip/multiip/natgw"
)

type statusCmd struct {
	Wait duration.Duration `help:"Wait up to this long for every role to be ready." placeholder:"30s"`
}

func (c statusCmd) Run(ctx context.Context, e *env, cfg *config.Config) error {
	unready := func(s health.Status) bool { return !s.Ready }
	var all []health.Status
	for deadline := time.Now().Add(c.Wait.Std()); ; {
		all = nil
		for _, role := range cfg.Roles() {
			all = append(all, health.Ask(ctx, cfg.RunDir, role))
		}
		if !slices.ContainsFunc(all, unready) || time.Now().After(deadline) || !pace.Sleep(ctx, 50*time.Millisecond) {
			break
		}
	}
	err := show(e, all, "ROLE STATE DETAIL", func(s health.Status) []string {
		if !s.Ready {
			return []string{s.Role, "not ready", s.Problem}
		}
		var figures []string
		for _, name := range slices.Sorted(maps.Keys(s.Figures)) {
			figures = append(figures, strings.TrimSuffix(name, "_total")+"="+number(s.Figures[name]))
		}
		return []string{s.Role, "ready", strings.Join(figures, " ")}
	})
	if i := slices.IndexFunc(all, unready); i >= 0 {
		return fmt.Errorf("the %s is not ready", all[i].Role)
	}
	return err
}

type doctorCmd struct{}

func (doctorCmd) Run(ctx context.Context, e *env, cfg *config.Config) error {
	if err := needNetAdmin(); err != nil {
		return err
	}
	client, err := connect(cfg)
	if err != nil {
		return err
	}
	findings := doctor.Examine(ctx, cfg, client)
	err = show(e, findings, "CHECK RESULT DETAIL", func(f doctor.Finding) []string {
		return []string{f.Check, string(f.Result), f.Detail + when(f.Remedy != "", ": "+f.Remedy)}
	})
	if failed := slices.DeleteFunc(findings, func(f doctor.Finding) bool { return f.Result != doctor.Fail }); len(failed) > 0 {
		return fmt.Errorf("%s failed", count(len(failed), "check"))
	}
	return err
}

type resetCmd struct{}

func (resetCmd) Run(e *env, cfg *config.Config) error {
	if err := needNetAdmin(); err != nil {
		return err
	}
	// A role that runs would put everything back.
	unlock, err := lock(cfg, "agent", "gateway")
	if err != nil {
		return err
	}
	defer unlock()
	if err := errors.Join(loginhook.Reset(cfg.Host, cfg.Dir("agent")), collector.Reset(), natgw.Reset(cfg.Host, cfg.Dir("gateway"))); err != nil {
		return err
	}
	e.say("Routes, guard, NAT and counters are out of the kernel. Leases and usage are kept in %s.", cfg.StateDir)
	return nil
}

type sessionCmd struct {
	Open  sessionOpenCmd  `cmd:"" help:"Open a session, which lasts while the parent process does. Prints its environment."`
	Close sessionCloseCmd `cmd:"" help:"Close a session of the parent process."`
}

type sessionOpenCmd struct {
	User string `arg:""`
}

func (c sessionOpenCmd) Run(ctx context.Context, e *env, cfg *config.Config) error {
	outcome, err := loginhook.Open(ctx, cfg.Socket("agent"), c.User)
	switch {
	case err != nil:
		return err
	case outcome.Refused:
		return errors.New(outcome.Notice)
	case outcome.Notice != "":
		note("%s", outcome.Notice)
	case len(outcome.Addresses) == 0 && !outcome.Shared:
		note("%s is not managed, and uses the host's address", printable(c.User))
	}
	if e.json {
		return show(e, outcome.Addresses, "", nil)
	}
	for _, variable := range outcome.Environment() {
		fmt.Println(variable)
	}
	return nil
}

type sessionCloseCmd struct {
	User string `arg:""`
}

func (c sessionCloseCmd) Run(ctx context.Context, cfg *config.Config) error {
	return loginhook.Close(ctx, cfg.Socket("agent"), c.User)
}
