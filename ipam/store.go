// Package ipam keeps pools and leases in etcd.
//
// An address has one key, which holds its latest lease, so it cannot have two
// holders. Every method of [Store] is linearizable, among any number of stores
// on one etcd cluster.
package ipam

import (
	"context"
	"crypto/rand"
	"net/netip"
	"slices"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/multiip/multiip/internal/mirror"
)

// Store is one process's access to the pools and leases.
type Store struct {
	mirror *mirror.Mirror
	state  *state // only within a transaction
}

// NewStore returns a store on the keys below prefix. It calls publish, which
// must not block, with each committed change in order, whoever made it.
func NewStore(client *clientv3.Client, prefix string, publish func(Change)) *Store {
	state := newState(publish)
	return &Store{mirror.New(client, prefix, format, state), state}
}

// Run serves the other methods until ctx ends.
func (s *Store) Run(ctx context.Context) error { return s.mirror.Run(ctx) }

// Now returns the time by the clock that dates leases. It never runs backwards.
func (s *Store) Now() time.Time { return s.mirror.Now() }

// Ping returns nil if etcd answers with a quorum.
func (s *Store) Ping(ctx context.Context) error {
	return s.do(ctx, func(txn) error { return nil })
}

// Trouble returns why the store has lost touch with etcd, or nil. Unlike [Store.Ping], it does not ask.
func (s *Store) Trouble() error { return s.mirror.Trouble() }

// Leases returns the held leases that keep accepts, in the order of their addresses.
func (s *Store) Leases(ctx context.Context, keep func(Lease) bool) ([]Lease, error) {
	return decide(ctx, s, func(t txn) ([]Lease, error) { return t.held(keep), nil })
}

// Holders returns the held leases of the given addresses, and every ended lease
// that has not been archived. Any other lease of those addresses is in history.
func (s *Store) Holders(ctx context.Context, addrs []netip.Addr) ([]Lease, error) {
	return decide(ctx, s, func(t txn) ([]Lease, error) {
		leases := make([]Lease, 0, len(addrs)+len(t.ended))
		for _, addr := range addrs {
			if lease, held := t.holder(addr); held {
				leases = append(leases, lease)
			}
		}
		for _, lease := range t.ended {
			leases = append(leases, lease)
		}
		return leases, nil
	})
}

// txn is one decision: the state to read, and the ways to change it.
type txn struct {
	*state
	tx *mirror.Tx
}

func (s *Store) do(ctx context.Context, f func(txn) error) error {
	return s.mirror.Do(ctx, func(tx *mirror.Tx) error { return f(txn{s.state, tx}) })
}

func decide[T any](ctx context.Context, s *Store, f func(txn) (T, error)) (T, error) {
	return mirror.Do(ctx, s.mirror, func(tx *mirror.Tx) (T, error) { return f(txn{s.state, tx}) })
}

func (t txn) put(lease Lease) { mirror.Put(t.tx, keyAddress+lease.Address.String(), lease) }

// begin starts a lease on an address that nobody holds.
func (t txn) begin(lease Lease) Lease {
	lease.ID, lease.Start = rand.Text(), t.tx.Now
	t.put(lease)
	return lease
}

func (t txn) end(lease Lease, at time.Time) Lease {
	lease.End = slices.MaxFunc([]time.Time{at, lease.Start}, time.Time.Compare)
	t.put(lease)
	mirror.Put(t.tx, keyEnded+lease.ID, lease)
	return lease
}
