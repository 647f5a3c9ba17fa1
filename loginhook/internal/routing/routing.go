// Package routing makes a user's sockets pick the user's address.
//
// Each user has a routing table that mirrors the main one, with the user's
// address as every route's source, and the rule tree leads the user's UIDs to it.
package routing

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/multiip/multiip/internal/hostnet"
	"github.com/multiip/multiip/internal/span"
	"github.com/multiip/multiip/loginhook/internal/ruletree"
)

// Binding gives some UIDs an address in one family, or in both.
type Binding struct {
	UID uint32
	// SubUIDs overlap no other binding's UIDs.
	SubUIDs []span.UIDs
	Addrs   []netip.Addr
}

func (b Binding) leaves(table uint32) []ruletree.Leaf {
	leaves := []ruletree.Leaf{{UIDs: span.One(b.UID), Table: table}}
	for _, uids := range b.SubUIDs {
		leaves = append(leaves, ruletree.Leaf{UIDs: uids, Table: table})
	}
	return leaves
}

var families = []int{unix.AF_INET, unix.AF_INET6}

func familyOf(addr netip.Addr) int {
	if addr.Is4() {
		return unix.AF_INET
	}
	return unix.AF_INET6
}

// Router owns the agent's rules, routes and addresses. It is not safe for concurrent use.
type Router struct {
	handle    *netlink.Handle
	watch     *hostnet.Watch
	announcer *announcer
	bypass    []netip.Prefix

	// As of the last Converge, and kept up by Change.
	view      hostnet.View
	templates map[int][]netlink.Route
	trees     map[int]*ruletree.Tree
	tables    tables

	// deletions is how many of the events to come are our own.
	deletions int
	stale     bool
	// released has the addresses that Change has left for Converge to remove.
	released map[netip.Addr]bool
}

// Open returns a router by which the bypass prefixes are reached from the host's own address.
func Open(bypass []netip.Prefix) (*Router, error) {
	r := &Router{bypass: bypass, stale: true, announcer: newAnnouncer(), released: map[netip.Addr]bool{}}
	var err error
	if r.handle, err = netlink.NewHandle(unix.NETLINK_ROUTE); err != nil {
		return nil, err
	}
	if r.watch, err = hostnet.NewWatch(); err != nil {
		r.handle.Close()
		return nil, err
	}
	return r, nil
}

// Close leaves the kernel as it is.
func (r *Router) Close() {
	r.handle.Close()
	r.watch.Close()
	r.announcer.close()
}

// Reset removes everything that a router has put in the kernel.
func Reset() error {
	r, err := Open(nil)
	if err != nil {
		return err
	}
	defer r.Close()
	_, err = r.Converge(nil)
	return err
}

// View returns the host's own network as of the last [Router.Converge].
func (r *Router) View() hostnet.View { return r.view }

// Stale reports whether the kernel may differ from what the router last made it.
func (r *Router) Stale() bool {
	changed := r.watch.Poll(func(e hostnet.Event) {
		inBand := isOurTable(e.Table) || ruletree.First <= e.Priority && e.Priority <= ruletree.Last
		marked := e.Table != 0 && e.Protocol == hostnet.AgentProtocol || isOurPriority(e.Priority) && e.Protocol == ruleProtocol
		switch {
		case e.Deleted && (marked || e.Leased):
			r.deletions--
		case inBand && !marked:
			r.stale = true
		}
	})
	r.stale, r.deletions = r.stale || changed || r.deletions < 0, 0
	return r.stale
}

// Change moves one user from one binding to another, in time that hardly
// depends on the number of users. After an error, call [Router.Converge].
func (r *Router) Change(old, next Binding) (err error) {
	defer func() { r.stale = r.stale || err != nil }()
	kept := func(in Binding) func(netip.Addr) bool {
		return func(addr netip.Addr) bool {
			return slices.Contains(in.Addrs, addr) && slices.Equal(old.SubUIDs, next.SubUIDs)
		}
	}
	for _, addr := range slices.DeleteFunc(slices.Clone(old.Addrs), kept(next)) {
		if err := r.unbind(old, addr, slices.Contains(next.Addrs, addr)); err != nil {
			return err
		}
	}
	if len(next.Addrs) == 0 {
		r.tables.release(old.UID)
	}
	for _, addr := range slices.DeleteFunc(slices.Clone(next.Addrs), kept(old)) {
		if err := r.bind(next, addr, slices.Contains(old.Addrs, addr)); err != nil {
			return err
		}
	}
	return nil
}

// bind adds an address, or only the rules of one that is routed already.
func (r *Router) bind(b Binding, addr netip.Addr, routed bool) error {
	family, table := familyOf(addr), r.tables.of(b.UID)
	if !routed {
		if err := r.claim(addr); err != nil {
			return err
		}
		for _, template := range r.templates[family] {
			if err := r.addRoute(instance(template, table, addr)); err != nil {
				return err
			}
		}
	}
	for _, leaf := range b.leaves(table) {
		if err := r.apply(family, r.trees[family].Add(leaf)); err != nil {
			return err
		}
	}
	return nil
}

func (r *Router) unbind(b Binding, addr netip.Addr, keepRoutes bool) error {
	family, table := familyOf(addr), r.tables.of(b.UID)
	for _, leaf := range b.leaves(table) {
		if err := r.apply(family, r.trees[family].Remove(leaf)); err != nil {
			return err
		}
	}
	if keepRoutes {
		return nil
	}
	for _, template := range r.templates[family] {
		if err := r.deleteRoute(instance(template, table, addr)); err != nil {
			return err
		}
	}
	// With no route, the address may be on any link, and Converge must look for it.
	link := r.linkFor(addr)
	if addr.Is6() && link == loopback {
		r.stale, r.released[addr] = true, true
		return nil
	}
	return r.disclaim(addr, link)
}

// Converge makes the kernel hold exactly these bindings, and returns how many
// changes that took, beyond finishing a [Router.Change]. It goes on past an
// error, so that one route that cannot be copied holds up no other.
func (r *Router) Converge(bindings []Binding) (changes int, err error) {
	r.Stale()
	r.stale = true
	var have inventory
	if err := hostnet.Retry(func() (err error) {
		have, err = r.read(bindings)
		return err
	}); err != nil {
		return 0, err
	}
	var w work
	holders := map[netip.Addr]bool{}
	for _, b := range bindings {
		for _, addr := range b.Addrs {
			holders[addr] = true
			r.convergeAddress(&w, have, addr)
			r.convergeTable(&w, have, r.tables.of(b.UID), addr)
		}
	}
	for _, family := range families {
		r.convergeRules(&w, have, family, bindings)
	}
	for _, route := range have.surplus {
		w.did(r.deleteRoute(route))
	}
	for _, addr := range slices.Collect(maps.Keys(have.claims)) {
		if holders[addr] {
			continue
		}
		if err := r.disclaim(addr, have.links[addr]); err != nil || !r.released[addr] {
			w.did(err)
		}
	}
	clear(r.released)
	r.tables.keepOnly(bindings)
	r.stale = w.failed > 0
	return w.changes, w.err()
}

// work counts the changes of one Converge.
type work struct {
	changes, failed int
	first           error
}

func (w *work) did(err error) {
	if w.changes++; err != nil {
		if w.failed++; w.first == nil {
			w.first = err
		}
	}
}

func (w *work) err() error {
	if w.failed > 1 {
		return fmt.Errorf("%w (and %d more)", w.first, w.failed-1)
	}
	return w.first
}

// deleted counts a deletion of ours. What is gone already is no error.
func (r *Router) deleted(err error) error {
	switch {
	case err == nil:
		r.deletions++
	case errors.Is(err, unix.ESRCH), errors.Is(err, unix.ENOENT), errors.Is(err, unix.EADDRNOTAVAIL), errors.Is(err, unix.ENODEV):
		return nil
	}
	return err
}
