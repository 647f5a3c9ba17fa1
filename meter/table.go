package meter

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/google/nftables"

	"github.com/multiip/multiip/internal/iprange"
	"github.com/multiip/multiip/internal/nft"
)

const tableName = "multiip_meter"

// The chains sit after every filter, so that dropped packets are not counted:
// just before source NAT on the way out, and after it is undone on the way in.
const (
	postroutingPriority = 99
	inputPriority       = 300
)

// setSize bounds a set of counters. The kernel takes the low 16 bits as the size to start with.
const setSize = 1<<20 + 4096

// Scope says what a meter counts: the packets of the pools' addresses that cross an uplink.
type Scope struct {
	Uplinks []int
	Pools   []iprange.Range
	// Held lists the IPv6 addresses that are leased. An IPv6 pool is too large
	// to give a counter to every address that a scan tries.
	Held []netip.Addr
}

// counters names one set of counters.
type counters struct {
	generation, class string
	family            *nft.Family
	in                bool
}

func (c counters) name() string {
	return fmt.Sprintf("%s%s_%s_%s", direction(c.in), c.family.Suffix, c.generation, c.class)
}

func direction(in bool) string {
	if in {
		return "in"
	}
	return "out"
}

// ends returns the fields of the pool's end of a packet, and of the remote end.
func ends(f *nft.Family, in bool) (own, remote, remotePort nft.Field) {
	if in {
		return f.Destination, f.Source, nft.SourcePort
	}
	return f.Source, f.Destination, nft.DestinationPort
}

// Two keys are no pool's addresses. The seal is put in a set when it is made,
// so a set without it has been flushed or replaced. Strays are the packets that
// could not have a counter of their own.
func seal(f *nft.Family) string   { return strings.Repeat("\xff", addrLen(f)) }
func strays(f *nft.Family) string { return strings.Repeat("\x00", addrLen(f)) }

func addrLen(f *nft.Family) int {
	if f == nft.IPv4 {
		return 4
	}
	return 16
}

func (c counters) set(fresh bool) nft.Set {
	own, _, _ := ends(c.family, c.in)
	set := nft.Set{Name: c.name(), Key: []nft.Field{own}, Dynamic: true, Counter: true, Size: setSize}
	if fresh {
		set.Elements = []nft.Element{{Key: seal(c.family)}, {Key: strays(c.family)}}
	}
	return set
}

var heldSet = nft.Set{Name: "held6", Key: []nft.Field{nft.IPv6.Destination}}

func heldElements(addrs []netip.Addr) []nft.Element {
	elements := make([]nft.Element, len(addrs))
	for i, addr := range addrs {
		elements[i].Key = nft.Addr(addr)
	}
	return elements
}

// builder describes the table. Rules count into the last generation; the sets
// of earlier ones stay until they have been read.
type builder struct {
	nft.Table
	scope   Scope
	rules   RuleSet
	current *generation
	senders nft.Set
}

func describe(scope Scope, rules RuleSet, generations []*generation) nft.Table {
	b := builder{scope: scope, rules: rules, current: generations[len(generations)-1]}
	for _, g := range generations {
		for _, c := range g.counters() {
			b.Sets = append(b.Sets, c.set(g.Fresh))
		}
	}
	held := heldSet
	held.Elements = heldElements(scope.Held)
	b.senders = nft.Set{Name: "senders6_" + b.current.Tag, Key: []nft.Field{nft.IPv6.Source}, Dynamic: true, Size: setSize}
	b.Sets = append(b.Sets, held, b.senders)

	var out, in []nft.Rule
	for _, f := range nft.Families {
		pools := nft.Set{Name: "pools" + f.Suffix, Key: []nft.Field{f.Source}, Interval: true, Elements: f.Ranges(scope.Pools)}
		b.Sets = append(b.Sets, pools)
		if len(pools.Elements) > 0 {
			out, in = append(out, b.enter(f, pools, false)...), append(in, b.enter(f, pools, true)...)
		}
	}
	idle := nft.Accept // a table needs a rule to show that it is whole
	b.Chains = append(b.Chains,
		nft.Chain{Name: "postrouting", Hook: nftables.ChainHookPostrouting, Priority: postroutingPriority, Rules: slices.Concat(out, in, []nft.Rule{idle})},
		nft.Chain{Name: "input", Hook: nftables.ChainHookInput, Priority: inputPriority, Rules: in},
	)
	return b.Table
}

// enter returns the rules that send one direction's packets to be sorted.
func (b *builder) enter(f *nft.Family, pools nft.Set, in bool) []nft.Rule {
	own, _, _ := ends(f, in)
	link := nft.OutInterface
	if in {
		link = nft.InInterface
	}
	chain := b.sort(f, in)
	var rules []nft.Rule
	for _, uplink := range b.scope.Uplinks {
		crosses := nft.All(link.Is(nft.Native(uint32(uplink))), f.Packets, pools.Covers(own))
		if len(b.rules) == 0 && f == nft.IPv4 { // with nothing to sort, a known address needs no other chain
			rules = append(rules, nft.All(crosses, counters{b.current.Tag, DefaultClass, f, in}.set(false).Has(), nft.Accept))
		}
		rules = append(rules, nft.All(crosses, nft.Goto(chain)))
	}
	return rules
}

// sort adds the chain that picks a packet's class, and returns its name.
func (b *builder) sort(f *nft.Family, in bool) string {
	var rules []nft.Rule
	if f == nft.IPv6 { // neighbour discovery is the link's traffic, not the user's
		rules = append(rules, nft.All(nft.NeighbourDiscovery, nft.Accept))
	}
	for i, class := range b.rules {
		for _, match := range b.matches(i, class, f, in) {
			rules = append(rules, nft.All(match, nft.Goto(counters{"count", class.Name, f, in}.name())))
		}
	}
	for _, class := range b.rules.names() {
		counting := b.count(counters{b.current.Tag, class, f, in})
		if class == DefaultClass {
			rules = append(rules, counting...)
		}
		if slices.ContainsFunc(b.rules, func(c Class) bool { return c.Name == class }) {
			b.Chains = append(b.Chains, nft.Chain{Name: counters{"count", class, f, in}.name(), Rules: counting})
		}
	}
	name := direction(in) + f.Suffix
	b.Chains = append(b.Chains, nft.Chain{Name: name, Rules: rules})
	return name
}

// matches returns the alternatives by which a packet is of a class.
func (b *builder) matches(index int, class Class, f *nft.Family, in bool) []nft.Rule {
	_, remote, remotePort := ends(f, in)
	common := f.Packets
	if len(class.Prefixes) > 0 {
		set := b.intervals(fmt.Sprintf("class%d_prefixes%s", index, f.Suffix), remote, f.Ranges(iprange.OfAll(class.Prefixes)))
		common = nft.All(common, set.Has())
	}
	var ports nft.Rule
	if len(class.Ports) > 0 {
		ports = b.intervals(fmt.Sprintf("class%d_ports", index), remotePort, nft.Ports(class.Ports)).Has()
	}
	matches := either([]nft.Rule{common}, class.DSCP, f.DSCP)
	return either(matches, class.protocols(), func(p byte) nft.Rule { return nft.All(nft.Protocol(p), ports) })
}

// either multiplies rules by a list of alternatives, if there are any.
func either(rules []nft.Rule, values []uint8, match func(byte) nft.Rule) []nft.Rule {
	if len(values) == 0 {
		return rules
	}
	var product []nft.Rule
	for _, rule := range rules {
		for _, value := range values {
			product = append(product, nft.All(rule, match(value)))
		}
	}
	return product
}

// intervals adds a set unless the other direction has.
func (b *builder) intervals(name string, key nft.Field, elements []nft.Element) nft.Set {
	set := nft.Set{Name: name, Key: []nft.Field{key}, Interval: true, Elements: elements}
	if !slices.ContainsFunc(b.Sets, func(s nft.Set) bool { return s.Name == name }) {
		b.Sets = append(b.Sets, set)
	}
	return set
}

// count returns the rules that add a packet to exactly one counter.
func (b *builder) count(c counters) []nft.Rule {
	set, f := c.set(false), c.family
	ways := []nft.Rule{set.Has()}
	switch {
	case f == nft.IPv4:
		ways = append(ways, set.Update())
	case c.in:
		ways = append(ways, nft.All(heldSet.Has(), set.Update()), nft.All(b.senders.By(f.Destination).Has(), set.Update()))
	default:
		ways = append(ways, nft.All(b.senders.Update(), set.Update()))
	}
	ways = append(ways, set.By(set.Key[0].Masked(strays(f))).Update())
	for i, way := range ways {
		ways[i] = nft.All(f.Packets, way, nft.Accept)
	}
	return ways
}
