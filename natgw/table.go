package natgw

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"github.com/multiip/multiip/internal/iprange"
	"github.com/multiip/multiip/internal/nft"
	"github.com/multiip/multiip/internal/span"
	"github.com/multiip/multiip/natgw/portblock"
)

const tableName = "multiip_nat"

const (
	// The first NAT rule to match a connection decides it, so ours come just
	// before a site's, which are at -100 and 100.
	dnatPriority = -101
	snatPriority = 99
	// Drops come before the meter.
	screenPriority = 90
)

// translation is everything that the NAT table depends on.
type translation struct {
	uplinks []int
	// private leaves out the gateway's own addresses, so a pool cannot cut it off.
	private []iprange.Range
	layout  portblock.Layout
	// masquerade says that the public addresses are the uplinks' own.
	masquerade     bool
	maxConnections uint32
	forwards       []forwarding
}

// forwarding is a forward whose user holds a lease.
type forwarding struct {
	Forward
	to netip.Addr
}

// blockProtocols keep to a block's address, and to its ports if they have any or an identifier like one.
var blockProtocols = []byte{unix.IPPROTO_TCP, unix.IPPROTO_UDP, unix.IPPROTO_ICMP, unix.IPPROTO_SCTP, unix.IPPROTO_GRE, unix.IPPROTO_ESP}

func (t translation) describe() nft.Table {
	var table nft.Table
	if len(t.private) == 0 { // without conntrack, a stand-alone meter costs less
		table.Chains = []nft.Chain{{Name: "idle", Rules: []nft.Rule{nft.Accept}}}
		return table
	}
	screen, inbound := []nft.Rule{nft.All(nft.Translated, nft.Accept)}, []nft.Rule{nft.All(nft.Translated, nft.Accept)}
	var snat []nft.Rule
	for _, f := range nft.Families {
		private := nft.Set{Name: "private" + f.Suffix, Key: []nft.Field{f.Source}, Interval: true, Elements: f.Ranges(t.private)}
		if len(private.Elements) == 0 {
			continue
		}
		table.Sets = append(table.Sets, private)
		from, to := nft.All(f.Packets, private.Covers(f.Source)), nft.All(f.Packets, private.Covers(f.Destination))
		unsolicited := t.each(nft.InInterface, to, nft.Drop)
		inbound = append(inbound, unsolicited...)
		screen = slices.Concat(screen, unsolicited, t.each(nft.OutInterface, from, nft.Goto("untranslated")))
		snat = append(snat, t.each(nft.OutInterface, from, nft.Goto("translate"+f.Suffix))...)
		table.Chains = append(table.Chains, nft.Chain{Name: "translate" + f.Suffix, Rules: t.translate(f, &table)})
	}
	dnat, hairpin := t.forward()
	table.Chains = append(table.Chains,
		nft.Chain{Name: "untranslated", Rules: t.admit(&table)},
		nft.Chain{Name: "screen", Hook: nftables.ChainHookPostrouting, Priority: screenPriority, Rules: screen},
		nft.Chain{Name: "input", Hook: nftables.ChainHookInput, Priority: screenPriority, Rules: inbound},
		nft.Chain{Name: "postrouting", Hook: nftables.ChainHookPostrouting, Priority: snatPriority, NAT: true, Rules: slices.Concat(snat, hairpin, t.keepOut())},
		nft.Chain{Name: "prerouting", Hook: nftables.ChainHookPrerouting, Priority: dnatPriority, NAT: true, Rules: dnat},
		nft.Chain{Name: "output", Hook: nftables.ChainHookOutput, Priority: dnatPriority, NAT: true, Rules: dnat},
	)
	return table
}

// each returns a rule for each uplink.
func (t translation) each(link nft.Field, parts ...nft.Rule) []nft.Rule {
	var rules []nft.Rule
	for _, uplink := range t.uplinks {
		rules = append(rules, nft.All(link.Is(nft.Native(uint32(uplink))), nft.All(parts...)))
	}
	return rules
}

// admit decides on packets that are about to leave with a private source. Only
// the first packet of a connection will still be translated.
func (t translation) admit(table *nft.Table) []nft.Rule {
	var rules []nft.Rule
	isNew := nft.All(nft.State(expr.CtStateBitNEW), nft.FirstPacket)
	for _, f := range nft.Families {
		if t.maxConnections > 0 {
			// An element keeps the limit that it was made with.
			set := nft.Set{Name: fmt.Sprintf("connections%s_%d", f.Suffix, t.maxConnections), Key: []nft.Field{f.Source}, Dynamic: true, Size: 1<<20 + 1024}
			table.Sets = append(table.Sets, set)
			rules = append(rules, nft.All(f.Packets, isNew, set.Update(&expr.Connlimit{Count: t.maxConnections, Flags: expr.NFT_CONNLIMIT_F_INV}), nft.Drop))
		}
	}
	return append(rules, nft.All(isNew, nft.Accept), nft.Drop)
}

func (t translation) translate(f *nft.Family, table *nft.Table) []nft.Rule {
	if f == nft.IPv6 || t.masquerade && t.layout.Size == 0 {
		return []nft.Rule{nft.Masquerade}
	}
	var rules []nft.Rule
	if t.layout.Size > 0 {
		blocks := t.blocks()
		table.Sets = append(table.Sets, blocks)
		for _, protocol := range blockProtocols {
			match := nft.All(f.Packets, nft.Protocol(protocol))
			rules = append(append(rules, nft.All(match, blocks.SNAT())), t.share(match, new(t.layout.Spare()))...)
		}
	}
	// With no public address, a private source still must not leave.
	return slices.Concat(rules, t.share(f.Packets, nil), []nft.Rule{nft.Drop})
}

func (t translation) blocks() nft.Set {
	set := nft.Set{Name: "blocks", Key: []nft.Field{nft.IPv4.Source}, Value: []nft.Field{nft.IPv4.Source, nft.SourcePort}, RangeValue: true}
	for private, block := range t.layout.Blocks() {
		public := nft.Addr(block.Address)
		set.Elements = append(set.Elements, nft.Element{
			Key: nft.Addr(private), Value: nft.Concat(public, nft.Port(block.Ports.First), public, nft.Port(block.Ports.Last)),
		})
	}
	return set
}

// share spreads private addresses over the public ranges, each always to the same address.
func (t translation) share(match nft.Rule, ports *span.Ports) []nft.Rule {
	var rules []nft.Rule
	var total, part uint32
	for _, r := range t.public4() {
		total += uint32(r.Len().Int64())
	}
	for _, r := range t.public4() {
		var share nft.Rule
		if part += uint32(r.Len().Int64()); part < total {
			share = nft.IPv4.Source.Share(part, total)
		}
		rules = append(rules, nft.All(match, share, nft.SNAT(r, ports)))
	}
	return rules
}

func (t translation) public4() []iprange.Range {
	return slices.DeleteFunc(slices.Clone(t.layout.Public), func(r iprange.Range) bool { return !r.First.Is4() })
}

// keepOut moves the gateway's own connections out of the blocks, where they
// would be taken for a user's.
func (t translation) keepOut() []nft.Rule {
	if t.layout.Size == 0 {
		return nil
	}
	var rules []nft.Rule
	spare := t.layout.Spare()
	inBlocks := nft.SourcePort.Within(nft.Port(t.layout.Ports.First), nft.Port(spare.First-1))
	for _, r := range t.public4() {
		own := nft.All(nft.IPv4.Packets, nft.IPv4.Source.Within(nft.Addr(r.First), nft.Addr(r.Last)))
		for _, protocol := range []byte{unix.IPPROTO_TCP, unix.IPPROTO_UDP} {
			rules = append(rules, t.each(nft.OutInterface, own, nft.Protocol(protocol), inBlocks, nft.IPv4.Source.SNAT(spare))...)
		}
	}
	return rules
}

// forward returns the rules that send public ports to users, and those that
// make the reply to a client on the inside come back through the gateway.
func (t translation) forward() (dnat, hairpin []nft.Rule) {
	f := nft.IPv4
	for _, fw := range t.forwards {
		service := nft.All(f.Packets, nft.Protocol(fw.Protocol))
		for _, r := range t.public4() {
			if fw.Public.IsValid() {
				r = iprange.One(fw.Public)
			}
			dnat = append(dnat, nft.All(service, f.Destination.Within(nft.Addr(r.First), nft.Addr(r.Last)),
				nft.DestinationPort.Is(nft.Port(fw.Port)), nft.DNAT(netip.AddrPortFrom(fw.to, fw.ToPort))))
			if fw.Public.IsValid() {
				break
			}
		}
		inside := nft.All(service, nft.Redirected, f.Destination.Is(nft.Addr(fw.to)), nft.OutInterface.IsNot(nft.Loopback))
		for _, uplink := range t.uplinks {
			inside = nft.All(inside, nft.InInterface.IsNot(nft.Native(uint32(uplink))))
		}
		hairpin = append(hairpin, nft.All(inside, nft.Masquerade))
	}
	return dnat, hairpin
}
