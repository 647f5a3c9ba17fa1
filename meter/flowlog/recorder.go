package flowlog

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/multiip/multiip/internal/conns"
	"github.com/multiip/multiip/internal/pace"
	"github.com/multiip/multiip/internal/spool"
	"github.com/multiip/multiip/internal/statefile"
	"github.com/multiip/multiip/mapsync"
)

const (
	// The recorder takes at most pollEvents in each pollPeriod. Beyond that rate,
	// the kernel's queue overflows and the run ends.
	pollPeriod = 100 * time.Millisecond
	pollEvents = 5000
	queueBytes = 8 << 20

	// quietPeriod is the longest time between batches while a run lasts.
	quietPeriod = 2 * time.Second
	// interimPeriod is the time between records of a long flow.
	interimPeriod = time.Minute
	// resumePause is the least time from one dump to the next after a loss.
	resumePause = 3 * time.Second

	// Flows are given up before they can crowd readings off the disk.
	maxSpoolBytes = 1 << 30
	minFreeBytes  = 64 << 20
)

var batchFormat = statefile.Format[Batch]{Version: 1, Volatile: true}

// Recorder follows conntrack and spools batches.
type Recorder struct {
	meter, dir string
	clock      *mapsync.Clock
	spool      *spool.Spool[Batch]
	scope      atomic.Pointer[Scope]
	trouble    pace.Trouble
	bell       pace.Bell

	// The rest belongs to the goroutine in Run.
	events       *conns.Events
	tracker      *tracker
	run          Run
	broken       bool
	polled, from time.Time // by the controller's clock
	dumped, sent time.Time
}

// NewRecorder returns a recorder that spools in dir, and records nothing until it has a scope.
func NewRecorder(meter, dir string, clock *mapsync.Clock) (*Recorder, error) {
	queue, err := spool.Open(dir, "flows", batchFormat)
	return &Recorder{meter: meter, dir: dir, clock: clock, spool: queue, bell: pace.NewBell(), trouble: pace.Trouble{Task: "record every connection"}}, err
}

// SetScope says what to record from now on. It may be called during [Recorder.Run].
func (r *Recorder) SetScope(scope Scope) {
	r.scope.Store(&scope)
	r.bell.Ring()
}

// Deliver sends spooled batches until ctx ends.
func (r *Recorder) Deliver(ctx context.Context, send func(context.Context, Batch) error) {
	r.spool.Deliver(ctx, send)
}

// Run records until ctx ends.
func (r *Recorder) Run(ctx context.Context) {
	defer r.stop()
	r.bell.Loop(ctx, pollPeriod, func() {
		scope := r.scope.Load()
		if scope == nil || len(scope.Pools) == 0 || !scope.Detail && scope.Logged == nil {
			r.stop()
			return
		}
		err := r.step(*scope)
		if r.broken = r.broken || err != nil; err != nil || !r.broken {
			r.trouble.Note(ctx, err)
		}
	})
}

func (r *Recorder) start(scope Scope) (err error) {
	if scope.Detail {
		if err := os.WriteFile("/proc/sys/net/netfilter/nf_conntrack_acct", []byte("1"), 0); err != nil {
			return fmt.Errorf("turn conntrack's counters on: %w", err)
		}
	}
	r.polled, _ = r.clock.Now()
	r.events, err = conns.Subscribe(queueBytes)
	r.tracker, r.broken, r.from, r.dumped = newTracker(), true, r.polled, time.Time{}
	return err
}

func (r *Recorder) stop() {
	if r.events != nil {
		_ = r.poll(*r.scope.Load())
		_ = r.flush()
		r.events.Close()
		r.events, r.tracker = nil, nil
	}
}

func (r *Recorder) step(scope Scope) error {
	if r.events == nil {
		if err := r.start(scope); err != nil {
			return err
		}
	}
	err := r.poll(scope)
	age := time.Since(r.dumped)
	if err == nil && (r.broken && age > resumePause || age > interimPeriod) {
		err = r.sweep(scope)
	}
	if len(r.tracker.changed) > 0 || time.Since(r.sent) > quietPeriod {
		err = errors.Join(err, r.flush())
	}
	return err
}

// poll takes in waiting events. The run goes on only if they were all there.
func (r *Recorder) poll(scope Scope) error {
	earliest, latest := r.clock.Now()
	more, err := r.events.Poll(pollEvents, func(c conns.Conn, isEnd bool) {
		how := began
		if isEnd {
			how = ended
		}
		r.tracker.see(scope, c, how, r.polled, latest)
	})
	if r.tracker.overflowed {
		r.tracker.overflowed, err = false, fmt.Errorf("over %d connections are open", maxOpen)
	}
	if r.broken = r.broken || err != nil; !more {
		r.polled = earliest
	}
	if !r.broken {
		r.run.Through = r.polled
	}
	return err
}

// sweep reads conntrack's whole table. That renews the records of long flows,
// ends those whose end was missed, and starts a new run after a loss.
func (r *Recorder) sweep(scope Scope) error {
	if r.broken {
		if err := r.flush(); err != nil {
			return err
		}
		r.run, r.sent = Run{ID: rand.Text(), Since: r.polled, Through: r.polled}, time.Time{}
	}
	r.dumped, r.broken = time.Now(), false
	r.tracker.sweep++
	_, now := r.clock.Now()
	if err := conns.Each(func(c conns.Conn) { r.tracker.see(scope, c, listed, now, now) }); err != nil {
		return err
	}
	if err := r.poll(scope); err != nil {
		return err
	}
	r.tracker.closeUnseen()
	return nil
}

func (r *Recorder) flush() error {
	if r.run.ID == "" {
		return nil
	}
	_, now := r.clock.Now()
	err := r.room()
	for first := true; first || len(r.tracker.changed) > 0; first = false {
		batch := Batch{Meter: r.meter, From: r.from, To: now, Run: r.run, Flows: r.tracker.take()}
		if len(r.tracker.changed) > 0 { // only the last part vouches for the time
			batch.Run.Through = batch.Run.Since
		}
		if err == nil {
			err = r.spool.Put(batch)
		}
	}
	r.from, r.sent = r.polled, time.Now()
	return err
}

func (r *Recorder) room() error {
	var disk unix.Statfs_t
	if err := unix.Statfs(r.dir, &disk); err != nil {
		return err
	}
	if _, spooled := r.spool.Backlog(); spooled > maxSpoolBytes || disk.Bavail*uint64(disk.Bsize) < minFreeBytes {
		return fmt.Errorf("no room in %s", r.dir)
	}
	return nil
}
