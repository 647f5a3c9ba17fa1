package ipam

import (
	"context"
	"crypto/rand"
	"slices"
	"time"

	"github.com/multiip/multiip/internal/fault"
	"github.com/multiip/multiip/internal/mirror"
)

// Snapshot is everything in a store at one time.
type Snapshot = mirror.Snapshot

// Snapshot returns the whole store.
func (s *Store) Snapshot(ctx context.Context) (Snapshot, error) {
	return decide(ctx, s, func(t txn) (Snapshot, error) { return t.tx.Snapshot(), nil })
}

// Restore replaces the whole store. Since the snapshot, agents may have taken
// any address, so none is given out until each has been through [Store.Reconcile].
func (s *Store) Restore(ctx context.Context, snapshot Snapshot) error {
	ctx, cancel := context.WithTimeout(ctx, 10*time.Minute)
	defer cancel()
	return s.do(ctx, func(t txn) error {
		if err := t.tx.Restore(snapshot); err != nil {
			return err
		}
		mirror.Put(t.tx, keyEpoch, rand.Text())
		for name, host := range t.hosts {
			if host.Agent && host.Unconfirmed.IsZero() {
				host.Unconfirmed = snapshot.Time
				mirror.Put(t.tx, keyHost+name, host)
			}
		}
		return nil
	})
}

// Erase puts an alias in place of the name of a user who holds no lease.
func (s *Store) Erase(ctx context.Context, user, alias string) error {
	return s.do(ctx, func(t txn) error {
		for _, lease := range t.latest {
			if lease.User != user {
				continue
			}
			if lease.Held() {
				return fault.Conflict.Errorf("%s holds %s on %s: wait for the lease to end, or run `multiip lease release %[2]s`", user, lease.Address, lease.Host)
			}
			lease.User, lease.UID = alias, 0
			t.put(lease)
		}
		for id, lease := range t.ended {
			if lease.User == user {
				lease.User, lease.UID = alias, 0
				mirror.Put(t.tx, keyEnded+id, lease)
			}
		}
		for name, pool := range t.pools {
			if i := slices.Index(pool.Users, user); i >= 0 { // with no name left, the pool would serve everyone
				pool.Users = slices.Clone(pool.Users)
				pool.Users[i] = alias
				mirror.Put(t.tx, keyPool+name, pool)
			}
		}
		return nil
	})
}
