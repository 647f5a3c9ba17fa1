// Package pace has the small pieces that long-running loops wait with.
package pace

import (
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/multiip/multiip/internal/fault"
)

// Sleep waits for d, and reports false if ctx ended first.
func Sleep(ctx context.Context, d time.Duration) bool {
	return Bell(nil).Wait(ctx, d)
}

// Every calls step now and then after each pause of d, until ctx ends.
func Every(ctx context.Context, d time.Duration, step func()) {
	Bell(nil).Loop(ctx, d, step)
}

// Jitter spreads d by a quarter either way, so that a fleet does not retry in step.
func Jitter(d time.Duration) time.Duration { return d*3/4 + rand.N(d/2+1) }

// maxRest keeps one stall of the machine from putting a task off for many times as long.
const maxRest = 20 * time.Second

// Rested returns when costly work that has just ended may be done again: after so many times as long as it took.
func Rested(began time.Time, times int) time.Time {
	return time.Now().Add(min(time.Duration(times)*time.Since(began), maxRest))
}

// Bell wakes one loop. Rings that come while the loop is busy count as one.
type Bell chan struct{}

// NewBell returns a bell that has not rung.
func NewBell() Bell { return make(Bell, 1) }

// Ring never blocks.
func (b Bell) Ring() {
	select {
	case b <- struct{}{}:
	default:
	}
}

// Wait returns after a ring or after d, and reports false if ctx ended.
func (b Bell) Wait(ctx context.Context, d time.Duration) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-ctx.Done():
	case <-b:
	case <-timer.C:
	}
	return ctx.Err() == nil
}

// Loop calls step now and then after each [Bell.Wait], until ctx ends.
func (b Bell) Loop(ctx context.Context, d time.Duration, step func()) {
	for more := ctx.Err() == nil; more; more = b.Wait(ctx, d) {
		step()
	}
}

// Roles start side by side, so for startTime it is no news that another is not there yet.
const startTime = 2 * time.Second

var started = time.Now()

// Trouble remembers how a repeated task last went. It logs when the task starts
// to fail, once a minute while it does, and when it recovers.
type Trouble struct {
	Task string

	mu     sync.Mutex
	err    error
	logged time.Time
}

// Note records an outcome, and reports whether it is a success. A failure that
// comes from shutting down is not logged.
func (t *Trouble) Note(ctx context.Context, err error) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	switch {
	case ctx.Err() != nil:
	case errors.Is(err, fault.Unavailable) && time.Since(started) < startTime:
	case err != nil && time.Since(t.logged) > time.Minute:
		slog.Warn("cannot "+t.Task+"; trying again", "error", err)
		t.logged = time.Now()
	case err == nil && !t.logged.IsZero():
		slog.Info("can " + t.Task + " again")
		t.logged = time.Time{}
	}
	t.err = err
	return err == nil
}

// Err returns the last outcome.
func (t *Trouble) Err() error {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.err
}
