// Package mapsync is the IP&User map: who holds an address now, who held it at
// any earlier time, and the feed by which others keep a copy.
package mapsync

import (
	"context"
	"fmt"
	"net/netip"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/multiip/multiip/internal/fault"
	"github.com/multiip/multiip/ipam"
)

const (
	// backlog is how many changes and leases the feed keeps for followers that
	// resume. One that is further behind gets a snapshot.
	backlog = 16384
	// lagLimit is how long a follower that is ahead, having come from another
	// controller, waits for this one to catch up.
	lagLimit = time.Second
)

// Update takes a copy of the map from one state to a later one.
type Update struct {
	// Cursor names the later state, for asking what comes after it.
	Cursor string `json:"cursor"`
	// Snapshot says that this is the whole map, not changes to it.
	Snapshot bool `json:"snapshot,omitempty"`
	// Pools is every pool, or nil if none changed.
	Pools []ipam.Pool `json:"pools,omitzero"`
	// Leases began, changed or ended, in that order for any one address.
	Leases []ipam.Lease `json:"leases"`
}

// Empty reports whether the update has nothing but a cursor.
func (u Update) Empty() bool { return !u.Snapshot && u.Pools == nil && len(u.Leases) == 0 }

// Query says which update a follower wants.
type Query struct {
	// After is the cursor of the follower's copy. Without it, a snapshot comes.
	After string
	// Host, if set, leaves out the leases of other hosts.
	Host string
}

func (q Query) wants(lease ipam.Lease) bool { return q.Host == "" || q.Host == lease.Host }

type cursor struct {
	epoch    string
	revision int64
}

func (c cursor) String() string { return fmt.Sprintf("%s.%d", c.epoch, c.revision) }

func parseCursor(text string) (cursor, bool) {
	epoch, number, _ := strings.Cut(text, ".")
	revision, err := strconv.ParseInt(number, 10, 64)
	return cursor{epoch, revision}, err == nil
}

// Reached reports whether the cursor have names the state want or a later one.
func Reached(have, want string) bool {
	h, ok1 := parseCursor(have)
	w, ok2 := parseCursor(want)
	return ok1 && ok2 && h.epoch == w.epoch && h.revision >= w.revision
}

// Feed is a controller's copy of the map with its recent changes. It serves
// followers from memory, so it goes on while etcd has no quorum.
type Feed struct {
	mu      sync.Mutex
	started bool
	at      cursor
	poolsAt cursor
	pools   []ipam.Pool
	leases  map[netip.Addr]ipam.Lease
	// recent has every change after the revision since.
	recent  []ipam.Change
	since   int64
	weight  int
	changed chan struct{} // closed and replaced at each change
}

// NewFeed returns a feed that waits for its first change.
func NewFeed() *Feed {
	return &Feed{pools: []ipam.Pool{}, leases: map[netip.Addr]ipam.Lease{}, changed: make(chan struct{})}
}

// Publish takes the next change of the store. It does not wait for followers.
func (f *Feed) Publish(change ipam.Change) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if change.Pools != nil {
		f.pools, f.poolsAt = change.Pools, cursor{change.Epoch, change.Revision}
	}
	for _, lease := range change.Leases {
		apply(f.leases, lease)
	}
	if !f.started || change.Epoch != f.at.epoch || change.Revision < f.at.revision {
		f.recent, f.since, f.weight = nil, change.Revision, 0
	} else {
		f.recent, f.weight = append(f.recent, change), f.weight+1+len(change.Leases)
	}
	for f.weight > backlog {
		f.since, f.weight = f.recent[0].Revision, f.weight-1-len(f.recent[0].Leases)
		f.recent[0], f.recent = ipam.Change{}, f.recent[1:]
	}
	f.started, f.at = true, cursor{change.Epoch, change.Revision}
	close(f.changed)
	f.changed = make(chan struct{})
}

func apply(held map[netip.Addr]ipam.Lease, lease ipam.Lease) {
	if lease.Held() {
		held[lease.Address] = lease
	} else if held[lease.Address].ID == lease.ID {
		delete(held, lease.Address)
	}
}

// Cursor names the feed's present state.
func (f *Feed) Cursor() string {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.at.String()
}

// PoolsCursor names the state in which the pools last changed.
func (f *Feed) PoolsCursor() string {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.poolsAt.String()
}

// Held returns the number of leases that are held.
func (f *Feed) Held() int {
	f.mu.Lock()
	defer f.mu.Unlock()
	return len(f.leases)
}

// Pools returns the pools. The caller must not change them.
func (f *Feed) Pools() []ipam.Pool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.pools
}

// Next returns the update that q asks for. If nothing has changed, it waits up
// to wait for a change, and then returns an update that has only a cursor.
func (f *Feed) Next(ctx context.Context, q Query, wait time.Duration) (Update, error) {
	timeout := time.NewTimer(wait)
	defer timeout.Stop()
	f.awaitCursor(ctx, q.After)
	for {
		update, changed, started := f.read(q)
		if started && !update.Empty() {
			return update, nil
		}
		select {
		case <-changed:
			if started {
				q.After = update.Cursor
			}
		case <-ctx.Done():
			return update, ctx.Err()
		case <-timeout.C:
			if !started {
				return update, fault.Unavailable.Errorf("the controller has not yet read the map from etcd")
			}
			return update, nil
		}
	}
}

func (f *Feed) awaitCursor(ctx context.Context, text string) {
	want, _ := parseCursor(text)
	ctx, cancel := context.WithTimeout(ctx, lagLimit)
	defer cancel()
	for ctx.Err() == nil {
		f.mu.Lock()
		at, changed := f.at, f.changed
		f.mu.Unlock()
		if want.epoch != at.epoch || want.revision <= at.revision {
			return
		}
		select {
		case <-changed:
		case <-ctx.Done():
		}
	}
}

func (f *Feed) read(q Query) (update Update, changed <-chan struct{}, started bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	after, ok := parseCursor(q.After)
	if !ok || after.epoch != f.at.epoch || after.revision < f.since || after.revision > f.at.revision {
		return Update{f.at.String(), true, f.pools, selectLeases(f.leases, q.wants)}, f.changed, f.started
	}
	update = Update{Cursor: f.at.String(), Leases: []ipam.Lease{}}
	first := len(f.recent)
	for first > 0 && f.recent[first-1].Revision > after.revision {
		first--
	}
	for _, change := range f.recent[first:] {
		if change.Pools != nil {
			update.Pools = change.Pools
		}
		for _, lease := range change.Leases {
			if q.wants(lease) {
				update.Leases = append(update.Leases, lease)
			}
		}
	}
	return update, f.changed, f.started
}
