package flowlog

import (
	"context"
	"errors"
	"fmt"
	"os"
	"sync/atomic"
	"time"

	"github.com/multiip/multiip/internal/conns"
	"github.com/multiip/multiip/internal/pace"
	"github.com/multiip/multiip/mapsync"
)

const (
	// The recorder takes at most pollEvents in each pollPeriod. Beyond that rate,
	// the kernel's queue overflows and the run ends.
	pollPeriod = 100 * time.Millisecond
	pollEvents = 5000
	queueBytes = 8 << 20
)

// Recorder follows conntrack and spools batches.
type Recorder struct {
	*outbox
	scope   atomic.Pointer[Scope]
	trouble pace.Trouble
	bell    pace.Bell

	// The rest belongs to the goroutine in Run.
	events  *conns.Events
	tracker *tracker
	dumped  time.Time
}

// NewRecorder returns a recorder that spools in dir, and records nothing until it has a scope.
func NewRecorder(meter, dir string, clock *mapsync.Clock) (*Recorder, error) {
	box, err := openOutbox(meter, dir, clock)
	return &Recorder{outbox: box, bell: pace.NewBell(), trouble: pace.Trouble{Task: "record every connection"}}, err
}

// SetScope says what to record from now on. It may be called during [Recorder.Run].
func (r *Recorder) SetScope(scope Scope) {
	r.scope.Store(&scope)
	r.bell.Ring()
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
	r.listen()
	r.events, err = conns.Subscribe(queueBytes)
	r.tracker, r.dumped = &tracker{outbox: r.outbox, open: map[connKey]*tracked{}}, time.Time{}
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
	if len(r.changed) > 0 || time.Since(r.sent) > quietPeriod {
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
		r.tracker.overflowed, err = false, errCrowded
	}
	r.polledThrough(earliest, more, err)
	return err
}

// sweep reads conntrack's whole table. That renews the records of long flows,
// ends those whose end was missed, and starts a new run after a loss.
func (r *Recorder) sweep(scope Scope) error {
	r.dumped = time.Now()
	if err := r.resume(); err != nil {
		return err
	}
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
