package usermeter

import (
	"fmt"
	"math/bits"
	"slices"
	"time"

	"github.com/google/nftables/expr"

	"github.com/multiip/multiip/internal/iprange"
	"github.com/multiip/multiip/internal/nft"
	"github.com/multiip/multiip/internal/span"
	"github.com/multiip/multiip/meter/flowlog"
)

// marking is who gets which mark, and where.
type marking struct {
	managed []span.UIDs
	users   []marked
	// Connections with bypass are nobody's, and those from fleet are counted where they were opened.
	bypass, fleet []iprange.Range
}

// marked is a user in the kernel.
type marked struct {
	uid, mark uint32
	subUIDs   []span.UIDs
}

// owners pairs UIDs with their marks. SubOwners has ranges, and is slower.
func owners(mask nft.MarkBits) nft.Set {
	return nft.Set{Name: "owners", Key: []nft.Field{nft.UID, mask.Field()}, Size: maxMarks}
}

func subOwners(mask nft.MarkBits) nft.Set {
	return nft.Set{Name: "sub_owners", Key: []nft.Field{nft.UID, mask.Field()}, Interval: true}
}

func uidSet(name string, uids []span.UIDs) nft.Set {
	return nft.Set{Name: name, Key: []nft.Field{nft.UID}, Interval: true, Elements: nft.UIDs(uids)}
}

// userSets returns the sets that give some users their marks. A rule cannot join a
// looked-up value to the rest of a mark, so each bit has a set of the UIDs that have it.
func userSets(mask nft.MarkBits, users []marked) (own, sub, known nft.Set, byBit map[uint32]nft.Set) {
	own, sub = owners(mask), subOwners(mask)
	var all []span.UIDs
	having := map[uint32][]span.UIDs{}
	for _, u := range users {
		own.Elements = append(own.Elements, nft.Element{Key: nft.Concat(nft.Native(u.uid), nft.Native(u.mark))})
		for _, uids := range u.subUIDs {
			sub.Elements = append(sub.Elements, nft.Element{Key: nft.Concat(nft.Big(uids.First), nft.Big(u.mark)), Last: nft.Concat(nft.Big(uids.Last), nft.Big(u.mark))})
		}
		uids := append([]span.UIDs{span.One(u.uid)}, u.subUIDs...)
		all = append(all, uids...)
		for _, bit := range bitsOf(u.mark) {
			having[bit] = append(having[bit], uids...)
		}
	}
	byBit = map[uint32]nft.Set{}
	for _, bit := range bitsOf(uint32(mask)) {
		byBit[bit] = uidSet(fmt.Sprint("bit", bits.TrailingZeros32(bit)), having[bit])
	}
	return own, sub, uidSet("known", all), byBit
}

func bitsOf(n uint32) (each []uint32) {
	for ; n != 0; n &= n - 1 {
		each = append(each, n&-n)
	}
	return each
}

func report(event flowlog.Event) nft.Rule { return nft.Log(flowlog.Group, string(event)) }

// addMarks puts the rules of a shared address around those of logins.
func (t *table) addMarks(m marking, loginsOut, loginsIn []nft.Rule) (out, in []nft.Rule) {
	own, sub, known, byBit := userSets(t.mask, m.users)
	managed := uidSet("managed", m.managed)
	strangers := nft.Set{Name: "strangers", Key: []nft.Field{nft.UID}, Dynamic: true, Size: 1 << 16, Timeout: time.Minute}
	t.Sets = append(t.Sets, own, sub, known, managed, strangers)
	isMarked, count, disown := t.mask.Field().IsNot(nft.Native(0)), nft.Goto("marked_out"), nft.Goto("disown")

	claim := []nft.Rule{nft.All(nft.State(expr.CtStateBitINVALID|expr.CtStateBitUNTRACKED), nft.Accept), nft.All(managed.Lacks(), disown)}
	for _, f := range nft.Families {
		for _, free := range []struct {
			name   string
			ranges []iprange.Range
			when   nft.Rule
		}{{"bypass", m.bypass, nil}, {"fleet", m.fleet, nft.Reply}} {
			set := nft.Set{Name: free.name + f.Suffix, Key: []nft.Field{f.Destination}, Interval: true, Elements: f.Ranges(free.ranges)}
			t.Sets, claim = append(t.Sets, set), append(claim, nft.All(f.Packets, free.when, set.Has(), disown))
		}
	}
	claim = append(claim, nft.All(sub.Has(), count), nft.All(known.Lacks(), nft.Goto("stranger")), t.mask.Set(0))
	for _, bit := range bitsOf(uint32(t.mask)) {
		t.Sets, claim = append(t.Sets, byBit[bit]), append(claim, nft.All(byBit[bit].Has(), nft.MarkBits(bit).Set(bit)))
	}
	seldom := &expr.Limit{Type: expr.LimitTypePkts, Rate: 2, Unit: expr.LimitTimeSecond, Burst: 5}
	t.Chains = append(t.Chains,
		nft.Chain{Name: "claim", Rules: append(claim, nft.Goto("claimed"))},
		// The log has no UID for a listener's answer.
		nft.Chain{Name: "claimed", Rules: []nft.Rule{nft.All(nft.Answering, nft.WithConnectionMark(report(flowlog.ClaimedByMark)), count), nft.All(report(flowlog.Claimed), count)}},
		nft.Chain{Name: "stranger", Rules: []nft.Rule{
			nft.All(t.mask.Field().IsNot(nft.Native(uint32(t.mask))), t.mask.Set(uint32(t.mask)), nft.Goto("claimed")),
			nft.All(strangers.Update(seldom), report(flowlog.Stranger)),
			count,
		}},
		nft.Chain{Name: "disown", Rules: []nft.Rule{
			nft.All(isMarked, t.mask.Set(0), report(flowlog.Disowned), nft.Accept),
			nft.All(nft.FirstPacket, report(flowlog.Disowned)),
		}},
		t.marked("marked_out", false), t.marked("marked_in", true))
	// What a closed socket still sends has no UID, and goes by the mark.
	return slices.Concat([]nft.Rule{nft.All(own.Has(), count)}, loginsOut, []nft.Rule{nft.All(nft.Owned, nft.Goto("claim")), nft.All(isMarked, count)}),
		append([]nft.Rule{nft.All(isMarked, nft.Goto("marked_in"))}, loginsIn...)
}

// marked returns the chain for the packets of users' connections.
func (t *table) marked(name string, in bool) nft.Chain {
	rules := []nft.Rule{nft.All(nft.TCP, nft.TCPFlags.HasAny(nft.Byte(nft.FIN|nft.RST)), report(flowlog.Closing))}
	for _, f := range nft.Families {
		rules = append(rules, nft.All(f.Packets, nft.Goto(t.Sort(f, in))))
	}
	return nft.Chain{Name: name, Rules: rules}
}
