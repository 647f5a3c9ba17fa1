package routing

import (
	"fmt"
	"math"
	"net/netip"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/multiip/multiip/internal/hostnet"
)

const loopback = 1

// claimOf returns the local route of a leased address. It is all that IPv4
// needs to send from the address and to answer ARP for it. On lo, it outlives
// the flap of any link. For IPv6 it marks the assigned address as ours.
func claimOf(addr netip.Addr) netlink.Route {
	return netlink.Route{
		Dst: hostnet.IPNet(hostnet.Host(addr)), LinkIndex: loopback, Table: unix.RT_TABLE_LOCAL,
		Type: unix.RTN_LOCAL, Scope: netlink.SCOPE_HOST, Protocol: hostnet.AgentProtocol, Priority: 1024,
	}
}

// assignmentOf is deprecated from the start, so that only a route that names it picks it as a source.
func assignmentOf(addr netip.Addr) *netlink.Addr {
	return &netlink.Addr{
		IPNet: hostnet.IPNet(hostnet.Host(addr)), Flags: unix.IFA_F_NODAD | unix.IFA_F_NOPREFIXROUTE,
		PreferedLft: 0, ValidLft: math.MaxUint32,
	}
}

// linkFor returns the link on which neighbours look for an address: that of its
// subnet or of the default route. While there is neither, it is lo.
func (r *Router) linkFor(addr netip.Addr) int {
	if route, found := r.view.RouteTo(addr); found {
		return hostnet.Links(route)[0]
	}
	return loopback
}

func device(index int) netlink.Link {
	return &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: index}}
}

func (r *Router) claim(addr netip.Addr) error {
	if err := r.addRoute(claimOf(addr)); err != nil {
		return err
	}
	link := r.linkFor(addr)
	if addr.Is6() {
		if err := r.handle.AddrReplace(device(link), assignmentOf(addr)); err != nil {
			return fmt.Errorf("add address %s: %w", addr, err)
		}
	}
	r.announcer.announce(addr, link)
	return nil
}

func (r *Router) disclaim(addr netip.Addr, link int) error {
	r.announcer.cancel(addr)
	if err := r.unassign(addr, link); err != nil {
		return err
	}
	return r.deleteRoute(claimOf(addr))
}

func (r *Router) unassign(addr netip.Addr, link int) error {
	if addr.Is4() || link == 0 {
		return nil
	}
	if err := r.deleted(r.handle.AddrDel(device(link), assignmentOf(addr))); err != nil {
		return fmt.Errorf("delete address %s: %w", addr, err)
	}
	return nil
}

func (r *Router) convergeAddress(w *work, have inventory, addr netip.Addr) {
	// An address stays where it is while there is no route: moving thousands takes the kernel minutes.
	link := r.linkFor(addr)
	misplaced := addr.Is6() && have.links[addr] != link && (have.links[addr] == 0 || link != loopback)
	if !have.claims[addr] || misplaced {
		w.did(r.claim(addr))
	}
	// Only now, or the kernel would strip the address from the routes that have it as their source.
	if misplaced && have.links[addr] != 0 {
		w.did(r.unassign(addr, have.links[addr]))
	}
}

// Reannounce repeats the announcements made since the last call, in case one was lost.
func (r *Router) Reannounce() { r.announcer.repeat() }
