package loginhook

import (
	"log/slog"
	"net/netip"
	"slices"
	"time"

	"github.com/multiip/multiip/antispoof"
	"github.com/multiip/multiip/internal/accounts"
	"github.com/multiip/multiip/ipam"
	"github.com/multiip/multiip/loginhook/internal/procs"
)

// holder is a user who is on the host, or holds a lease on it. All of it is under Agent.mu.
type holder struct {
	record
	// binding is what the kernel has.
	binding antispoof.Binding
	// restricted says that the barrier has the holder.
	restricted bool

	// witness is a process that ran as the user at the last look.
	witness int
	// idle is when the user was found to have no session and no process.
	idle time.Time

	// wanting says that the controller may have a lease that the holder lacks.
	wanting bool
	// attempt is closed when the request that is under way has ended.
	attempt chan struct{}
	retry   time.Time
	problem string
}

// record is the part of a holder that outlasts the agent.
type record struct {
	accounts.User
	Leases []ipam.Lease `json:"leases"`
	// Sessions are the processes that opened one. A session ends with its process at the latest.
	Sessions  []procs.ID `json:"sessions"`
	Borrowing bool       `json:"borrowing,omitempty"`
	Boot      string     `json:"boot"`
}

func (h *holder) addrs() []netip.Addr {
	addrs := make([]netip.Addr, len(h.Leases))
	for i, lease := range h.Leases {
		addrs[i] = lease.Address
	}
	return addrs
}

func (h *holder) holds(id string) bool {
	return slices.ContainsFunc(h.Leases, func(l ipam.Lease) bool { return l.ID == id })
}

// ending is a lease that the kernel has no more, and the controller may still have.
type ending struct {
	ipam.Lease
	// swept says that its sockets and connections are gone. It is under Agent.sweepMu.
	swept bool
}

// holderOf returns the user's holder, which it makes if need be.
func (a *Agent) holderOf(user accounts.User) *holder {
	h := a.holders[user.UID]
	if h == nil {
		h = &holder{record: record{User: user}, binding: antispoof.Binding{UID: user.UID}}
		a.holders[user.UID] = h
		a.want(h)
		a.claimUID(user.UID)
	}
	return h
}

// want has the holder's leases asked for at the next chance.
func (a *Agent) want(h *holder) {
	h.wanting, h.retry, a.restless[h] = true, time.Time{}, true
}

// setLeases gives a holder exactly these leases, in the kernel and on disk.
// Those that it had besides are ended.
func (a *Agent) setLeases(h *holder, leases []ipam.Lease) {
	old := h.Leases
	h.Leases, h.Borrowing = leases, h.Borrowing && len(leases) == 0
	for _, lease := range old {
		if delete(a.bound, lease.Address); !h.holds(lease.ID) {
			slog.Info("lease ended", "user", h.Name, "address", lease.Address)
			a.end(lease)
		}
	}
	for _, lease := range leases {
		// The controller has ended the other user's lease, and word of it is on its way.
		if other := a.bound[lease.Address]; other != nil {
			a.revoke(other, lease.Address)
		}
		if a.bound[lease.Address] = h; !slices.ContainsFunc(old, func(l ipam.Lease) bool { return l.ID == lease.ID }) {
			slog.Info("lease bound", "user", h.Name, "address", lease.Address)
		}
	}
	a.bind(h)
	a.store.saveHolder(h.record)
}

// revoke takes one address from a holder, who gets another if still on the host.
func (a *Agent) revoke(h *holder, addr netip.Addr) {
	a.setLeases(h, slices.DeleteFunc(slices.Clone(h.Leases), func(l ipam.Lease) bool { return l.Address == addr }))
	if a.restless[h] = true; h.idle.IsZero() {
		a.want(h)
	}
}

// drop forgets a holder, and ends every lease.
func (a *Agent) drop(h *holder) {
	h.Borrowing = false
	a.setLeases(h, nil)
	if delete(a.holders, h.UID); a.restricted(h) {
		a.restrict()
	}
	delete(a.restless, h)
	a.store.removeHolder(h.UID)
	if h.wanting { // a request that timed out may have succeeded
		a.reconcileBell.Ring()
	}
}

// end has a lease released. It is on disk first: a lease whose release may be
// on its way must never be bound again.
func (a *Agent) end(lease ipam.Lease) {
	if a.ending[lease.ID] == nil {
		a.ending[lease.ID] = &ending{Lease: lease}
		a.store.saveEnding(lease)
		a.releaseBell.Ring()
	}
}

// oneByOne calls step for each item under the lock, and lets logins in between.
// A step in the kernel takes a millisecond or more, and there may be thousands.
func oneByOne[Item any](a *Agent, items []Item, step func(Item)) {
	for _, item := range items {
		a.mu.Lock()
		step(item)
		a.mu.Unlock()
	}
}

func (a *Agent) isBound(addr netip.Addr) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.bound[addr] != nil
}

// lose gives up an address that its DHCP server has taken back.
func (a *Agent) lose(addr netip.Addr) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if h := a.bound[addr]; h != nil {
		a.revoke(h, addr)
	}
}
