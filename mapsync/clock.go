package mapsync

import (
	"sync"
	"time"

	"github.com/multiip/multiip/internal/boot"
)

// Clock tells a follower the time by the controller's clock, which dates
// leases. Setting the follower's own clock does not move it. The zero value
// goes by the wall clock until it has heard the controller.
type Clock struct {
	mu     sync.Mutex
	anchor Anchor
}

// Anchor ties the controller's clock to this machine's uptime: it showed Time at
// some point from Sent to Received.
type Anchor struct {
	Boot     string        `json:"boot"`
	Time     time.Time     `json:"time"`
	Sent     time.Duration `json:"sent_ns"`
	Received time.Duration `json:"received_ns"`
	// Offset is how far the controller was ahead of the wall clock, for after a reboot.
	Offset time.Duration `json:"offset_ns"`
}

// Sync sets the clock by a question to the controller.
func (c *Clock) Sync(ask func() (time.Time, error)) error {
	sent := boot.Uptime()
	now, err := ask()
	if err == nil {
		c.Restore(Anchor{boot.ID(), now, sent, boot.Uptime(), time.Until(now)})
	}
	return err
}

// Passed says that the controller's clock has shown t.
func (c *Clock) Passed(t time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if earliest, _ := c.bounds(); t.After(earliest) {
		c.anchor.Received = max(c.anchor.Sent, c.anchor.Received-t.Sub(earliest))
	}
}

// Now returns the bounds of the controller's present time.
func (c *Clock) Now() (earliest, latest time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.bounds()
}

func (c *Clock) bounds() (earliest, latest time.Time) {
	uptime := boot.Uptime()
	if a := &c.anchor; a.Time.IsZero() || a.Boot != boot.ID() {
		*a = Anchor{boot.ID(), time.Now().Add(a.Offset).UTC(), uptime, uptime, a.Offset}
	}
	return c.anchor.Time.Add(uptime - c.anchor.Received), c.anchor.Time.Add(uptime - c.anchor.Sent)
}

// Anchor returns what a later process needs to go on with the clock.
func (c *Clock) Anchor() Anchor {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.anchor
}

// Restore goes on from an anchor.
func (c *Clock) Restore(anchor Anchor) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.anchor = anchor
}
