package routing

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/multiip/multiip/internal/hostnet"
)

// routeKey is what the kernel replaces a route by.
type routeKey struct {
	dst         netip.Prefix
	tos, metric int
}

func keyOf(route netlink.Route) routeKey {
	return routeKey{hostnet.Prefix(route.Dst), route.Tos, route.Priority}
}

func indexTemplates(templates map[int][]netlink.Route) map[routeKey]int {
	index := map[routeKey]int{}
	for _, routes := range templates {
		for i, route := range routes {
			index[keyOf(route)] = i
		}
	}
	return index
}

var linkLocal = netip.MustParsePrefix("fe80::/10")

// templatesOf returns, by family, the routes that a user's table should have.
func templatesOf(main []netlink.Route) map[int][]netlink.Route {
	// A user's address is no source for a link-local destination, so those go on to the main table.
	templates := map[int][]netlink.Route{
		unix.AF_INET6: {{Family: unix.AF_INET6, Dst: hostnet.IPNet(linkLocal), Type: unix.RTN_THROW, Priority: 1}},
	}
	seen := map[routeKey]bool{}
	for _, route := range main {
		key := keyOf(route)
		if seen[key] || route.Flags&unix.RTNH_F_DEAD != 0 || linkLocal.Contains(key.dst.Addr()) {
			continue
		}
		seen[key] = true
		templates[route.Family] = append(templates[route.Family], portable(route))
	}
	for _, routes := range templates { // a router must be reachable before a route through it is added
		slices.SortStableFunc(routes, func(a, b netlink.Route) int {
			return cmp.Compare(len(a.Gw)+len(a.MultiPath), len(b.Gw)+len(b.MultiPath))
		})
	}
	return templates
}

// portable drops what a dump shows but the kernel does not take back.
func portable(route netlink.Route) netlink.Route {
	route.Flags &= unix.RTNH_F_ONLINK
	var hops []*netlink.NexthopInfo
	for _, hop := range route.MultiPath {
		if hop.Flags&unix.RTNH_F_DEAD == 0 {
			kept := *hop
			kept.Flags &= unix.RTNH_F_ONLINK
			hops = append(hops, &kept)
		}
	}
	route.MultiPath = hops
	if len(hops) == 1 { // as the kernel will show it
		route.LinkIndex, route.Gw, route.Via, route.Encap, route.Flags, route.MultiPath = hops[0].LinkIndex, hops[0].Gw, hops[0].Via, hops[0].Encap, hops[0].Flags, nil
	}
	if route.Type != unix.RTN_UNICAST && route.Family == unix.AF_INET6 {
		route.LinkIndex = 0
	}
	return route
}

// instance returns a user's copy of a template.
func instance(template netlink.Route, table uint32, source netip.Addr) netlink.Route {
	template.Table, template.Protocol, template.Src = int(table), hostnet.AgentProtocol, nil
	if template.Type == unix.RTN_UNICAST {
		template.Src = source.AsSlice()
	}
	return template
}

func same(have, want netlink.Route) bool {
	return portable(have).Equal(want) && have.MTU == want.MTU && have.AdvMSS == want.AdvMSS && have.InitCwnd == want.InitCwnd
}

func (r *Router) addRoute(route netlink.Route) error {
	if err := r.handle.RouteReplace(&route); err != nil {
		return fmt.Errorf("add a route to %s: %w", route.Dst, err)
	}
	return nil
}

func (r *Router) deleteRoute(route netlink.Route) error {
	route = portable(route)
	if err := r.deleted(r.handle.RouteDel(&route)); err != nil {
		return fmt.Errorf("delete a route to %s: %w", route.Dst, err)
	}
	return nil
}
