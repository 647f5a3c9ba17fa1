package ipam

import (
	"context"
	"crypto/rand"
	"math"
	"reflect"

	"github.com/multiip/multiip/internal/fault"
	"github.com/multiip/multiip/internal/iprange"
	"github.com/multiip/multiip/internal/mirror"
)

// PoolStatus is a pool and how full it is.
type PoolStatus struct {
	Pool
	// Size is the number of addresses that logins draw from, up to 2^53 - 1,
	// which every JSON reader holds exactly.
	Size int64 `json:"size"`
	Held int   `json:"held"`
	// Resting addresses are in quarantine.
	Resting int `json:"resting"`
}

const maxSize = math.MaxInt64 >> 10

// Pools returns every pool, in the order that logins try them.
func (s *Store) Pools(ctx context.Context) ([]PoolStatus, error) {
	return decide(ctx, s, func(t txn) ([]PoolStatus, error) {
		resting := map[string]int{}
		for _, lease := range t.latest {
			if !lease.Held() && t.tx.Now.Sub(lease.End) < t.pools[lease.Pool].Quarantine.Std() {
				resting[lease.Pool]++
			}
		}
		all := []PoolStatus{}
		for _, pool := range t.ordered() {
			status := PoolStatus{Pool: pool, Size: maxSize, Held: t.inPool[pool.Name], Resting: resting[pool.Name]}
			if size := t.freeList(pool).size(); size.IsInt64() {
				status.Size = min(size.Int64(), maxSize)
			}
			all = append(all, status)
		}
		return all, nil
	})
}

// AddPool creates a pool. Adding the same pool again is no error, so a retry is safe.
func (s *Store) AddPool(ctx context.Context, pool Pool) (Pool, error) {
	return decide(ctx, s, func(t txn) (Pool, error) {
		pool := pool.normal()
		pool.Created = t.tx.Now
		if old, exists := t.pools[pool.Name]; exists {
			if pool.Created = old.Created; reflect.DeepEqual(old, pool) {
				return old, nil
			}
			return pool, fault.Conflict.Errorf("pool %s exists as %s with other settings: choose another name, or use `multiip pool set`", old.Name, old.Prefix)
		}
		if len(t.pools) >= maxPools {
			return pool, fault.Conflict.Errorf("there are %d pools, which is the limit: grow one instead", maxPools)
		}
		if t.epoch == "" {
			mirror.Put(t.tx, keyEpoch, rand.Text())
		}
		return pool, t.putPool(pool)
	})
}

// normal gives empty lists the one form that they have after storage.
func (p Pool) normal() Pool {
	p.Ranges, p.Exclude, p.Meters = orNil(p.Ranges), orNil(p.Exclude), orNil(p.Meters)
	p.Hosts, p.Users, p.Groups = orNil(p.Hosts), orNil(p.Users), orNil(p.Groups)
	return p
}

func orNil[T Range | string](list []T) []T {
	if len(list) == 0 {
		return nil
	}
	return list
}

// ChangePool replaces a pool by what edit makes of it. Held leases stay, so the
// new prefix must still have them.
func (s *Store) ChangePool(ctx context.Context, name string, edit func(Pool) Pool) (Pool, error) {
	return decide(ctx, s, func(t txn) (Pool, error) {
		old, err := t.pool(name)
		if err != nil {
			return old, err
		}
		pool := edit(old)
		pool.Name, pool.Created = old.Name, old.Created
		if err := t.putPool(pool); err != nil {
			return pool, err
		}
		hosts := iprange.Hosts(pool.Prefix)
		if left := t.held(func(l Lease) bool { return l.Pool == name && !hosts.Contains(l.Address) }); len(left) > 0 {
			return pool, fault.Conflict.Errorf("%s would leave out %s, which %s holds: drain the pool first", pool.Prefix, left[0].Address, left[0].User)
		}
		return pool, nil
	})
}

func (t txn) putPool(pool Pool) error {
	if err := pool.validate(); err != nil {
		return err
	}
	for _, other := range t.ordered() {
		if other.Name != pool.Name && other.Prefix.Overlaps(pool.Prefix) {
			return fault.Conflict.Errorf("%s overlaps pool %s (%s): choose a prefix outside it", pool.Prefix, other.Name, other.Prefix)
		}
	}
	mirror.Put(t.tx, keyPool+pool.Name, pool)
	return nil
}

// RemovePool removes a pool in which no lease is held.
func (s *Store) RemovePool(ctx context.Context, name string) error {
	return s.do(ctx, func(t txn) error {
		if _, err := t.pool(name); err != nil {
			return err
		}
		if err := t.settled(); err != nil {
			return err
		}
		if n := t.inPool[name]; n > 0 {
			return fault.Conflict.Errorf("pool %s is in use (leases held: %d): run `multiip pool drain %[1]s` and wait for them to end", name, n)
		}
		t.tx.Delete(keyPool + name)
		return nil
	})
}

func (t txn) pool(name string) (Pool, error) {
	pool, exists := t.pools[name]
	if !exists {
		return pool, fault.NotFound.Errorf("no pool is named %q: see `multiip pool list`", name)
	}
	return pool, nil
}
