package antispoof

import (
	"slices"
	"time"

	"github.com/google/nftables"

	"github.com/multiip/multiip/internal/nft"
)

// Rewriting does not use conntrack's NAT. That works after the meter, which
// would count the forged address, and only once for a connection, which a
// gateway on the same machine needs. So the source changes before conntrack
// sees the packet, and a reply's destination changes back after the meter has.
const (
	rewritePriority = -300
	restorePriority = 400
)

// How long a rewritten connection is remembered after its last packet out.
const (
	streamMemory   = 3 * time.Hour
	datagramMemory = 3 * time.Minute
)

// rewriteChains mend what they can. Whatever they pass over meets the output chain as it is.
func rewriteChains() []nft.Chain {
	return []nft.Chain{
		{Name: "rewrite", Hook: nftables.ChainHookOutput, Priority: rewritePriority, Rules: slices.Concat(
			// A new connection is not bound by what was noted of an old one with its ports.
			perFamily(func(_ *nft.Family, s familySets) []nft.Rule {
				syn := nft.All(nft.TCP, nft.TCPFlags.HasAny(nft.Byte(nft.SYN)))
				return rules(
					nft.All(syn, s.forth.Has(), s.forth.Forget(), s.chosen.Forget(), s.given.Forget()),
					nft.All(syn, s.back.Forget()),
					nft.All(nft.UDP, s.back.Forget()),
				)
			}),
			when(fromOwn, nft.Accept),
			rules(
				nft.All(nft.OutInterface.Is(nft.Loopback), nft.Accept),
				nft.All(managed.Has(), nft.Goto("rewrite_managed")),
				nft.All(nft.Owned, nft.Accept),
			),
			perFamily(func(f *nft.Family, s familySets) []nft.Rule { // for a socket that has been closed
				return rules(nft.All(nft.TCP, s.forth.Has(), f.SetSource(s.given.Get())))
			}),
		)},
		{Name: "rewrite_managed", Rules: slices.Concat(
			when(fromSub, nft.Accept),
			rules(nft.All(nft.Answering, nft.Accept)), // no client would know the answer
			when(func(_ *nft.Family, s familySets) nft.Rule { return s.held.Lacks() }, nft.Jump("rewrite_host")),
			perFamily(rewrite),
		)},
		{Name: "rewrite_host", Rules: slices.Concat(
			when(toBypass, nft.Accept),
			rules(nft.All(nft.TCP, hostPorts.Has(), nft.Accept), nft.All(nft.UDP, hostPorts.Has(), nft.Accept), nft.All(borrowers.Has(), nft.Accept)),
		)},
		{Name: "restore", Hook: nftables.ChainHookInput, Priority: restorePriority, Rules: perFamily(func(f *nft.Family, s familySets) []nft.Rule {
			restore := nft.All(s.back.By(incoming(f)...).Has(), f.SetDestination(s.chosen.By(incoming(f)[1:]...).Get()))
			return rules(nft.All(nft.TCP, restore), nft.All(nft.UDP, restore))
		})},
	}
}

func rewrite(f *nft.Family, s familySets) []nft.Rule {
	var before, after []nft.Rule
	for _, kind := range []struct {
		is     nft.Rule
		memory time.Duration
	}{{nft.TCP, streamMemory}, {nft.UDP, datagramMemory}} {
		before = append(before,
			// Another source has these ports, and its notes must not serve this one.
			nft.All(kind.is, s.given.Has(), s.forth.Lacks(), nft.Accept),
			nft.All(kind.is, s.chosen.For(kind.memory).Update(), s.forth.For(kind.memory).Update()),
			// There is no room, and the connection's last packets would escape.
			nft.All(kind.is, s.forth.Lacks(), nft.Accept),
		)
		after = append(after, nft.All(kind.is, s.given.For(kind.memory).Update(), s.back.For(kind.memory).Update()))
	}
	return slices.Concat(rules(nft.All(s.address.Lacks(), nft.Accept)), before, rules(nft.Jump("log_rewrite"), f.SetSource(s.address.Get())), after)
}
