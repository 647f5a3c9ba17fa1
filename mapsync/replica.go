package mapsync

import (
	"context"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/multiip/multiip/internal/pace"
	"github.com/multiip/multiip/ipam"
)

// Source is a way to a [Feed].
type Source interface {
	// Stream calls each with one update after another, until it or the way fails.
	Stream(ctx context.Context, q Query, each func(Update) error) error
}

// Follow streams updates to each until ctx ends, resuming after any failure.
// An update that each refuses comes again.
func Follow(ctx context.Context, source Source, q Query, each func(Update) error) {
	const firstPause, longestPause = 20 * time.Millisecond, time.Second
	trouble := pace.Trouble{Task: "follow the map"}
	for pause := firstPause; ; pause = min(2*pause, longestPause) {
		err := source.Stream(ctx, q, func(update Update) error {
			if err := each(update); err != nil {
				return err
			}
			q.After, pause = update.Cursor, firstPause
			trouble.Note(ctx, nil)
			return nil
		})
		if trouble.Note(ctx, err); !pace.Sleep(ctx, pace.Jitter(pause)) {
			return
		}
	}
}

// Replica is a copy of the map, safe for concurrent use. The zero value is empty.
type Replica struct {
	mu     sync.RWMutex
	cursor string
	pools  []ipam.Pool
	leases map[netip.Addr]ipam.Lease
}

// Apply takes an update, and returns the leases that the replica had and has no more.
func (r *Replica) Apply(update Update) (gone []ipam.Lease) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.cursor = update.Cursor
	if update.Pools != nil {
		r.pools = update.Pools
	}
	var before map[netip.Addr]ipam.Lease
	if update.Snapshot || r.leases == nil {
		before, r.leases = r.leases, make(map[netip.Addr]ipam.Lease, len(update.Leases))
	}
	for _, lease := range update.Leases {
		old, had := r.leases[lease.Address]
		if apply(r.leases, lease); had && r.leases[lease.Address].ID != old.ID {
			gone = append(gone, old)
		}
	}
	for addr, old := range before {
		if r.leases[addr].ID != old.ID {
			gone = append(gone, old)
		}
	}
	return gone
}

// Cursor names the state that the replica has, or is empty.
func (r *Replica) Cursor() string {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.cursor
}

// Pools returns the pools. The caller must not change them.
func (r *Replica) Pools() []ipam.Pool {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.pools
}

// Holder returns the lease that holds addr.
func (r *Replica) Holder(addr netip.Addr) (ipam.Lease, bool) {
	r.mu.RLock()
	defer r.mu.RUnlock()
	lease, held := r.leases[addr]
	return lease, held
}

// Select returns the held leases that keep accepts, in the order of their addresses.
func (r *Replica) Select(keep func(ipam.Lease) bool) []ipam.Lease {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return selectLeases(r.leases, keep)
}

// Snapshot returns the update that makes another replica equal to this one.
func (r *Replica) Snapshot() Update {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return Update{Cursor: r.cursor, Snapshot: true, Pools: r.pools, Leases: selectLeases(r.leases, Query{}.wants)}
}

func selectLeases(held map[netip.Addr]ipam.Lease, keep func(ipam.Lease) bool) []ipam.Lease {
	leases := []ipam.Lease{}
	for _, lease := range held {
		if keep(lease) {
			leases = append(leases, lease)
		}
	}
	slices.SortFunc(leases, func(a, b ipam.Lease) int { return a.Address.Compare(b.Address) })
	return leases
}
