package antispoof

import (
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"github.com/multiip/multiip/internal/iprange"
	"github.com/multiip/multiip/internal/nft"
)

// perFamily returns the rules that build gives for each family, each for that family's packets only.
func perFamily(build func(f *nft.Family, sets familySets) []nft.Rule) []nft.Rule {
	var rules []nft.Rule
	for _, f := range nft.Families {
		for _, rule := range build(f, setsOf[f]) {
			rules = append(rules, nft.All(f.Packets, rule))
		}
	}
	return rules
}

// when is perFamily for one rule.
func when(match func(f *nft.Family, sets familySets) nft.Rule, verdict nft.Rule) []nft.Rule {
	return perFamily(func(f *nft.Family, sets familySets) []nft.Rule { return rules(nft.All(match(f, sets), verdict)) })
}

func rules(r ...nft.Rule) []nft.Rule { return r }

func fromOwn(_ *nft.Family, s familySets) nft.Rule  { return s.own.Has() }
func fromSub(_ *nft.Family, s familySets) nft.Rule  { return s.sub.Has() }
func fromHeld(_ *nft.Family, s familySets) nft.Rule { return s.held.Has() }
func toHeld(f *nft.Family, s familySets) nft.Rule   { return s.held.By(f.Destination).Has() }
func toBypass(_ *nft.Family, s familySets) nft.Rule { return s.bypass.Has() }

// describe returns the guard's table, without what belongs to single users.
func describe(p Policy) nft.Table {
	table := nft.Table{Sets: policySets(p), Chains: outputChains(p.Mode)}
	for _, action := range p.Mode.actions() {
		table.Sets = append(table.Sets, floods(action), sources(action, nft.IPv4), sources(action, nft.IPv6))
		table.Chains = append(table.Chains, logChain(action))
	}
	if p.Mode != Audit {
		table.Chains = append(table.Chains, inputChains()...)
	}
	if p.Mode == Rewrite {
		table.Chains = append(table.Chains, rewriteChains()...)
	}
	return table
}

func policySets(p Policy) []nft.Set {
	filled := func(set nft.Set, elements []nft.Element) nft.Set {
		set.Elements = elements
		return set
	}
	sets := []nft.Set{filled(managed, nft.UIDs(p.Managed)), borrowers, newcomers, filled(hostPorts, nft.Ports(p.HostPorts)), filled(udpPorts, nft.Ports(p.UDPPorts))}
	for _, f := range nft.Families {
		s := setsOf[f]
		for _, addr := range p.Unleased { // root would be let through anyway, but later
			if nft.FamilyOf(addr) == f {
				s.own.Elements = append(s.own.Elements, nft.Element{Key: nft.Concat(nft.Native(0), nft.Addr(addr))})
			}
		}
		sets = append(sets, s.own, s.sub, s.held, s.pinged, filled(s.bypass, f.Ranges(iprange.OfAll(p.Bypass))))
		if p.Mode == Rewrite {
			sets = append(sets, s.address, s.forth, s.back, s.chosen, s.given)
		}
	}
	return sets
}

// outputChains judge what the host sends. An honest user's packet is accepted by its first lookup.
func outputChains(mode Mode) []nft.Chain {
	violation := nft.Goto("violation")
	// What is left of a connection whose owner was refused has no UID to refuse it by.
	orphans := nft.All(nft.TCP, forged.Has(), nft.TCPFlags.HasNone(nft.Byte(nft.RST)), nft.Drop)
	return []nft.Chain{
		{Name: "output", Hook: nftables.ChainHookOutput, Rules: slices.Concat(
			when(fromOwn, nft.Accept),
			rules(nft.All(nft.OutInterface.Is(nft.Loopback), nft.Goto("loopback"))),
			when(fromHeld, nft.Goto("from_leased")),
			rules(nft.All(managed.Has(), nft.Goto("from_host")), nft.All(nft.Owned, nft.Accept), orphans),
		)},
		// Not even root sends from a user's address: its daemons would answer there at the user's cost.
		{Name: "from_leased", Rules: slices.Concat(when(fromSub, nft.Accept), rules(nft.All(nft.Owned, violation), orphans))},
		{Name: "from_host", Rules: slices.Concat(
			rules(nft.All(nft.ForeignSource, violation)),
			when(toBypass, nft.Accept),
			rules(
				nft.All(nft.TCP, hostPorts.Has(), nft.Reply, nft.Accept),
				nft.All(nft.UDP, hostPorts.Has(), nft.Reply, nft.Accept),
				nft.All(borrowers.Has(), borrowed.Set(), nft.Accept),
				nft.All(borrowed.Has(), nft.Accept),
				violation,
			),
		)},
		// Loopback is free and not counted, but a local service must not be told a
		// false source. To a leased address, the kernel itself picks that address.
		{Name: "loopback", Rules: slices.Concat(
			rules(nft.All(managed.Lacks(), nft.Accept), nft.All(nft.IPv6.Packets, nft.Owned, nft.ForeignSource, violation)),
			when(func(f *nft.Family, s familySets) nft.Rule {
				return nft.All(s.held.Has(), s.held.By(f.Destination).Lacks(), s.sub.Lacks())
			}, violation),
		)},
		{Name: "violation", Rules: verdict(mode)},
	}
}

func verdict(mode Mode) []nft.Rule {
	if mode == Audit {
		return rules(nft.Jump("log_audit"))
	}
	return rules(
		nft.Jump("log_reject"),
		nft.All(nft.TCP, forged.Set()),
		// A reset goes to the packet's source, so it must not answer one that is elsewhere.
		// A server is left to time out: a reset would let the client's next SYN start afresh.
		nft.All(nft.Original, nft.LocalSource, nft.Reset),
		nft.All(nft.Protocol(unix.IPPROTO_ICMPV6), nft.LocalSource, nft.Prohibit), // an IPv6 ping socket does not see a drop
		nft.Drop, // which fails the send
	)
}

func logChain(action Mode) nft.Chain {
	admitted := newcomers.Update(&expr.Limit{Type: expr.LimitTypePkts, Rate: 6, Unit: expr.LimitTimeMinute, Burst: 16})
	return nft.Chain{Name: "log_" + string(action), Rules: append(
		perFamily(func(f *nft.Family, _ familySets) []nft.Rule {
			return rules(nft.All(sources(action, f).Has(), nft.Return), nft.All(admitted, sources(action, f).Update(), nft.Return))
		}),
		floods(action).Update(),
	)}
}

// inputChains keep others from running up a user's count. They drop in silence,
// because an answer would come from the user's address and be counted too.
func inputChains() []nft.Chain {
	ping := func(f *nft.Family, _ familySets) nft.Rule {
		return nft.All(nft.Protocol(f.ICMP), nft.ICMPType.Is(nft.Byte(map[*nft.Family]byte{nft.IPv4: 8, nft.IPv6: 128}[f])))
	}
	pingFlood := func(f *nft.Family, s familySets) nft.Rule {
		excess := &expr.Limit{Type: expr.LimitTypePktBytes, Rate: 1 << 10, Unit: expr.LimitTimeSecond, Burst: 16 << 10, Over: true}
		return nft.All(ping(f, s), toHeld(f, s), s.pinged.Update(excess))
	}
	return []nft.Chain{
		{Name: "input", Hook: nftables.ChainHookInput, Rules: slices.Concat(
			rules(
				nft.All(nft.InInterface.Is(nft.Loopback), nft.Accept),
				nft.All(nft.TCP, forged.Has(), nft.Drop),
			),
			when(pingFlood, nft.Drop),
			rules(nft.All(nft.State(expr.CtStateBitESTABLISHED|expr.CtStateBitRELATED), nft.Accept)),
			when(toHeld, nft.Goto("unsolicited")),
		)},
		// TCP may come in: if anyone but the holder answers, the output chain stops them.
		{Name: "unsolicited", Rules: slices.Concat(
			rules(
				nft.All(nft.TCP, nft.Accept),
				nft.All(nft.UDP, udpPorts.Has(), nft.Accept),
				nft.All(nft.Redirected, nft.Accept),
				nft.All(nft.NeighbourDiscovery, nft.Accept),
			),
			when(ping, nft.Accept),
			rules(nft.Drop),
		)},
	}
}
