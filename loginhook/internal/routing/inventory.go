package routing

import (
	"net/netip"

	"github.com/vishvananda/netlink"

	"github.com/multiip/multiip/internal/hostnet"
)

// inventory is what the kernel has of ours. It keeps no more of a route that is
// right than the fact, since there is one for each user and route.
type inventory struct {
	rules map[int]ruleSet
	// claims are the addresses that have their local route, and links says where
	// those of IPv6 are assigned.
	claims map[netip.Addr]bool
	links  map[netip.Addr]int
	// right has the routes that are as they should be, and surplus those that should go.
	right   map[routeID]bool
	surplus []netlink.Route
}

// routeID is a user's copy of a template.
type routeID struct {
	table    uint32
	family   uint8
	template int32
}

type tableID struct {
	table  uint32
	family int
}

// read takes stock, and settles which table each binding has.
func (r *Router) read(bindings []Binding) (inventory, error) {
	have := inventory{rules: map[int]ruleSet{}, claims: map[netip.Addr]bool{}, links: map[netip.Addr]int{}, right: map[routeID]bool{}}
	for _, family := range families {
		rules, err := r.readRules(family)
		if err != nil {
			return have, err
		}
		have.rules[family] = rules
		for _, rule := range rules.tree {
			if isOurTable(rule.Table) && rule.UIDs.First == rule.UIDs.Last {
				r.tables.assign(rule.UIDs.First, rule.Table)
			}
		}
	}
	sources := map[tableID]netip.Addr{}
	for _, b := range bindings {
		for _, addr := range b.Addrs {
			sources[tableID{r.tables.of(b.UID), familyOf(addr)}] = addr
		}
	}
	// Users' routes come before the main table in a dump, so it takes a second one to judge them.
	var err error
	if r.view, err = hostnet.Read(r.handle); err != nil {
		return have, err
	}
	r.templates = templatesOf(r.view.Routes)
	for _, addr := range r.view.Leased {
		have.links[hostnet.Addr(addr.IP)] = addr.LinkIndex
	}
	index := indexTemplates(r.templates)
	err = hostnet.EachRoute(r.handle, func(route netlink.Route) {
		if hostnet.IsClaim(route) {
			have.claims[hostnet.Addr(route.Dst.IP)] = true
		} else if table := uint32(route.Table); isOurTable(table) {
			r.judge(&have, route, sources[tableID{table, route.Family}], index)
		}
	})
	if err == nil {
		err = r.announcer.learnLinks(r.handle)
	}
	return have, err
}

func (r *Router) judge(have *inventory, route netlink.Route, source netip.Addr, index map[routeKey]int) {
	i, wanted := index[keyOf(route)]
	if !wanted || !source.IsValid() {
		have.surplus = append(have.surplus, route)
		return
	}
	id := routeID{uint32(route.Table), uint8(route.Family), int32(i)}
	want := instance(r.templates[route.Family][i], id.table, source)
	switch {
	case same(route, want):
		have.right[id] = true
	case have.right[id]: // appended behind the right one
		have.surplus = append(have.surplus, route)
	}
}

func (r *Router) convergeTable(w *work, have inventory, table uint32, addr netip.Addr) {
	family := familyOf(addr)
	for i, template := range r.templates[family] {
		if !have.right[routeID{table, uint8(family), int32(i)}] {
			w.did(r.addRoute(instance(template, table, addr)))
		}
	}
}
