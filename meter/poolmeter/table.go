package poolmeter

import (
	"net/netip"
	"slices"

	"github.com/google/nftables"

	"github.com/multiip/multiip/internal/nft"
	"github.com/multiip/multiip/meter"
	"github.com/multiip/multiip/meter/internal/counter"
)

// The chains sit after every filter, so that dropped packets are not counted:
// just before source NAT on the way out, and after it is undone on the way in.
const (
	postroutingPriority = 99
	inputPriority       = 300
)

// counters describes a set. Besides its seal it starts with the unspecified
// address, for the packets that could not have a counter of their own.
func counters(s counter.Set, fresh bool) nft.Set {
	own := s.Family.Ends(s.In).Own
	set := s.By(fresh, own)
	if fresh {
		set.Elements = append(set.Elements, nft.Element{Key: nft.Filled(0, own)})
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

type builder struct {
	counter.Sorter
	scope   Scope
	senders nft.Set
}

func describe(scope Scope, rules meter.RuleSet, generations []*counter.Generation) nft.Table {
	b := &builder{scope: scope}
	b.Sorter = counter.Sorter{Rules: rules, Count: b.count, Current: generations[len(generations)-1]}
	for _, g := range generations {
		for _, set := range g.Sets() {
			b.Sets = append(b.Sets, counters(set, g.Fresh))
		}
	}
	held := heldSet
	held.Elements = heldElements(scope.Held)
	b.senders = nft.Set{Name: "senders6_" + b.Current.Tag, Key: []nft.Field{nft.IPv6.Source}, Dynamic: true, Size: counter.SetSize}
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
	own := f.Ends(in).Own
	link := nft.OutInterface
	if in {
		link = nft.InInterface
	}
	chain := b.Sort(f, in)
	var rules []nft.Rule
	for _, uplink := range b.scope.Uplinks {
		crosses := nft.All(link.Is(nft.Native(uint32(uplink))), f.Packets, pools.Covers(own))
		if len(b.Rules) == 0 && f == nft.IPv4 { // with nothing to sort, a known address needs no other chain
			rules = append(rules, nft.All(crosses, counters(b.Current.Set(meter.DefaultClass, f, in), false).Has(), nft.Accept))
		}
		rules = append(rules, nft.All(crosses, nft.Goto(chain)))
	}
	return rules
}

// count returns the rules that add a packet to exactly one counter.
func (b *builder) count(c counter.Set) []nft.Rule {
	set, f := counters(c, false), c.Family
	ways := []nft.Rule{set.Has()}
	switch {
	case f == nft.IPv4:
		ways = append(ways, set.Update())
	case c.In:
		ways = append(ways, nft.All(heldSet.Has(), set.Update()), nft.All(b.senders.By(f.Destination).Has(), set.Update()))
	default:
		ways = append(ways, nft.All(b.senders.Update(), set.Update()))
	}
	ways = append(ways, set.By(set.Key[0].Masked(nft.Filled(0, set.Key[0]))).Update())
	for i, way := range ways {
		ways[i] = nft.All(f.Packets, way, nft.Accept)
	}
	return ways
}
