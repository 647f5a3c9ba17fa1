package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"syscall"
	"time"

	"github.com/multiip/multiip/cmd/multiip/internal/config"
	"github.com/multiip/multiip/cmd/multiip/internal/health"
	"github.com/multiip/multiip/internal/pace"
	"github.com/multiip/multiip/internal/statefile"
)

type deinitCmd struct{}

// Run is what removing the package does, so a config that is missing or wrong must not stop it.
func (deinitCmd) Run(ctx context.Context, e *env) error {
	if err := needNetAdmin(); err != nil {
		return err
	}
	cfg, err := config.Load(e.path)
	if err != nil {
		if exists(e.path) {
			note("going by the defaults, since %v", err)
		}
		if cfg, err = config.Parse(e.path, ""); err != nil {
			return err
		}
	}
	if err := errors.Join(disablePAM(ctx), stopDaemon(ctx, cfg)); err != nil {
		return err
	}
	e.say("The PAM module is out of the login path, and the daemon is stopped.")
	return resetCmd{}.Run(e, cfg)
}

var pamLines = regexp.MustCompile(`(?m)^[ \t]*-?session[^#\n]*[\s/]pam_multiip\.so\b.*\n?`)

// disablePAM lets Debian's tool remove its own line, and then removes those that were added by hand.
func disablePAM(ctx context.Context) error {
	if common, _ := os.ReadFile("/etc/pam.d/common-session"); pamLines.Match(common) && exists(pamProfile) {
		if err := system(ctx, "pam-auth-update", "--package", "--remove", "multiip"); err != nil {
			return err
		}
	}
	stacks, _ := filepath.Glob("/etc/pam.d/*") // the pattern is valid
	for _, path := range stacks {
		text, _ := os.ReadFile(path) // a folder has no line
		if !pamLines.Match(text) {
			continue
		}
		path, err := filepath.EvalSymlinks(path)
		if err == nil {
			err = statefile.Rewrite(path, pamLines.ReplaceAll(text, nil))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func stopDaemon(ctx context.Context, cfg *config.Config) error {
	if hasService() {
		if err := system(ctx, "systemctl", "disable", "--now", "multiip"); err != nil {
			return err
		}
	}
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	pids := map[int]bool{}
	for _, role := range config.RoleNames {
		pids[health.PID(ctx, cfg.RunDir, role)] = true
	}
	delete(pids, 0)
	for pid := range pids {
		_ = syscall.Kill(pid, syscall.SIGTERM) // it may have just ended
	}
	for len(pids) > 0 {
		unlock, err := lock(cfg, config.RoleNames...)
		if err == nil {
			unlock()
			break
		}
		if !pace.Sleep(ctx, 20*time.Millisecond) {
			return err
		}
	}
	return nil
}

// hasService reports whether systemd runs, and has multiip's unit.
func hasService() bool {
	const unit = "/lib/systemd/system/multiip.service"
	return exists("/run/systemd/system") && (exists("/usr"+unit) || exists("/usr/local"+unit))
}

func system(ctx context.Context, program string, args ...string) error {
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Env = append(os.Environ(), "DEBIAN_FRONTEND=noninteractive")
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%s failed: %w: %s", program, err, output)
	}
	return nil
}
