package mapsync

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/multiip/multiip/internal/hostnet"
	"github.com/multiip/multiip/internal/pace"
)

// Controller is what a [Follower] needs of the controller.
type Controller interface {
	Source
	Heartbeat(ctx context.Context, beat Heartbeat) (time.Time, error)
}

// Follower keeps a replica and a clock for a role that only reads the map.
type Follower struct {
	Replica
	Clock Clock

	beating pace.Trouble
	heard   atomic.Pointer[time.Time]
}

// NewFollower returns a follower that has heard nothing yet.
func NewFollower() *Follower { return &Follower{beating: pace.Trouble{Task: "reach the controller"}} }

// Run follows until ctx ends, as a role of a host, and calls changed after each change.
func (f *Follower) Run(ctx context.Context, controller Controller, host, role string, changed func()) {
	var tasks sync.WaitGroup
	defer tasks.Wait()
	tasks.Go(func() {
		Beat(ctx, nil, &f.beating, func(ctx context.Context) error {
			view, err := hostnet.Current()
			if err != nil {
				return err
			}
			return f.Clock.Sync(func() (time.Time, error) {
				return controller.Heartbeat(ctx, Heartbeat{Host: host, Role: role, Addresses: view.Reserved(), Clock: time.Now()})
			})
		})
	})
	Follow(ctx, controller, Query{}, func(update Update) error {
		f.Apply(update)
		if f.heard.Store(new(time.Now())); !update.Empty() {
			changed()
		}
		return nil
	})
}

// Current reports whether the feed, which is never silent for long, has been heard lately.
func (f *Follower) Current() bool {
	heard := f.heard.Load()
	return heard != nil && time.Since(*heard) < Pulse+2*time.Second
}

// Ready returns nil if the follower has the map, and the controller hears it.
func (f *Follower) Ready() error {
	if err := f.beating.Err(); err != nil || f.Current() {
		return err
	}
	return errors.New("waiting for the controller")
}

// Pulse is the longest that a stream of updates is silent.
const Pulse = 5 * time.Second
