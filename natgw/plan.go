package natgw

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/multiip/multiip/internal/hostnet"
	"github.com/multiip/multiip/internal/iprange"
	"github.com/multiip/multiip/ipam"
	"github.com/multiip/multiip/natgw/portblock"
)

// findUplinks returns the indexes of the named interfaces, or of those with a default route.
func findUplinks(names []string, view hostnet.View) ([]int, error) {
	if len(names) == 0 {
		if links := view.Uplinks(); len(links) > 0 {
			return links, nil
		}
		return nil, errors.New("there is no default route: add one, or set uplink in [gateway]")
	}
	var links []int
	var missing error
	for _, name := range names {
		if link, err := net.InterfaceByName(name); err == nil {
			links = append(links, link.Index)
		} else {
			missing = fmt.Errorf("there is no interface %q: correct uplink in [gateway]", name)
		}
	}
	return links, missing
}

// planTranslation decides how to translate, from the config, the map and the machine.
func planTranslation(cfg Config, pools []ipam.Pool, view hostnet.View, uplinks []int) translation {
	t := translation{uplinks: uplinks, masquerade: len(cfg.Public) == 0, maxConnections: cfg.MaxConnections}
	t.layout = portblock.Layout{Meter: cfg.Name, Ports: cfg.Ports, Size: cfg.PortBlock, Public: iprange.Merge(cfg.Public)}
	// Oldest first, so that a new pool moves no block.
	for _, pool := range slices.SortedFunc(slices.Values(pools), func(a, b ipam.Pool) int { return a.Created.Compare(b.Created) }) {
		if !pool.NAT {
			continue
		}
		t.private = append(t.private, view.Others([]netip.Prefix{pool.Prefix})...)
		if cfg.PortBlock > 0 && pool.Prefix.Addr().Is4() {
			t.layout.Inside = append(t.layout.Inside, iprange.Hosts(pool.Prefix))
		}
	}
	for _, addr := range view.Addrs {
		ip := hostnet.Addr(addr.IP)
		if !slices.Contains(uplinks, addr.LinkIndex) || !ip.IsGlobalUnicast() || addr.Flags&unix.IFA_F_SECONDARY != 0 {
			continue
		}
		// Blocks are cut from one address, as masquerading would use one.
		if ip.Is6() || t.masquerade && (cfg.PortBlock == 0 || len(t.public4()) == 0) {
			t.layout.Public = append(t.layout.Public, iprange.One(ip))
		}
	}
	return t
}

// planForwards gives each forward the address of its user's newest translated lease.
func planForwards(forwards []Forward, leases []ipam.Lease, private []iprange.Range) []forwarding {
	var active []forwarding
	for _, fw := range forwards {
		var newest ipam.Lease
		for _, lease := range leases {
			if fw.serves(lease) && lease.Start.After(newest.Start) && inAny(private, lease.Address) {
				newest = lease
			}
		}
		if newest.Address.IsValid() {
			active = append(active, forwarding{fw, newest.Address})
		}
	}
	return active
}

func (fw Forward) serves(lease ipam.Lease) bool {
	return lease.User == fw.User && lease.Address.Is4() && (fw.Host == "" || fw.Host == lease.Host)
}

func inAny(ranges []iprange.Range, addr netip.Addr) bool {
	return slices.ContainsFunc(ranges, func(r iprange.Range) bool { return r.Contains(addr) })
}

func prefixesOf(pools []ipam.Pool) []netip.Prefix {
	prefixes := make([]netip.Prefix, len(pools))
	for i, pool := range pools {
		prefixes[i] = pool.Prefix
	}
	return prefixes
}

// routeMetric lets any route of the admin's to the same prefix win.
const routeMetric = 4096

// planRoutes returns a route on the inside link for each pool that the machine
// would otherwise send back out by its default route.
func planRoutes(inside int, pools []netip.Prefix, view hostnet.View) []netlink.Route {
	var routes []netlink.Route
	for _, pool := range pools {
		if inside != 0 && !routed(pool, view) {
			routes = append(routes, netlink.Route{
				Dst: hostnet.IPNet(pool), LinkIndex: inside, Scope: netlink.SCOPE_LINK,
				Protocol: hostnet.GatewayProtocol, Priority: routeMetric,
			})
		}
	}
	return routes
}

func routed(pool netip.Prefix, view hostnet.View) bool {
	return slices.ContainsFunc(view.Routes, func(route netlink.Route) bool {
		dst := hostnet.Prefix(route.Dst)
		return dst.Bits() > 0 && dst.Overlaps(pool)
	})
}

// findInside returns the index of the interface that leads to the login hosts,
// or 0. Unless it is named, it is the only one with an address besides the uplinks.
func findInside(cfg Config, view hostnet.View, uplinks []int) (int, error) {
	if cfg.Inside != "" {
		link, err := net.InterfaceByName(cfg.Inside)
		if err != nil {
			return 0, fmt.Errorf("there is no interface %q: correct inside in [gateway]", cfg.Inside)
		}
		return link.Index, nil
	}
	others := map[int]bool{}
	only := 0
	for _, addr := range view.Addrs {
		if addr.LinkIndex != 1 && hostnet.Addr(addr.IP).IsGlobalUnicast() && !slices.Contains(uplinks, addr.LinkIndex) {
			others[addr.LinkIndex], only = true, addr.LinkIndex
		}
	}
	if cfg.OnLoginHost || len(others) != 1 {
		return 0, nil
	}
	return only, nil
}

// setRoutes makes want the gateway's only routes.
func setRoutes(want []netlink.Route) error {
	have, err := netlink.RouteListFiltered(netlink.FAMILY_ALL, &netlink.Route{Protocol: hostnet.GatewayProtocol}, netlink.RT_FILTER_PROTOCOL)
	alike := func(a netlink.Route) func(netlink.Route) bool {
		return func(b netlink.Route) bool {
			return hostnet.Prefix(a.Dst) == hostnet.Prefix(b.Dst) && a.LinkIndex == b.LinkIndex
		}
	}
	for _, route := range have {
		if !slices.ContainsFunc(want, alike(route)) {
			route.Flags = 0
			err = errors.Join(err, netlink.RouteDel(&route))
		}
	}
	for _, route := range want {
		if !slices.ContainsFunc(have, alike(route)) {
			err = errors.Join(err, netlink.RouteReplace(&route))
		}
	}
	if err != nil {
		return fmt.Errorf("route the pools to the inside link: %w", err)
	}
	return nil
}
