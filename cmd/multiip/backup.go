package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/multiip/multiip/api"
	"github.com/multiip/multiip/api/controller"
	"github.com/multiip/multiip/cmd/multiip/internal/config"
	"github.com/multiip/multiip/internal/statefile"
)

// withStopped opens the stores of a controller that is not running.
func withStopped(ctx context.Context, cfg *config.Config, f func(*controller.Controller) error) error {
	if cfg.Controller == nil {
		return errors.New("the config has no [controller]: run this on the controller's machine")
	}
	unlock, err := lock(cfg, "controller")
	if err != nil {
		return err
	}
	defer unlock()
	c, err := controller.Open(ctx, *cfg.Controller)
	if err != nil {
		return err
	}
	return errors.Join(f(c), c.Close())
}

type backupCmd struct {
	File string `arg:"" help:"Where to write it, or - for standard output. It holds secrets."`
}

func (c backupCmd) Run(ctx context.Context, e *env, client *api.Client) error {
	write := func(to io.Writer) error {
		if e.server != "" {
			return client.Backup(ctx, to)
		}
		cfg, err := e.config()
		if err != nil {
			return err
		}
		err = withStopped(ctx, cfg, func(c *controller.Controller) error { return c.Backup(ctx, to) })
		if errors.Is(err, errRunning) {
			return client.Backup(ctx, to)
		}
		return err
	}
	if c.File == "-" {
		return write(os.Stdout)
	}
	if info, err := os.Stat(c.File); err == nil && !info.Mode().IsRegular() {
		return fmt.Errorf("%s is not a plain file: name one, or use - for standard output", c.File)
	}
	err := statefile.Replace(c.File, write)
	if err == nil {
		e.say("Wrote %s.", c.File)
	}
	return err
}

type restoreCmd struct {
	File    string `arg:"" help:"What 'multiip backup' wrote, or - for standard input."`
	Replace bool   `help:"Give up the pools, leases and usage that are there."`
}

func (c restoreCmd) Run(ctx context.Context, e *env, cfg *config.Config) error {
	from := os.Stdin
	if c.File != "-" {
		var err error
		if from, err = os.Open(c.File); err != nil {
			return err
		}
		defer from.Close()
	}
	return withStopped(ctx, cfg, func(stores *controller.Controller) error {
		taken, err := stores.Restore(ctx, from, c.Replace)
		if err == nil {
			e.say("Restored the backup of %s. Start the controller: it gives new leases once every agent has reported (see `multiip host list`).", stamp(taken))
		}
		return err
	})
}
