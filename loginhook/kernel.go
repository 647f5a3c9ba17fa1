package loginhook

import (
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"slices"
	"time"

	"github.com/multiip/multiip/antispoof"
	"github.com/multiip/multiip/billing/blocklist"
	"github.com/multiip/multiip/internal/accounts"
	"github.com/multiip/multiip/internal/span"
	"github.com/multiip/multiip/loginhook/internal/routing"
)

const (
	repairPeriod = 250 * time.Millisecond
	// auditPeriod is how often the kernel is read whole without any sign of a change.
	auditPeriod = 10 * time.Minute
)

// kernel is the agent's hold on the kernel.
type kernel struct {
	router  *routing.Router
	guard   *antispoof.Guard
	barrier *blocklist.Barrier
	// enforced is the edition of the verdicts that the barrier has, or 0.
	enforced int

	// accounts is the policy as the kernel has it.
	accounts accounts.Snapshot
	// subUsers has the owner of each subordinate range that is bound. A range in
	// which someone has an account is disputed, and counts for nobody.
	subUsers map[span.UIDs]*holder
	disputed map[span.UIDs]bool

	own []netip.Addr // the host's reserved addresses
	// A kernel that keeps changing gets at most half of the agent's time.
	audited, rested time.Time
	guardStale      bool
}

// bindingOf returns what the kernel should have for a holder.
func (a *Agent) bindingOf(h *holder) antispoof.Binding {
	b := antispoof.Binding{UID: h.UID, Addrs: h.addrs(), Borrowing: h.Borrowing}
	if len(b.Addrs) == 0 && !b.Borrowing {
		return b
	}
	for _, uids := range a.accounts.SubUIDs.Of(h.User) {
		if !a.disputed[uids] && (a.subUsers[uids] == nil || a.subUsers[uids] == h) {
			b.SubUIDs = append(b.SubUIDs, uids)
		}
	}
	return b
}

func (a *Agent) noteBinding(h *holder, b antispoof.Binding) {
	for _, uids := range h.binding.SubUIDs {
		delete(a.subUsers, uids)
	}
	for _, uids := range b.SubUIDs {
		a.subUsers[uids] = h
	}
	h.binding = b
}

// claimUID makes way for an account whose UID lies in someone's subordinate range.
func (a *Agent) claimUID(uid uint32) {
	uids, owner, inRange := a.accounts.SubUIDs.Owner(uid)
	if !inRange || a.disputed[uids] {
		return
	}
	slog.Warn("a range in /etc/subuid has a real account in it, so it gets no network: move the range", "owner", owner, "range", uids, "uid", uid)
	if a.disputed[uids] = true; a.subUsers[uids] != nil {
		a.bind(a.subUsers[uids])
	}
}

// holderByUID returns the holder whose own or subordinate UID that is.
func (a *Agent) holderByUID(uid uint32) *holder {
	if h := a.holders[uid]; h != nil {
		return h
	}
	uids, _, _ := a.accounts.SubUIDs.Owner(uid)
	return a.subUsers[uids]
}

func routed(b antispoof.Binding) routing.Binding {
	return routing.Binding{UID: b.UID, SubUIDs: b.SubUIDs, Addrs: b.Addrs}
}

// bind is the fast way to bring the kernel up to one holder. An address is
// guarded for as long as it is routed, so nobody else can ever send from it.
func (a *Agent) bind(h *holder) {
	old, next := h.binding, a.bindingOf(h)
	if a.noteBinding(h, next); a.restricted(h) {
		a.restrict()
	}
	between := routed(old)
	between.Addrs = slices.DeleteFunc(slices.Clone(old.Addrs), func(addr netip.Addr) bool { return !slices.Contains(next.Addrs, addr) })
	err := a.router.Change(routed(old), between)
	if err == nil {
		if err = a.guard.Change(old, next); err == nil {
			err = a.router.Change(between, routed(next))
		}
	}
	if err != nil {
		a.converging.Note(a.life, a.converge(true, true))
	}
}

// repair converges whatever may be out of date.
func (a *Agent) repair(ctx context.Context) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if time.Now().After(a.rested) {
		a.freshen(ctx)
	}
	if _, edition := a.blocks.Verdicts(); edition != a.enforced || a.retraced.Load() || a.barrier.Stale() {
		a.restrict()
	}
}

// freshen is repair under the lock, and at once. If nothing has changed, it costs three system calls.
func (a *Agent) freshen(ctx context.Context) {
	if a.shared() {
		return
	}
	policy := a.policy.Snapshot()
	due := time.Since(a.audited) > auditPeriod || policy.SubUIDs != a.accounts.SubUIDs
	routes := a.router.Stale() || due
	guard := a.guardStale || a.guard.Stale() || due || policy.Version != a.accounts.Version
	if !routes && !guard {
		return
	}
	began := time.Now()
	a.converging.Note(ctx, a.converge(guard, routes))
	if a.rested = time.Now().Add(min(time.Since(began), time.Second)); due {
		a.audited = began
	}
	// The guard would keep root from an address that the host has been given since it was leased.
	for _, addr := range a.own {
		if h := a.bound[addr]; h != nil && addr.Is4() {
			slog.Warn("a leased address now belongs to the host or its router", "user", h.Name, "address", addr)
			a.revoke(h, addr)
			a.guardStale = true
		}
	}
}

func (a *Agent) converge(guard, routes bool) error {
	policy, before := a.policy.Snapshot(), a.accounts
	expected := policy.SubUIDs != before.SubUIDs || policy.Version != before.Version
	guard = guard || expected
	if a.accounts = policy; policy.SubUIDs != before.SubUIDs {
		a.rebindAll()
		guard, routes, a.enforced = true, true, 0
	}
	bindings, routeBindings := make([]antispoof.Binding, 0, len(a.holders)), make([]routing.Binding, 0, len(a.holders))
	for _, h := range a.holders {
		bindings, routeBindings = append(bindings, h.binding), append(routeBindings, routed(h.binding))
	}
	var guardChanged bool
	var routeChanges int
	var guardErr, routeErr error
	if routes {
		routeChanges, routeErr = a.router.Converge(routeBindings)
	}
	own := a.router.View().Reserved()
	moved := !slices.Equal(own, a.own)
	if a.own = own; moved {
		a.beatBell.Ring()
	}
	if guard || moved {
		guardChanged, guardErr = a.guard.Converge(antispoof.Policy{
			Mode: a.cfg.Mode, Managed: policy.Managed, Bypass: a.cfg.Bypass, HostPorts: a.cfg.HostPorts, UDPPorts: a.cfg.UDPPorts,
			Unleased: slices.DeleteFunc(slices.Clone(own), func(addr netip.Addr) bool { return a.bound[addr] != nil }),
		}, bindings)
		a.guardStale, guardChanged = guardErr != nil, guardChanged && guard
	}
	err := errors.Join(guardErr, routeErr)
	if !expected && err == nil && (guardChanged || routeChanges > 0) {
		a.repairs.Add(1)
		slog.Warn("repaired the kernel's state after a change from outside", "guard", guardChanged, "route_changes", routeChanges)
	}
	return err
}

// rebindAll works every binding out anew, from new subordinate ranges.
func (a *Agent) rebindAll() {
	a.subUsers, a.disputed = map[span.UIDs]*holder{}, map[span.UIDs]bool{}
	for uid := range a.holders {
		a.claimUID(uid)
	}
	for _, h := range a.holders {
		h.binding.SubUIDs = nil
		a.noteBinding(h, a.bindingOf(h))
	}
}
