// Package controller is the controller role: it owns the stores, keeps them
// tidy, and serves the API.
package controller

import (
	"cmp"
	"context"
	"errors"
	"os"
	"path/filepath"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/multiip/multiip/antispoof"
	"github.com/multiip/multiip/api/internal/trust"
	"github.com/multiip/multiip/billing"
	"github.com/multiip/multiip/billing/rating"
	"github.com/multiip/multiip/internal/etcd"
	"github.com/multiip/multiip/internal/hostnet"
	"github.com/multiip/multiip/internal/journal"
	"github.com/multiip/multiip/internal/pace"
	"github.com/multiip/multiip/internal/sqldb"
	"github.com/multiip/multiip/ipam"
	"github.com/multiip/multiip/mapsync"
	"github.com/multiip/multiip/meter/flowlog"
	"github.com/multiip/multiip/meter/ledger"
	"github.com/multiip/multiip/natgw/portblock"
)

// Config is a controller's settings.
type Config struct {
	Host, StateDir string
	// Socket serves root on this machine. Listen, if set, serves other machines over TLS.
	Socket, Listen string
	// CertFile, if set, is shown to browsers and scripts in place of the controller's own certificate.
	CertFile, KeyFile string
	// Advertise is the URLs that join tokens carry. Without it, they have this machine's addresses.
	Advertise []string

	// Etcd, if it has endpoints, takes the place of the embedded one.
	Etcd       etcd.Cluster
	EtcdPrefix string
	// Ledger, if set, is a PostgreSQL URL to use in place of SQLite.
	Ledger string

	// How long records are kept. Zero is for ever.
	KeepHistory, KeepFlows, KeepViolations, KeepAudit time.Duration
	KeepUsage                                         ledger.Retention

	Billing billing.Config
}

// Controller is the running role.
type Controller struct {
	cfg  Config
	etcd *etcd.Client
	db   *sqldb.DB

	leases     *ipam.Store
	trust      *trust.Store
	feed       *mapsync.Feed
	history    *mapsync.History
	roster     *mapsync.Roster
	ledger     *ledger.Ledger
	flows      *flowlog.Store
	layouts    *portblock.History
	violations *antispoof.Log
	billing    *billing.Service

	doorman   *doorman
	serving   atomic.Bool
	surveying pace.Trouble
	surveyed  atomic.Pointer[Stats]
}

// Open connects to the stores, or starts the embedded ones.
func Open(ctx context.Context, cfg Config) (*Controller, error) {
	if err := os.MkdirAll(cfg.StateDir, 0o700); err != nil {
		return nil, err
	}
	c := &Controller{cfg: cfg, feed: mapsync.NewFeed(), doorman: newDoorman(), surveying: pace.Trouble{Task: "read the stores"}}
	var err error
	if c.db, err = sqldb.Open(ctx, cmp.Or(cfg.Ledger, filepath.Join(cfg.StateDir, "ledger.db"))); err != nil {
		return nil, err
	}
	if len(cfg.Etcd.Endpoints) > 0 {
		c.etcd, err = etcd.Dial(cfg.Etcd)
	} else {
		c.etcd, err = etcd.Embed(ctx, filepath.Join(cfg.StateDir, "etcd"))
	}
	if err != nil {
		return nil, errors.Join(err, c.db.Close())
	}
	prefix := cmp.Or(cfg.EtcdPrefix, "/multiip/")
	c.leases = ipam.NewStore(c.etcd.Client, prefix+"ipam/", c.feed.Publish)
	c.trust = trust.NewStore(c.etcd.Client, prefix+"trust/")
	c.history, c.roster = mapsync.NewHistory(c.leases, c.db), mapsync.NewRoster(c.db)
	whole := wholeMap{c.history, c.feed, c.leases}
	c.ledger, c.flows = ledger.New(c.db, whole), flowlog.NewStore(c.db, whole)
	c.layouts, c.violations = portblock.NewHistory(c.db), antispoof.NewLog(c.db)
	c.billing = billing.New(cfg.Billing, c.db, rating.Source{Ledger: c.ledger, Leases: c.history, Now: c.leases.Now, KeepHistory: cfg.KeepHistory})
	return c, nil
}

// wholeMap is the map's past, its pools and its clock.
type wholeMap struct {
	*mapsync.History
	*mapsync.Feed
	leases *ipam.Store
}

func (m wholeMap) Now() time.Time { return m.leases.Now() }

// Close lets go of the stores.
func (c *Controller) Close() error { return errors.Join(c.etcd.Close(), c.db.Close()) }

// withStores runs f while the stores in etcd are served.
func (c *Controller) withStores(ctx context.Context, f func(context.Context) error) error {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	tasks, ctx := errgroup.WithContext(ctx)
	tasks.Go(func() error { return c.leases.Run(ctx) })
	tasks.Go(func() error { return c.trust.Run(ctx) })
	tasks.Go(func() error {
		defer stop()
		return f(ctx)
	})
	return tasks.Wait()
}

// Run serves until ctx ends.
func (c *Controller) Run(ctx context.Context) error {
	return c.withStores(ctx, func(ctx context.Context) error {
		tasks, ctx := errgroup.WithContext(ctx)
		repeat := func(task string, period time.Duration, f func(context.Context) error) {
			trouble := &pace.Trouble{Task: task}
			tasks.Go(func() error {
				pace.Every(ctx, period, func() { trouble.Note(ctx, f(ctx)) })
				return nil
			})
		}
		repeat("move ended leases to history", time.Second, c.history.Archive)
		repeat("give waiting flows to their users", time.Second, c.ledger.Resolve)
		repeat("record this controller's heartbeat", 10*time.Second, c.beat)
		repeat("roll up usage and drop old records", time.Minute, c.tidy)
		tasks.Go(func() error {
			pace.Every(ctx, surveyPeriod, func() { c.surveying.Note(ctx, c.survey(ctx)) })
			return nil
		})
		tasks.Go(func() error {
			c.billing.Quotas.Run(ctx)
			return nil
		})
		tasks.Go(func() error { return c.serve(ctx) })
		return tasks.Wait()
	})
}

// Ready returns nil if the controller serves, and both stores answer.
func (c *Controller) Ready(ctx context.Context) error {
	if err := cmp.Or(c.leases.Ping(ctx), c.db.Ping(ctx)); err != nil || c.serving.Load() {
		return err
	}
	return errors.New("starting")
}

func (c *Controller) beat(ctx context.Context) error {
	view, err := hostnet.Current()
	if err != nil {
		return err
	}
	return c.hear(ctx, mapsync.Heartbeat{Host: c.cfg.Host, Role: "controller", Addresses: view.Reserved(), Clock: time.Now()})
}

// hear takes in a heartbeat. Logins wait for it, so it does not wait long for the database.
func (c *Controller) hear(ctx context.Context, beat mapsync.Heartbeat) error {
	now := c.leases.Now()
	if err := c.leases.SetAddresses(ctx, beat.Host, beat.Addresses); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	_ = c.roster.Note(ctx, beat, now) // Ready tells of a database that is down
	return nil
}

func (c *Controller) tidy(ctx context.Context) error {
	errs := []error{c.leases.Sweep(ctx), c.ledger.Compact(ctx, c.cfg.KeepUsage), journal.Prune(ctx, c.db)}
	prune := func(keep time.Duration, before func(context.Context, time.Time) error) {
		if keep > 0 {
			errs = append(errs, before(ctx, c.leases.Now().Add(-keep)))
		}
	}
	prune(c.cfg.KeepHistory, c.history.Prune)
	prune(c.cfg.KeepHistory, c.ledger.ForgetImports)
	prune(c.cfg.KeepHistory, c.ledger.ForgetSessions)
	prune(c.cfg.KeepHistory, c.billing.Quotas.ForgetAlerts)
	prune(c.cfg.KeepAudit, c.pruneAudit)
	prune(c.cfg.KeepFlows, c.flows.Prune)
	prune(c.cfg.KeepViolations, c.violations.Prune)
	return errors.Join(errs...)
}
