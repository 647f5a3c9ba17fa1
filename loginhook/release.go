package loginhook

import (
	"context"
	"errors"
	"maps"
	"net/netip"
	"slices"

	"github.com/multiip/multiip/internal/conns"
	"github.com/multiip/multiip/internal/sockets"
)

// releaseBatch keeps a release to one ordinary transaction.
const releaseBatch = 50

// release tells the controller of the leases that have ended.
func (a *Agent) release(ctx context.Context) error {
	a.mu.Lock()
	endings := slices.Collect(maps.Values(a.ending))
	a.mu.Unlock()
	if err := a.sweep(endings); err != nil {
		return err
	}
	for batch := range slices.Chunk(endings, releaseBatch) {
		ids := make([]string, len(batch))
		for i, e := range batch {
			ids[i] = e.ID
		}
		bounded, cancel := context.WithTimeout(ctx, attemptTimeout)
		err := a.controller.Release(bounded, a.cfg.Host, ids)
		if cancel(); err != nil {
			return err
		}
		a.forgetEndings(batch)
	}
	return nil
}

func (a *Agent) forgetEndings(batch []*ending) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, e := range batch {
		// A request under way may yet come back with the lease, and must find it here.
		if h := a.holders[e.UID]; h == nil || h.attempt == nil {
			delete(a.ending, e.ID)
			a.store.removeEnding(e.ID)
		}
	}
}

// sweep removes what is left of ended leases, which would feed their addresses' next holders.
func (a *Agent) sweep(endings []*ending) error {
	if len(endings) == 0 {
		return nil
	}
	a.sweepMu.Lock()
	defer a.sweepMu.Unlock()
	doomed := map[netip.Addr]bool{}
	a.mu.Lock()
	for _, e := range endings {
		// An address that is bound again has its new holder's connections.
		if !e.swept && a.bound[e.Address] == nil {
			doomed[e.Address] = true
		}
	}
	a.mu.Unlock()
	if len(doomed) == 0 {
		return nil
	}
	isDoomed := func(addr netip.Addr) bool { return doomed[addr] }
	if err := errors.Join(sockets.Destroy(isDoomed), conns.Forget(func(c conns.Conn) bool { return c.Involves(isDoomed) })); err != nil {
		return err
	}
	for _, e := range endings {
		e.swept = true
	}
	return nil
}
