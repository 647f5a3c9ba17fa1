// Package hostnet reads the machine's own routes and addresses, apart from
// those that multiip added, and notices when they change.
package hostnet

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/multiip/multiip/internal/iprange"
)

// The protocol numbers that mark multiip's routes.
const (
	AgentProtocol   = 77
	GatewayProtocol = 78
)

// View is the machine's network at one time.
type View struct {
	// Routes is the main table, without the gateway's routes.
	Routes []netlink.Route
	// Addrs are the machine's own, and Leased those that the agent added for users.
	Addrs, Leased []netlink.Addr
}

// Read returns the view. If the kernel interrupts a dump, it fails with an error
// that matches [netlink.ErrDumpInterrupted].
func Read(h *netlink.Handle) (View, error) {
	var view View
	// Addresses first: a leased one has its route from before it is added until after it is removed.
	addrs, err := h.AddrList(nil, netlink.FAMILY_ALL)
	if err != nil {
		return view, fmt.Errorf("list addresses: %w", err)
	}
	leased := map[netip.Addr]bool{}
	err = EachRoute(h, func(route netlink.Route) {
		if IsClaim(route) {
			leased[Addr(route.Dst.IP)] = true
		} else if route.Table == unix.RT_TABLE_MAIN && route.Protocol != GatewayProtocol {
			view.Routes = append(view.Routes, route)
		}
	})
	for _, addr := range addrs {
		if ip := Addr(addr.IP); ip.Is6() && leased[ip] {
			view.Leased = append(view.Leased, addr)
		} else {
			view.Addrs = append(view.Addrs, addr)
		}
	}
	return view, err
}

// EachRoute calls each with every route of every table.
func EachRoute(h *netlink.Handle, each func(netlink.Route)) error {
	for _, family := range []int{unix.AF_INET, unix.AF_INET6} {
		// A filter on no table in particular is the library's way to ask for all.
		err := h.RouteListFilteredIter(family, &netlink.Route{}, netlink.RT_FILTER_TABLE, func(route netlink.Route) bool {
			each(route)
			return true
		})
		if err != nil {
			return fmt.Errorf("list routes: %w", err)
		}
	}
	return nil
}

// Current returns the view, reading again if a change comes between.
func Current() (view View, err error) {
	err = Retry(func() error {
		view, err = Read(&netlink.Handle{})
		return err
	})
	return view, err
}

// Retry calls read until none of its dumps is interrupted, within reason.
func Retry(read func() error) (err error) {
	for range 10 {
		if err = read(); !errors.Is(err, netlink.ErrDumpInterrupted) {
			break
		}
	}
	return err
}

// IsClaim reports whether route is the one by which the agent makes a leased address local.
func IsClaim(route netlink.Route) bool {
	return route.Table == unix.RT_TABLE_LOCAL && route.Protocol == AgentProtocol
}

// Reserved returns, sorted, the addresses that must never be leased: the
// machine's own, its routers', and its subnets' network and broadcast addresses.
func (v View) Reserved() []netip.Addr {
	var addrs []netip.Addr
	for _, addr := range v.Addrs {
		subnet := Prefix(addr.IPNet)
		addrs = append(addrs, subnet.Addr(), Addr(addr.Broadcast))
		all, hosts := iprange.Of(subnet), iprange.Hosts(subnet)
		for _, edge := range []netip.Addr{all.First, all.Last} {
			if !hosts.Contains(edge) {
				addrs = append(addrs, edge)
			}
		}
		if addr.Peer != nil {
			addrs = append(addrs, Addr(addr.Peer.IP))
		}
	}
	for _, route := range v.Routes {
		addrs = append(addrs, Addr(route.Gw))
		for _, hop := range route.MultiPath {
			addrs = append(addrs, Addr(hop.Gw))
		}
	}
	addrs = slices.DeleteFunc(addrs, func(addr netip.Addr) bool { return !addr.IsGlobalUnicast() })
	slices.SortFunc(addrs, netip.Addr.Compare)
	return slices.Compact(addrs)
}

// Others returns the addresses of prefixes that are not the machine's own.
func (v View) Others(prefixes []netip.Prefix) []iprange.Range {
	var own []iprange.Range
	for _, addr := range v.Addrs {
		own = append(own, iprange.One(Addr(addr.IP)))
	}
	return iprange.Subtract(iprange.OfAll(prefixes), own)
}

// Uplinks returns the indexes of the interfaces that have a default route, sorted.
func (v View) Uplinks() []int {
	var links []int
	for _, route := range v.Routes {
		if route.Type == unix.RTN_UNICAST && Prefix(route.Dst).Bits() == 0 {
			links = append(links, Links(route)...)
		}
	}
	slices.Sort(links)
	return slices.Compact(links)
}

// RouteTo returns the main table's best unicast route to addr.
func (v View) RouteTo(addr netip.Addr) (best netlink.Route, found bool) {
	for _, route := range v.Routes { // within a prefix, they come by rising metric
		if dst := Prefix(route.Dst); route.Type == unix.RTN_UNICAST && dst.Contains(addr) && (!found || dst.Bits() > Prefix(best.Dst).Bits()) {
			best, found = route, true
		}
	}
	return best, found
}

// Links returns the indexes of a route's interfaces.
func Links(route netlink.Route) []int {
	if len(route.MultiPath) == 0 {
		return []int{route.LinkIndex}
	}
	var links []int
	for _, hop := range route.MultiPath {
		links = append(links, hop.LinkIndex)
	}
	return links
}

// Addr converts from the form of package net. Nil gives the zero address.
func Addr(ip net.IP) netip.Addr {
	addr, _ := netip.AddrFromSlice(ip)
	return addr.Unmap()
}

// Prefix converts from the form of package net, and keeps host bits.
func Prefix(n *net.IPNet) netip.Prefix {
	if n == nil {
		return netip.Prefix{}
	}
	bits, _ := n.Mask.Size()
	return netip.PrefixFrom(Addr(n.IP), bits)
}

// IPNet converts to the form of package net.
func IPNet(prefix netip.Prefix) *net.IPNet {
	return &net.IPNet{IP: prefix.Addr().AsSlice(), Mask: net.CIDRMask(prefix.Bits(), prefix.Addr().BitLen())}
}

// Host returns the prefix of addr alone.
func Host(addr netip.Addr) netip.Prefix { return netip.PrefixFrom(addr, addr.BitLen()) }
