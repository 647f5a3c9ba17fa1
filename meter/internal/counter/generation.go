package counter

import (
	"cmp"
	"crypto/rand"
	"encoding/json"
	"errors"
	"os"
	"slices"
	"strings"

	"github.com/multiip/multiip/internal/nft"
	"github.com/multiip/multiip/meter"
)

// Layout is what the sets of a generation have in common.
type Layout struct {
	RuleSet string   `json:"rule_set"`
	Classes []string `json:"classes"`
	// Keys differs where the same key means something else.
	Keys string `json:"keys,omitempty"`
}

func (l Layout) equal(m Layout) bool {
	return l.RuleSet == m.RuleSet && l.Keys == m.Keys && slices.Equal(l.Classes, m.Classes)
}

// Generation is one family of counter sets in the kernel, and what has been
// reported from them. Counters are never reset. Instead the rules move on to a
// new generation, and the old one is read a last time: when the layout
// changes, when sets are damaged, and when they have grown large.
type Generation struct {
	Tag string `json:"tag"`
	Layout
	// Fresh says that the sets have yet to be made.
	Fresh bool `json:"fresh,omitempty"`
	// Reported has the counters, by set, as of the last reading.
	Reported map[string]tally `json:"reported,omitempty"`
}

// tally is the packets and bytes of each key in one set.
type tally map[Key][2]uint64

func (t tally) MarshalJSON() ([]byte, error) {
	stored := make(map[string][2]uint64, len(t))
	for key, count := range t {
		stored[key.stored()] = count
	}
	return json.Marshal(stored)
}

func (t *tally) UnmarshalJSON(raw []byte) error {
	var stored map[string][2]uint64
	err := json.Unmarshal(raw, &stored)
	*t = make(tally, len(stored))
	for text, count := range stored {
		key, bad := parseKey(text)
		(*t)[key], err = count, cmp.Or(err, bad)
	}
	return err
}

func newGeneration(layout Layout) *Generation {
	return &Generation{Tag: strings.ToLower(rand.Text()[:8]), Layout: layout, Fresh: true}
}

// Set returns one of the generation's sets.
func (g *Generation) Set(class string, f *nft.Family, in bool) Set { return Set{g.Tag, class, f, in} }

// Sets returns all of them.
func (g *Generation) Sets() []Set {
	var all []Set
	for _, class := range g.Classes {
		for _, f := range nft.Families {
			all = append(all, g.Set(class, f, false), g.Set(class, f, true))
		}
	}
	return all
}

// look is a generation as the kernel has it now.
type look struct {
	samples  []meter.Sample
	counted  map[string]tally
	damaged  bool
	elements int
}

// read compares the kernel's counters with what has been reported.
func (g *Generation) read(conn *nft.Conn, identify func(class string, key Key) meter.Sample) (look, error) {
	l, places := look{counted: map[string]tally{}}, map[meter.Sample]int{}
	for _, set := range g.Sets() {
		reported := g.Reported[set.Name()]
		now, sealed, err := dump(conn, set, len(reported))
		if err != nil {
			return l, err
		}
		backwards := advance(reported, now, sealed, func(key Key, packets, bytes int64) {
			gain := meter.Counts{BytesOut: bytes, PacketsOut: packets}
			if set.In {
				gain = meter.Counts{BytesIn: bytes, PacketsIn: packets}
			}
			whose := identify(set.Class, key)
			whose.Class = cmp.Or(whose.Class, set.Class)
			i, known := places[whose]
			if !known {
				i, places[whose], l.samples = len(l.samples), len(l.samples), append(l.samples, whose)
			}
			l.samples[i].Counts = l.samples[i].Plus(gain)
		})
		l.damaged = l.damaged || backwards || !sealed
		l.counted[set.Name()], l.elements = now, max(l.elements, len(now))
	}
	slices.SortStableFunc(l.samples, func(a, b meter.Sample) int { return a.Address.Compare(b.Address) })
	return l, nil
}

func dump(conn *nft.Conn, set Set, sizeHint int) (now tally, sealed bool, err error) {
	// The kernel may leave any element out while it resizes the set, so look twice for the seal.
	for attempt := 0; attempt < 2 && !sealed && err == nil; attempt++ {
		now = make(tally, sizeHint)
		err = conn.Counters(set.Name(), func(raw []byte, count nft.Count) {
			if key := Key(raw); key.isSeal() {
				sealed = true
			} else if count != (nft.Count{}) {
				now[key] = [2]uint64{count.Packets, count.Bytes}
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
func advance(before, now tally, sealed bool, gain func(key Key, packets, bytes int64)) (backwards bool) {
	for key, count := range now {
		old := before[key]
		packets, bytes := int64(count[0]-old[0]), int64(count[1]-old[1])
		switch {
		case packets < 0 || bytes < 0:
			if backwards = true; !sealed {
				gain(key, int64(count[0]), int64(count[1]))
			}
		case count != old:
			gain(key, packets, bytes)
		}
	}
	for key, old := range before {
		if _, seen := now[key]; !seen {
			now[key] = old
		}
	}
	return backwards
}
