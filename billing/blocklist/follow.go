package blocklist

import (
	"context"
	"log/slog"
	"path/filepath"
	"sync"
	"time"

	"github.com/multiip/multiip/internal/pace"
	"github.com/multiip/multiip/internal/statefile"
)

// Source is a way to the controller's list.
type Source interface {
	// Blocklist waits up to wait for a list whose version is not after. If there is none, its answer has no entries.
	Blocklist(ctx context.Context, after string, wait time.Duration) (List, error)
}

var listFormat = statefile.Format[List]{Version: 1}

// Copy is a host's copy of the list, which outlasts restarts and outages. It is safe for concurrent use.
type Copy struct {
	path string

	mu       sync.Mutex
	list     List
	verdicts Verdicts // nil if they must be worked out
	next     time.Time
	edition  int
}

// Load returns the copy that was kept in dir.
func Load(dir string) (*Copy, error) {
	c := &Copy{path: filepath.Join(dir, "blocklist.json")}
	var err error
	c.list, _, err = listFormat.Resume(c.path)
	return c, err
}

// Verdicts returns those in force, which the caller must not change, and a number that moves when they may have.
func (c *Copy) Verdicts() (Verdicts, int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if now := time.Now(); c.verdicts == nil || !c.next.IsZero() && !now.Before(c.next) {
		c.verdicts, c.next = c.list.At(now)
		c.edition++
	}
	return c.verdicts, c.edition
}

// Follow keeps the copy current until ctx ends, and rings after each change.
func (c *Copy) Follow(ctx context.Context, source Source, bell pace.Bell) {
	const wait, pause = 30 * time.Second, 400 * time.Millisecond
	trouble := pace.Trouble{Task: "follow the block list"}
	for ctx.Err() == nil {
		list, err := source.Blocklist(ctx, c.list.Version, wait)
		if !trouble.Note(ctx, err) {
			pace.Sleep(ctx, pace.Jitter(pause))
		} else if list.Version != c.list.Version {
			c.mu.Lock()
			c.list, c.verdicts = list, nil
			c.mu.Unlock()
			bell.Ring()
			if err := listFormat.Save(c.path, list); err != nil {
				slog.Warn("cannot save the block list", "error", err)
			}
		}
	}
}
