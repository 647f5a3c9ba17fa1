package ipam

import (
	"context"
	"time"
)

const (
	// sweepBatch keeps housekeeping to one ordinary transaction at a time, with logins in between.
	sweepBatch = 100
	// poollessRest is how long an address outside every pool is remembered, in
	// case its pool is added again.
	poollessRest = 24 * time.Hour
)

// Archive hands ended leases to keep, and forgets each once keep has it. Keep
// may see a lease twice.
func (s *Store) Archive(ctx context.Context, keep func(context.Context, []Lease) error) error {
	for {
		batch, err := decide(ctx, s, func(t txn) ([]Lease, error) { return t.someEnded(), nil })
		if err != nil || len(batch) == 0 {
			return err
		}
		if err := keep(ctx, batch); err != nil {
			return err
		}
		err = s.do(ctx, func(t txn) error {
			for _, lease := range batch {
				if t.ended[lease.ID] == lease {
					t.tx.Delete(keyEnded + lease.ID)
				}
			}
			return nil
		})
		if err != nil || len(batch) < sweepBatch {
			return err
		}
	}
}

func (t txn) someEnded() []Lease {
	var batch []Lease
	for _, lease := range t.ended {
		if batch = append(batch, lease); len(batch) == sweepBatch {
			break
		}
	}
	return batch
}

// Sweep forgets the rested addresses that will never be chosen for their rest:
// those of vast pools and of removed ones. It keeps etcd as small as the pools in use.
func (s *Store) Sweep(ctx context.Context) error {
	for {
		swept, err := decide(ctx, s, func(t txn) (int, error) {
			swept := 0
			for addr, lease := range t.latest {
				if !lease.Held() && t.forgettable(lease) {
					t.tx.Delete(keyAddress + addr.String())
					if swept++; swept == sweepBatch {
						break
					}
				}
			}
			return swept, nil
		})
		if err != nil || swept < sweepBatch {
			return err
		}
	}
}

func (t txn) forgettable(lease Lease) bool {
	rested := t.tx.Now.Sub(lease.End)
	pool, inPool := t.pools[lease.Pool]
	if !inPool || !pool.Prefix.Contains(lease.Address) {
		pool, inPool = t.poolOf(lease.Address)
	}
	if !inPool {
		return rested > poollessRest
	}
	return t.freeList(pool).vast != nil && rested > max(pool.Quarantine.Std(), time.Hour)
}
