package antispoof

import (
	"slices"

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

// rewriteChains mend what they can. Whatever they pass over meets the output chain as it is.
func rewriteChains() []nft.Chain {
	synAck := nft.TCPFlags.Masked(nft.Byte(flagSYN | flagACK)).Is(nft.Byte(flagSYN | flagACK))
	return []nft.Chain{
		{Name: "rewrite", Hook: nftables.ChainHookOutput, Priority: rewritePriority, Rules: slices.Concat(
			// A new connection is not bound by what was noted of an old one with its ports.
			perFamily(func(f *nft.Family, s familySets) []nft.Rule {
				syn := nft.All(tcp, nft.TCPFlags.HasAny(nft.Byte(flagSYN)))
				return rules(nft.All(syn, s.forth.Forget(outgoing(f)...)), nft.All(syn, s.back.Forget(outgoing(f)...)))
			}),
			when(fromOwn, nft.Accept),
			rules(
				nft.All(nft.OutInterface.Is(nft.Loopback), nft.Accept),
				nft.All(managed.Has(), nft.Goto("rewrite_managed")),
				nft.All(owned, nft.Accept),
			),
			perFamily(func(f *nft.Family, s familySets) []nft.Rule { // for a socket that has been closed
				return rules(nft.All(tcp, f.SetSource(s.forth.Get(outgoing(f)...))))
			}),
		)},
		{Name: "rewrite_managed", Rules: slices.Concat(
			when(fromSub, nft.Accept),
			rules(nft.All(tcp, synAck, nft.Accept)), // no client would know the answer
			when(func(_ *nft.Family, s familySets) nft.Rule { return s.held.Lacks() }, nft.Jump("rewrite_host")),
			perFamily(rewrite),
		)},
		{Name: "rewrite_host", Rules: slices.Concat(
			when(toBypass, nft.Accept),
			rules(nft.All(tcp, hostPorts.Has(), nft.Accept), nft.All(udp, hostPorts.Has(), nft.Accept), nft.All(borrowers.Has(), nft.Accept)),
		)},
		{Name: "restore", Hook: nftables.ChainHookInput, Priority: restorePriority, Rules: perFamily(func(f *nft.Family, s familySets) []nft.Rule {
			restore := f.SetDestination(s.back.Get(incoming(f)...))
			return rules(nft.All(tcp, restore), nft.All(udp, restore))
		})},
	}
}

func rewrite(f *nft.Family, s familySets) []nft.Rule {
	own := s.address.Get(nft.UID)
	rewritten := slices.Concat(fields(own), outgoing(f)[1:])
	noteBack := s.back.UpdateKey(rewritten, fields(f.Source))
	return rules(
		nft.All(s.address.Lacks(), nft.Accept),
		nft.All(tcp, s.forth.UpdateKey(outgoing(f), fields(own))),
		nft.All(tcp, s.forth.Lacks(), nft.Accept), // there is no room, and its last packets would escape
		nft.All(tcp, noteBack),
		nft.All(udp, noteBack),
		nft.Jump("log_rewrite"),
		f.SetSource(own),
	)
}
