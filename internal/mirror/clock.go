package mirror

import (
	"sync"
	"time"
)

// clock follows the wall clock forwards. When the wall clock is set back, it
// runs a tenth slow until the two meet, so that times keep their order and
// nearly their distance.
type clock struct {
	wall func() time.Time // nil for the system's

	mu   sync.Mutex
	last time.Time // the latest time given or learned
	at   time.Time // when that was, for its monotonic reading
}

// now returns a later time at every call, in whole microseconds.
func (c *clock) now() time.Time {
	c.mu.Lock()
	defer c.mu.Unlock()
	system := time.Now()
	now := system.UTC()
	if c.wall != nil {
		now = c.wall()
	}
	if !c.last.IsZero() {
		if floor := c.last.Add(max(system.Sub(c.at)/10*9, time.Microsecond)); floor.After(now) {
			now = floor
		}
	}
	c.last, c.at = now.Truncate(time.Microsecond), system
	return c.last
}

func (c *clock) atLeast(t time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if t.After(c.last) {
		c.last, c.at = t, time.Now()
	}
}
