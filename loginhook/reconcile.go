package loginhook

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/multiip/multiip/internal/accounts"
	"github.com/multiip/multiip/internal/fault"
	"github.com/multiip/multiip/internal/pace"
	"github.com/multiip/multiip/ipam"
	"github.com/multiip/multiip/mapsync"
)

const reconcilePeriod = 15 * time.Minute

// follow takes in a change of the map. The feed may lag behind the controller's
// answers, so it is believed only where a lease has ended: nothing is bound on its word.
func (a *Agent) follow(update mapsync.Update) error {
	if update.Snapshot {
		a.reconcileBell.Ring()
	} else {
		oneByOne(a, update.Leases, a.learn)
	}
	if update.Pools != nil {
		a.learnPools(update.Pools)
	}
	return nil
}

// learn takes in what the controller says of one lease of this host.
func (a *Agent) learn(lease ipam.Lease) {
	h := a.holders[lease.UID]
	if other := a.bound[lease.Address]; other != nil && other.holds(lease.ID) {
		h = other
	}
	if lease.Static && lease.Held() && a.statics[lease.ID] == nil {
		a.statics[lease.ID] = &static{Lease: lease}
	}
	switch held := h != nil && h.holds(lease.ID); {
	case !lease.Held():
		if delete(a.statics, lease.ID); held {
			a.revoke(h, lease.Address)
		} else if h != nil && h.attempt != nil { // the answer under way may name it
			a.end(lease)
		}
	case held && !slices.ContainsFunc(h.Leases, func(l ipam.Lease) bool { return l.ID == lease.ID && l.Static == lease.Static }):
		a.want(h)
	case held, lease.Static: // a reservation waits for its user's login
	case h == nil || h.Name != lease.User || !h.wanting:
		a.end(lease)
	}
}

// learnPools has users ask again who may now get an address that they lack.
func (a *Agent) learnPools(pools []ipam.Pool) {
	has := map[bool]bool{}
	for _, pool := range pools {
		has[pool.Prefix.Addr().Is6()] = true
	}
	a.mu.Lock()
	for _, h := range a.holders {
		if len(h.Leases) < len(has) {
			a.want(h)
		}
	}
	bound := slices.Collect(maps.Keys(a.bound))
	a.mu.Unlock()
	// A DHCP lease that nobody renews would go to another machine.
	oneByOne(a, bound, func(addr netip.Addr) {
		byDHCP := slices.ContainsFunc(pools, func(pool ipam.Pool) bool { return pool.DHCP && pool.Prefix.Contains(addr) })
		if h := a.bound[addr]; h != nil && byDHCP && !a.dhcp.Has(addr) {
			a.revoke(h, addr)
		}
	})
}

func (a *Agent) keepReconciled(ctx context.Context) {
	for pause := reconcilePeriod; a.reconcileBell.Wait(ctx, pace.Jitter(pause)); {
		if pause = retryPause; a.reconciling.Note(ctx, a.reconcile(ctx)) {
			pause = reconcilePeriod
			a.reconciled.Store(true)
		}
	}
}

// reconcile compares all the host's leases with the controller's.
func (a *Agent) reconcile(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, attemptTimeout)
	defer cancel()
	if err := a.reportAddresses(ctx); err != nil {
		return err
	}
	a.mu.Lock()
	claims := make([]ipam.Lease, 0, len(a.bound))
	for _, h := range a.holders {
		claims = append(claims, h.Leases...)
	}
	a.mu.Unlock()
	leases, err := a.controller.Reconcile(ctx, a.cfg.Host, claims)
	if err != nil {
		return err
	}
	confirmed := make(map[string]bool, len(leases))
	for _, lease := range leases {
		confirmed[lease.ID] = true
	}
	oneByOne(a, claims, func(claim ipam.Lease) {
		if h := a.bound[claim.Address]; !confirmed[claim.ID] && h != nil && h.holds(claim.ID) {
			slog.Warn("the controller has ended a lease that was in use", "user", h.Name, "address", claim.Address)
			a.revoke(h, claim.Address)
		}
	})
	oneByOne(a, leases, a.learn)
	return nil
}

// static is a static lease of this host, whose account is being watched.
type static struct {
	ipam.Lease
	// missing is since when the directory has not had the account.
	missing time.Time
}

// accountsPerRound bounds the lookups of one round.
const accountsPerRound = 200

// watchAccounts follows the user directory, until ctx ends.
func (a *Agent) watchAccounts(ctx context.Context) {
	var round []*static
	for pace.Sleep(ctx, min(time.Minute, max(a.cfg.StaticGrace/2, time.Second))) {
		a.refreshExemptions(ctx)
		if len(round) == 0 {
			a.mu.Lock()
			round = slices.Collect(maps.Values(a.statics))
			a.mu.Unlock()
		}
		n := min(len(round), accountsPerRound)
		for _, s := range round[:n] {
			a.checkAccount(ctx, s)
		}
		round = round[n:]
	}
}

func (a *Agent) refreshExemptions(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, a.cfg.Timeout)
	defer cancel()
	a.policy.Refresh(ctx)
}

// checkAccount ends a static lease whose account has been gone for the grace
// period. A directory that is down often says the same as one without the account.
func (a *Agent) checkAccount(ctx context.Context, s *static) {
	ctx, cancel := context.WithTimeout(ctx, a.cfg.Timeout)
	defer cancel()
	user, err := accounts.ByName(ctx, s.User)
	if err == nil && s.UID == 0 {
		s.UID = user.UID
	}
	gone := s.UID != 0 && (errors.Is(err, fault.NotFound) || err == nil && user.UID != s.UID)
	switch {
	case !gone:
		s.missing = time.Time{}
	case s.missing.IsZero():
		s.missing = time.Now()
	case time.Since(s.missing) >= a.cfg.StaticGrace:
		a.mu.Lock()
		defer a.mu.Unlock()
		if h := a.bound[s.Address]; h == nil || !h.holds(s.ID) {
			a.end(s.Lease)
		} else if !h.idle.IsZero() {
			a.drop(h)
		}
	}
}
