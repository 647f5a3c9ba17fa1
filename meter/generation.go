package meter

import (
	"crypto/rand"
	"errors"
	"net/netip"
	"os"
	"slices"
	"strings"

	"github.com/multiip/multiip/internal/nft"
)

// generation is one family of counter sets in the kernel, and what has been
// reported from them. Counters are never reset. Instead the rules move on to a
// new generation, and the old one is read a last time: when the rule set
// changes, when sets are damaged, and when they have grown large.
type generation struct {
	Tag     string   `json:"tag"`
	RuleSet string   `json:"rule_set"`
	Classes []string `json:"classes"`
	// Fresh says that the sets have yet to be made.
	Fresh bool `json:"fresh,omitempty"`
	// Reported has the counters, by set, as of the last reading.
	Reported map[string]tally `json:"reported,omitempty"`
}

// tally is the packets and bytes of each address in one set.
type tally map[netip.Addr][2]uint64

func newGeneration(rules RuleSet) *generation {
	return &generation{Tag: strings.ToLower(rand.Text()[:8]), RuleSet: rules.Version(), Classes: rules.names(), Fresh: true}
}

func (g *generation) counters() []counters {
	var all []counters
	for _, class := range g.Classes {
		for _, f := range nft.Families {
			all = append(all, counters{g.Tag, class, f, false}, counters{g.Tag, class, f, true})
		}
	}
	return all
}

// look is a generation as the kernel has it now.
type look struct {
	samples  []Sample
	counted  map[string]tally
	damaged  bool
	elements int
}

// read compares the kernel's counters with what has been reported.
func (g *generation) read(conn *nft.Conn) (look, error) {
	l := look{counted: map[string]tally{}}
	for _, class := range g.Classes {
		sums := map[netip.Addr]Counts{}
		for _, c := range g.counters() {
			if c.class != class {
				continue
			}
			now, sealed, err := dump(conn, c, len(g.Reported[c.name()]))
			if err != nil {
				return l, err
			}
			backwards := advance(g.Reported[c.name()], now, sealed, func(addr netip.Addr, packets, bytes int64) {
				gain := Counts{BytesOut: bytes, PacketsOut: packets}
				if c.in {
					gain = Counts{BytesIn: bytes, PacketsIn: packets}
				}
				sums[addr] = sums[addr].Plus(gain)
			})
			l.damaged = l.damaged || backwards || !sealed
			l.counted[c.name()], l.elements = now, max(l.elements, len(now))
		}
		for addr, counts := range sums {
			l.samples = append(l.samples, Sample{Address: addr, Class: class, Counts: counts})
		}
	}
	slices.SortStableFunc(l.samples, func(a, b Sample) int { return a.Address.Compare(b.Address) })
	return l, nil
}

func dump(conn *nft.Conn, c counters, sizeHint int) (now tally, sealed bool, err error) {
	mark := seal(c.family)
	// The kernel may leave any element out while it resizes the set, so look twice for the seal.
	for attempt := 0; attempt < 2 && !sealed && err == nil; attempt++ {
		now = make(tally, sizeHint)
		err = conn.Counters(c.name(), func(key []byte, count nft.Count) {
			if addr, _ := netip.AddrFromSlice(key); string(key) == mark {
				sealed = true
			} else if count != (nft.Count{}) {
				now[addr] = [2]uint64{count.Packets, count.Bytes}
			}
		})
	}
	if errors.Is(err, os.ErrNotExist) {
		err = nil
	}
	return now, sealed, err
}

// advance calls gain with what each counter has gained, carries over into now
// the counters that the dump left out, and reports whether any has gone backwards.
//
// It never gains more than has flowed. A counter that went backwards started
// again from zero if its set lost its seal. Otherwise a saved ruleset was
// loaded, and what the counter shows has been reported before.
func advance(before, now tally, sealed bool, gain func(addr netip.Addr, packets, bytes int64)) (backwards bool) {
	for addr, count := range now {
		old := before[addr]
		packets, bytes := int64(count[0]-old[0]), int64(count[1]-old[1])
		switch {
		case packets < 0 || bytes < 0:
			if backwards = true; !sealed {
				gain(addr, int64(count[0]), int64(count[1]))
			}
		case count != old:
			gain(addr, packets, bytes)
		}
	}
	for addr, old := range before {
		if _, seen := now[addr]; !seen {
			now[addr] = old
		}
	}
	return backwards
}
