// Package export tells other systems who is who and what they used: by IPFIX,
// by RADIUS accounting, and in files of the map.
package export

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"math"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/multiip/multiip/internal/journal"
	"github.com/multiip/multiip/internal/pace"
	"github.com/multiip/multiip/internal/statefile"
	"github.com/multiip/multiip/ipam"
	"github.com/multiip/multiip/mapsync"
	"github.com/multiip/multiip/meter/flowlog"
	"github.com/multiip/multiip/meter/ledger"
	"github.com/multiip/multiip/natgw/portblock"
)

// Config is the export role's settings.
type Config struct {
	Host, StateDir string
	// Interim is the time between RADIUS updates of a lease.
	Interim time.Duration
	// StopDelay is how long after a lease's end its last readings are waited for.
	StopDelay time.Duration
	IPFIX     []IPFIX
	RADIUS    []RADIUS
	Files     []File
}

// Entry is one thing that has happened at the controller.
type Entry struct {
	Usage       []ledger.Posted `json:"usage,omitempty"`
	Connections *flowlog.Batch  `json:"connections,omitempty"`
	Ended       []ipam.Lease    `json:"ended,omitempty"`
}

// Page is some entries of the controller's journal.
type Page = journal.Page[Entry]

// Controller is what the role needs of the controller.
type Controller interface {
	mapsync.Controller
	Layouts(ctx context.Context) ([]portblock.Layout, error)
	// Journal returns the entries after a position, and lets the controller forget the rest.
	Journal(ctx context.Context, host string, after int64) (Page, error)
}

const (
	pollPeriod = 500 * time.Millisecond
	// rest bounds how often a burst of logins has files written and state saved.
	rest = 100 * time.Millisecond
)

// state is all that the role keeps across a restart. It is saved after its
// records have been spooled or sent, so a crash repeats some and loses none.
type state struct {
	Position int64 `json:"position"`
	sessions
	// Sequences has the number of IPFIX records sent to each receiver.
	Sequences map[string]uint32 `json:"sequences,omitempty"`
}

var stateFormat = statefile.Format[state]{Version: 1}

// Export is the running role.
type Export struct {
	cfg        Config
	controller Controller
	follower   *mapsync.Follower
	receivers  []*receiver
	servers    []*server
	started    atomic.Bool

	telling, writing pace.Trouble

	// These belong to the goroutine in tell.
	state   state
	unsaved bool
	// inTouch is since when the controller has answered.
	inTouch time.Time
	cursor  string
}

// New opens the role's state.
func New(cfg Config, controller Controller) (*Export, error) {
	e := &Export{
		cfg: cfg, controller: controller, follower: mapsync.NewFollower(),
		telling: pace.Trouble{Task: "export"}, writing: pace.Trouble{Task: "write the map's files"},
	}
	var err error
	if e.state, _, err = stateFormat.Resume(e.statePath()); err != nil {
		return nil, err
	}
	e.state.index()
	for _, to := range cfg.IPFIX {
		e.receivers = append(e.receivers, newReceiver(to, e.state.Sequences[to.Address]))
	}
	for _, to := range cfg.RADIUS {
		s, err := newServer(to, cfg.StateDir)
		if err != nil {
			return nil, err
		}
		e.servers = append(e.servers, s)
	}
	return e, nil
}

func (e *Export) statePath() string { return filepath.Join(e.cfg.StateDir, "state.json.gz") }

// Run exports until ctx ends.
func (e *Export) Run(ctx context.Context) error {
	var tasks sync.WaitGroup
	toTell, toWrite := pace.NewBell(), pace.NewBell()
	repeat := func(bell pace.Bell, period time.Duration, trouble *pace.Trouble, step func() error) {
		tasks.Go(func() {
			bell.Loop(ctx, period, func() {
				if e.follower.Cursor() != "" {
					trouble.Note(ctx, step())
					pace.Sleep(ctx, rest)
				}
			})
		})
	}
	repeat(toWrite, time.Second, &e.writing, newWriter(e.cfg.Files, &e.follower.Replica).write)
	if len(e.receivers)+len(e.servers) == 0 {
		e.started.Store(true)
	} else {
		repeat(toTell, pollPeriod, &e.telling, func() error { return e.tell(ctx) })
	}
	for _, s := range e.servers {
		tasks.Go(func() { s.spool.Deliver(ctx, s.send) })
	}
	e.follower.Run(ctx, e.controller, e.cfg.Host, "export", func() {
		toTell.Ring()
		toWrite.Ring()
	})
	tasks.Wait()
	for _, r := range e.receivers {
		r.hangUp()
	}
	return nil
}

// tell passes on all that has happened.
func (e *Export) tell(ctx context.Context) error {
	layouts, err := e.controller.Layouts(ctx)
	if err = cmp.Or(err, e.commit(ctx)); err != nil { // the journal is told only of a position that is saved
		return err
	}
	e.state.lay(portblock.Latest(layouts))
	for more := true; more; {
		page, err := e.controller.Journal(ctx, e.cfg.Host, e.state.Position)
		if err != nil {
			return err
		}
		if page.Missed {
			slog.Warn("the controller no longer has what happened while the export was away")
		}
		for _, entry := range page.Entries {
			e.state.take(entry, time.Now())
			for _, r := range e.receivers {
				r.take(entry)
			}
		}
		if more = len(page.Entries) > 0; !more {
			e.catchUp()
		}
		e.state.Position, e.unsaved = page.Position, e.unsaved || page.Position != e.state.Position
		if err := e.commit(ctx); err != nil {
			return err
		}
	}
	e.started.Store(true)
	return nil
}

// catchUp does what may be done only at the journal's end.
func (e *Export) catchUp() {
	_, now := e.follower.Clock.Now()
	if cursor := e.follower.Cursor(); cursor != e.cursor {
		e.cursor = cursor
		e.state.list(e.follower.Select(ipam.Lease.Held), now)
	}
	// After an outage, the meters too need time to deliver.
	delay := e.cfg.StopDelay
	if e.inTouch.IsZero() || e.telling.Err() != nil {
		e.inTouch = time.Now()
	}
	if time.Since(e.inTouch) < delay {
		delay = math.MaxInt64
	}
	e.state.tick(now, e.cfg.Interim, delay)
}

func (e *Export) commit(ctx context.Context) error {
	events := e.state.events
	for _, s := range e.servers {
		if err := s.queue(events); err != nil {
			return err
		}
	}
	e.state.events, e.state.Sequences = nil, map[string]uint32{}
	for _, r := range e.receivers {
		r.announce(events)
		r.flush(ctx)
		e.state.Sequences[r.Address] = r.encoder.Sequence
	}
	if e.unsaved = e.unsaved || len(events) > 0; !e.unsaved {
		return nil
	}
	err := stateFormat.Save(e.statePath(), e.state)
	e.unsaved = err != nil
	return err
}

// Ready returns nil if the role follows the controller and keeps its files. A
// receiver that is away shows in the log and in [Export.Stats].
func (e *Export) Ready(context.Context) error {
	if err := cmp.Or(e.telling.Err(), e.writing.Err(), e.follower.Ready()); err != nil || e.started.Load() {
		return err
	}
	return errors.New("starting")
}

// Stats are figures for monitoring.
type Stats struct {
	Datagrams, Acknowledged int64
	// Backlog is the batches of RADIUS records that wait for a server.
	Backlog int
}

// Stats may be called at any time.
func (e *Export) Stats() (all Stats) {
	for _, r := range e.receivers {
		all.Datagrams += r.sent.Load()
	}
	for _, s := range e.servers {
		batches, _ := s.spool.Backlog()
		all.Acknowledged, all.Backlog = all.Acknowledged+s.acknowledged.Load(), all.Backlog+batches
	}
	return all
}
