// Package antispoof is the guard: nftables rules that let a managed UID send
// only from its own address, and the log of those who try otherwise.
package antispoof

import (
	"net/netip"
	"slices"

	"github.com/multiip/multiip/internal/nft"
	"github.com/multiip/multiip/internal/span"
)

const tableName = "multiip_guard"

// Mode says what becomes of a packet with a wrong source.
type Mode string

// The modes.
const (
	// Reject gives the program an error at once.
	Reject Mode = "reject"
	// Rewrite sends the packet from the user's own address, and rejects what it cannot.
	Rewrite Mode = "rewrite"
	// Audit only logs.
	Audit Mode = "audit"
)

// Policy is what the guard enforces for everyone.
type Policy struct {
	Mode    Mode
	Managed []span.UIDs
	// Unleased has the host's own addresses. It only makes root's packets cheaper.
	Unleased []netip.Addr
	// Bypass is reached from the host's address.
	Bypass []netip.Prefix
	// HostPorts may be served on the host's address.
	HostPorts []span.Ports
	// UDPPorts take unsolicited datagrams on users' addresses.
	UDPPorts []span.Ports
}

// Binding is what one user may send from.
type Binding struct {
	UID     uint32
	SubUIDs []span.UIDs
	Addrs   []netip.Addr
	// Borrowing users may use the host's address. Their connections outlast the permission.
	Borrowing bool
}

// Guard owns the guard's table. It is not safe for concurrent use.
type Guard struct {
	conn *nft.Conn
	mode Mode
}

// Open returns a guard that has changed nothing yet.
func Open(mode Mode) *Guard { return &Guard{nft.Open(tableName), mode} }

// Close leaves the guard in force.
func (g *Guard) Close() { g.conn.Close() }

// Reset removes the guard from the kernel.
func Reset() error { return nft.Remove(tableName) }

// Stale reports whether the kernel's table may need a [Guard.Converge].
func (g *Guard) Stale() bool { return g.conn.Stale() }

// Converge makes the kernel enforce exactly this, and reports whether it did not already.
func (g *Guard) Converge(policy Policy, bindings []Binding) (changed bool, err error) {
	g.mode = policy.Mode
	table := describe(policy)
	elements := map[string][]nft.Element{}
	for _, b := range bindings {
		b.each(g.mode, func(set nft.Set, e nft.Element) { elements[set.Name] = append(elements[set.Name], e) })
	}
	for i, set := range table.Sets {
		table.Sets[i].Elements = slices.Concat(set.Elements, elements[set.Name])
	}
	outcome, err := g.conn.Converge(table)
	return outcome.Changed, err
}

// Change moves one user from one binding to another in one step. After an error, call [Guard.Converge].
func (g *Guard) Change(old, next Binding) error {
	type member struct {
		set string
		nft.Element
	}
	balance := map[member]int{}
	old.each(g.mode, func(set nft.Set, e nft.Element) { balance[member{set.Name, e}]-- })
	next.each(g.mode, func(set nft.Set, e nft.Element) { balance[member{set.Name, e}]++ })
	var edits []nft.Edit
	old.each(g.mode, func(set nft.Set, e nft.Element) {
		if balance[member{set.Name, e}] < 0 {
			edits = append(edits, nft.Edit{Set: set, Remove: []nft.Element{e}})
		}
	})
	next.each(g.mode, func(set nft.Set, e nft.Element) {
		if balance[member{set.Name, e}] > 0 {
			edits = append(edits, nft.Edit{Set: set, Add: []nft.Element{e}})
		}
	})
	if len(edits) == 0 {
		return nil
	}
	return g.conn.Apply(edits...)
}

// each calls f with every set element that the binding stands for.
func (b Binding) each(mode Mode, f func(nft.Set, nft.Element)) {
	all := slices.Concat([]span.UIDs{span.One(b.UID)}, b.SubUIDs)
	for _, addr := range b.Addrs {
		sets, key := setsOf[nft.FamilyOf(addr)], nft.Addr(addr)
		f(sets.own, nft.Element{Key: nft.Concat(nft.Native(b.UID), key)})
		f(sets.held, nft.Element{Key: key})
		for _, uids := range b.SubUIDs {
			f(sets.sub, nft.Element{Key: nft.Concat(nft.Big(uids.First), key), Last: nft.Concat(nft.Big(uids.Last), key)})
		}
		for _, uids := range all {
			if mode == Rewrite {
				f(sets.address, nft.Element{Key: nft.Big(uids.First), Last: nft.Big(uids.Last), Value: key})
			}
		}
	}
	for _, uids := range all {
		if b.Borrowing {
			f(borrowers, uidElement(uids))
		}
	}
}

func uidElement(uids span.UIDs) nft.Element {
	return nft.Element{Key: nft.Big(uids.First), Last: nft.Big(uids.Last)}
}
