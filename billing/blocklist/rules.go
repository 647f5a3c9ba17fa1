package blocklist

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"

	"github.com/multiip/multiip/internal/iprange"
	"github.com/multiip/multiip/internal/nft"
	"github.com/multiip/multiip/internal/span"
)

// priority is after the guard, and before any meter.
const priority = 10

// minBurst lets the largest packet that the kernel merges pass at any rate.
const minBurst = 128 << 10

// shellRate is the bits per second that a blocked user's logins keep.
const shellRate = 128_000

// refuse fails a new connection at once. Those that are open only stall, so they go on when the block lifts.
var refuse = nft.Chain{Name: "refuse", Rules: []nft.Rule{nft.All(nft.Opening, nft.Reset), nft.Drop}}

// builder collects the rules for what users send and for what they are sent.
type builder struct {
	nft.Table
	out, in []nft.Rule
}

func describeGateway(all []Restriction) nft.Table {
	b := build(all, (*builder).byAddress)
	b.Chains = append(b.Chains, nft.Chain{Name: "forward", Hook: nftables.ChainHookForward, Priority: priority, Rules: slices.Concat(b.out, b.in)})
	return b.Table
}

func describeHost(all []Restriction, bypass []netip.Prefix, mask nft.MarkBits) nft.Table {
	byMark := func(b *builder, rate int64, users []Restriction) { b.byMark(mask, rate, users) }
	b := build(all, (*builder).byUID, (*builder).byAddress, byMark, (*builder).byLogin)
	out := []nft.Rule{nft.All(nft.OutInterface.Is(nft.Loopback), nft.Accept), nft.All(nft.NeighbourDiscovery, nft.Accept)}
	in := []nft.Rule{nft.All(nft.InInterface.Is(nft.Loopback), nft.Accept), nft.All(nft.NeighbourDiscovery, nft.Accept)}
	for _, f := range nft.Families {
		open := nft.Set{Name: "bypass" + f.Suffix, Key: []nft.Field{f.Destination}, Interval: true, Elements: f.Ranges(iprange.OfAll(bypass))}
		if len(open.Elements) > 0 {
			b.Sets = append(b.Sets, open)
			out, in = append(out, nft.All(f.Packets, open.Has(), nft.Accept)), append(in, nft.All(f.Packets, open.By(f.Source).Has(), nft.Accept))
		}
	}
	b.Chains = append(b.Chains,
		nft.Chain{Name: "output", Hook: nftables.ChainHookOutput, Priority: priority, Rules: append(out, b.out...)},
		nft.Chain{Name: "input", Hook: nftables.ChainHookInput, Priority: priority, Rules: append(in, b.in...)})
	return b.Table
}

// build has each way of knowing packets add its rules, once for each rate.
func build(all []Restriction, ways ...func(b *builder, rate int64, users []Restriction)) *builder {
	b, byRate := &builder{Table: nft.Table{Chains: []nft.Chain{refuse}}}, map[int64][]Restriction{}
	for _, r := range all {
		byRate[r.Rate] = append(byRate[r.Rate], r)
	}
	for _, rate := range slices.Sorted(maps.Keys(byRate)) {
		for _, way := range ways {
			way(b, rate, byRate[rate])
		}
	}
	return b
}

func (b *builder) byAddress(rate int64, users []Restriction) {
	for _, f := range nft.Families {
		set := nft.Set{Name: fmt.Sprintf("address%s_%d", f.Suffix, rate), Key: []nft.Field{f.Source}}
		for _, user := range users {
			for _, addr := range user.Addrs {
				if nft.FamilyOf(addr) == f {
					set.Elements = append(set.Elements, nft.Element{Key: nft.Addr(addr)})
				}
			}
		}
		if len(set.Elements) > 0 {
			b.Sets = append(b.Sets, set)
			b.out = append(b.out, nft.All(f.Packets, b.limit(set, "out", rate)))
			b.in = append(b.in, nft.All(f.Packets, b.limit(set.By(f.Destination), "in", rate)))
		}
	}
}

// byUID covers what a user sends from the host's address.
func (b *builder) byUID(rate int64, users []Restriction) {
	var uids []span.UIDs
	for _, user := range users {
		uids = append(uids, user.UIDs...)
	}
	if set := (nft.Set{Name: fmt.Sprint("uid_", rate), Key: []nft.Field{nft.UID}, Interval: true, Elements: nft.UIDs(uids)}); len(uids) > 0 {
		b.Sets = append(b.Sets, set)
		b.out = append(b.out, b.limit(set, "out", rate))
	}
}

// byMark covers what a user is sent on the host's address.
func (b *builder) byMark(mask nft.MarkBits, rate int64, users []Restriction) {
	set := nft.Set{Name: fmt.Sprint("mark_", rate), Key: []nft.Field{mask.Field()}}
	for _, user := range users {
		for _, mark := range user.Marks {
			set.Elements = append(set.Elements, nft.Element{Key: nft.Native(mark)})
		}
	}
	if len(set.Elements) > 0 {
		b.Sets = append(b.Sets, set)
		b.in = append(b.in, b.limit(set, "in", rate))
	}
}

// byLogin holds all the logins from one client to one rate, so that opening more gains nothing.
func (b *builder) byLogin(rate int64, users []Restriction) {
	for _, f := range nft.Families {
		set := nft.Set{Name: fmt.Sprintf("login%s_%d", f.Suffix, rate), Key: f.Ends(false).Connection()}
		for _, user := range users {
			for _, login := range user.Logins {
				if nft.FamilyOf(login.Own.Addr()) == f {
					set.Elements = append(set.Elements, nft.Element{Key: nft.Connection(login.Own, login.Remote)})
				}
			}
		}
		if len(set.Elements) > 0 {
			out, in, rate := f.Ends(false), f.Ends(true), max(rate, shellRate)
			b.Sets = append(b.Sets, set)
			b.out = append(b.out, nft.All(f.Packets, nft.TCP, set.Has(), b.police(set.Name+"_out", rate, out.Remote)))
			b.in = append(b.in, nft.All(f.Packets, nft.TCP, set.By(in.Connection()...).Has(), b.police(set.Name+"_in", rate, in.Remote)))
		}
	}
}

// limit holds each key of a set to a rate.
func (b *builder) limit(set nft.Set, direction string, rate int64) nft.Rule {
	switch {
	case rate == 0 && direction == "out":
		return nft.All(set.Has(), nft.Goto(refuse.Name))
	case rate == 0: // an answer would be the user's traffic
		return nft.All(set.Has(), nft.Drop)
	}
	return nft.All(set.Has(), b.police(set.Name+"_"+direction, rate, set.Key...))
}

// police drops what is over a rate, for each value of a key.
func (b *builder) police(name string, rate int64, key ...nft.Field) nft.Rule {
	buckets := nft.Set{Name: name, Key: key, Dynamic: true, Timeout: 10 * time.Minute, Size: 1<<20 + 64}
	b.Sets = append(b.Sets, buckets)
	return nft.All(buckets.Update(excess(rate)), nft.Drop)
}

// excess matches what is over a rate. The kernel adds one second's worth to the burst.
func excess(rate int64) *expr.Limit {
	return &expr.Limit{Type: expr.LimitTypePktBytes, Rate: uint64(rate / 8), Unit: expr.LimitTimeSecond, Burst: minBurst, Over: true}
}
