package ipam

import (
	"cmp"
	"context"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/multiip/multiip/internal/fault"
	"github.com/multiip/multiip/internal/label"
	"github.com/multiip/multiip/internal/mirror"
)

const maxHostAddresses = 4096

// Host is a machine that runs a role.
type Host struct {
	Name string `json:"name"`
	// Addresses are the machine's own, its routers', and its subnets' network
	// and broadcast addresses. They are never leased.
	Addresses []netip.Addr `json:"addresses"`
	// Agent says that the host takes leases.
	Agent bool `json:"agent"`
	// Unconfirmed is the time of a restored backup, until the host has said which leases it holds.
	Unconfirmed time.Time `json:"unconfirmed,omitzero"`
}

// Hosts returns the hosts by name.
func (s *Store) Hosts(ctx context.Context) ([]Host, error) {
	return decide(ctx, s, func(t txn) ([]Host, error) {
		return slices.SortedFunc(maps.Values(t.hosts), func(a, b Host) int { return cmp.Compare(a.Name, b.Name) }), nil
	})
}

// SetAddresses records a host's [Host.Addresses]. It writes to etcd only if they have changed.
func (s *Store) SetAddresses(ctx context.Context, name string, addrs []netip.Addr) error {
	if err := label.Check("host", name); err != nil {
		return err
	}
	if len(addrs) > maxHostAddresses {
		return fault.Invalid.Errorf("host %s reports %d addresses, and the limit is %d", name, len(addrs), maxHostAddresses)
	}
	addrs = slices.Compact(slices.SortedFunc(slices.Values(addrs), netip.Addr.Compare))
	addrs = slices.DeleteFunc(addrs, func(addr netip.Addr) bool { return !addr.IsValid() })
	return s.do(ctx, func(t txn) error {
		host := t.hosts[name]
		host.Name, host.Addresses = name, addrs
		mirror.Put(t.tx, keyHost+name, host)
		return nil
	})
}

// RemoveHost forgets a host and ends its leases, which it returns.
func (s *Store) RemoveHost(ctx context.Context, name string) ([]Lease, error) {
	return decide(ctx, s, func(t txn) ([]Lease, error) {
		leases := t.held(func(l Lease) bool { return l.Host == name })
		if _, known := t.hosts[name]; !known && len(leases) == 0 {
			return nil, fault.NotFound.Errorf("no host is named %q: see `multiip host list`", name)
		}
		for i, lease := range leases {
			leases[i] = t.end(lease, t.tx.Now)
		}
		t.tx.Delete(keyHost + name)
		return leases, nil
	})
}

// Reconcile takes the leases that a host's agent believes it holds, and returns
// those that the host does hold. A lease that the store has lost, by going back
// to a backup, is put back unless the store knows of something later.
func (s *Store) Reconcile(ctx context.Context, name string, claims []Lease) ([]Lease, error) {
	if err := label.Check("host", name); err != nil {
		return nil, err
	}
	return decide(ctx, s, func(t txn) ([]Lease, error) {
		host := t.hosts[name]
		if backup := host.Unconfirmed; !backup.IsZero() {
			t.endUnclaimed(name, claims, backup)
		}
		for _, claim := range claims {
			if claim.Host == name {
				t.reinstate(claim, host.Unconfirmed)
			}
		}
		mirror.Put(t.tx, keyHost+name, Host{Name: name, Addresses: host.Addresses, Agent: true})
		return t.held(func(l Lease) bool { return l.Host == name }), nil
	})
}

// endUnclaimed ends dynamic leases at the time of the backup: the last instant
// at which they are known to have been held.
func (t txn) endUnclaimed(host string, claims []Lease, backup time.Time) {
	claimed := make(map[string]bool, len(claims))
	for _, claim := range claims {
		claimed[claim.ID] = true
	}
	for _, lease := range t.held(func(l Lease) bool { return l.Host == host && !l.Static && !claimed[l.ID] }) {
		t.end(lease, backup)
	}
}

func (t txn) reinstate(claim Lease, backup time.Time) {
	pool, inPool := t.poolOf(claim.Address)
	if !inPool || !t.plausible(claim) {
		return
	}
	var rivals []Lease
	for _, addr := range slices.Compact([]netip.Addr{claim.Address, t.bySeat[claim.seat()]}) {
		if rival, held := t.holder(addr); held {
			// Only a lease that the backup has can have ended unseen.
			if rival.Start.After(backup) || claim.Start.Before(backup) {
				return
			}
			rivals = append(rivals, rival)
		}
	}
	for _, rival := range rivals {
		t.end(rival, backup)
	}
	claim.Pool = pool.Name
	t.put(claim)
}

// plausible reports whether a claim is well formed, new to the store, and later
// than all that the store knows of its address.
func (t txn) plausible(claim Lease) bool {
	_, held := t.byID[claim.ID]
	_, ended := t.ended[claim.ID]
	last := t.latest[claim.Address]
	return label.Check("lease", claim.ID) == nil && label.CheckUser(claim.User) == nil &&
		claim.Held() && !held && !ended && last.ID != claim.ID &&
		claim.Start.After(last.Start) && !claim.Start.Before(last.End) && !claim.Start.After(t.tx.Now)
}

// settled refuses while addresses that look free may be in use.
func (t txn) settled() error {
	var waiting []string
	for name, host := range t.hosts {
		if !host.Unconfirmed.IsZero() {
			waiting = append(waiting, name)
		}
	}
	if len(waiting) == 0 {
		return nil
	}
	slices.Sort(waiting)
	return fault.Conflict.Errorf("a backup was restored, and %s must report its leases first: start the agent there, or run `multiip host remove`", strings.Join(waiting, ", "))
}
