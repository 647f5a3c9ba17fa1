package usermeter

import (
	"slices"

	"github.com/google/nftables"
	"golang.org/x/sys/unix"

	"github.com/multiip/multiip/internal/nft"
	"github.com/multiip/multiip/meter/internal/counter"
)

const (
	tableName = "multiip_users"
	// priority is after every filter, so that dropped packets are not counted.
	priority = 300
	// loginClass names the sets of logins' counters. No class of a config can have that name.
	loginClass = "_login"
)

// table is the meter's, under construction.
type table struct {
	counter.Sorter
	mask nft.MarkBits
}

// describe is a [counter.Describe].
func (m *Meter) describe(generations []*counter.Generation) nft.Table {
	t := &table{mask: nft.MarkBits(m.cfg.Mask)}
	t.Sorter = counter.Sorter{Rules: m.cfg.Classes, Count: t.count, Current: generations[len(generations)-1]}
	for _, g := range generations {
		for _, set := range g.Sets() {
			t.Sets = append(t.Sets, t.counters(set, g.Fresh))
		}
	}
	out, in := t.addLogins(m.logins)
	if m.shared() {
		out, in = t.addMarks(m.marking(), out, in)
	}
	t.Chains = append(t.Chains,
		nft.Chain{Name: "output", Hook: nftables.ChainHookOutput, Priority: priority, Rules: slices.Concat(t.skip(nft.OutInterface), out)},
		nft.Chain{Name: "input", Hook: nftables.ChainHookInput, Priority: priority, Rules: slices.Concat(t.skip(nft.InInterface), in)})
	return t.Table
}

// skip lets pass at once what is never counted.
func (t *table) skip(link nft.Field) (rules []nft.Rule) {
	if t.mask == 0 {
		rules = append(rules, nft.All(nft.L4Protocol.IsNot(nft.Byte(unix.IPPROTO_TCP)), nft.Accept))
	}
	return append(rules, nft.All(link.Is(nft.Loopback), nft.Accept))
}

func (t *table) counters(s counter.Set, fresh bool) nft.Set {
	if s.Class == loginClass {
		return s.By(fresh, s.Family.Ends(s.In).Connection()...)
	}
	return s.By(fresh, t.mask.Field())
}

func (t *table) count(s counter.Set) []nft.Rule {
	set := t.counters(s, false)
	return []nft.Rule{nft.All(s.Family.Packets, t.transport(s), set.Has(), nft.Accept), nft.All(s.Family.Packets, t.transport(s), set.Update(), nft.Accept)}
}

func (t *table) transport(s counter.Set) nft.Rule {
	if s.Class == loginClass {
		return nft.TCP
	}
	return nil
}

// loginSet has the connections that count. Packets take from it, so it is filled only when it is made.
func loginSet(f *nft.Family) nft.Set {
	return nft.Set{Name: "logins" + f.Suffix, Key: f.Ends(false).Connection(), Dynamic: true, Size: counter.SetSize}
}

// addLogins returns the rules that count the connections of logins.
func (t *table) addLogins(logins map[counter.Key]*login) (out, in []nft.Rule) {
	syn := nft.All(nft.TCP, nft.TCPFlags.HasAny(nft.Byte(nft.SYN)))
	for _, f := range nft.Families {
		set := loginSet(f)
		for key, l := range logins {
			if !l.ended && nft.FamilyOf(l.Own.Addr()) == f {
				set.Elements = append(set.Elements, nft.Element{Key: string(key)})
			}
		}
		t.Sets = append(t.Sets, set)
		// A SYN is of a new connection between the same ports. Once the host answers it, the login's is over.
		sending, receiving := "login_out"+f.Suffix, "login_in"+f.Suffix
		t.Chains = append(t.Chains,
			nft.Chain{Name: sending, Rules: append([]nft.Rule{nft.All(f.Packets, syn, set.Forget(), nft.Return)}, t.count(t.Current.Set(loginClass, f, false))...)},
			nft.Chain{Name: receiving, Rules: append([]nft.Rule{nft.All(syn, nft.Accept)}, t.count(t.Current.Set(loginClass, f, true))...)})
		out = append(out, nft.All(f.Packets, nft.TCP, set.Has(), nft.Jump(sending)))
		in = append(in, nft.All(f.Packets, nft.TCP, set.By(f.Ends(true).Connection()...).Has(), nft.Goto(receiving)))
	}
	return out, in
}
