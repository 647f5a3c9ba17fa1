package ruletree

import (
	"cmp"
	"math"
	"slices"
	"testing"

	"golang.org/x/sys/unix"
	"pgregory.net/rapid"

	"github.com/multiip/multiip/internal/seeded"
	"github.com/multiip/multiip/internal/span"
)

// kernel keeps rules as net/core/fib_rules.c does.
type kernel []Rule

func (k *kernel) do(t rapid.TB, step Step) {
	// It tells rules apart by everything but where they jump to.
	i := slices.IndexFunc(*k, func(r Rule) bool { return r.Priority == step.Priority && r.UIDs == step.UIDs && r.Table == step.Table })
	switch {
	case step.Remove != (i >= 0) || step.Remove && (*k)[i] != step.Rule:
		t.Fatalf("the kernel would refuse or mistake %+v", step)
	case step.Remove:
		*k = slices.Delete(*k, i, i+1)
	case step.Goto != 0 && step.Goto <= step.Priority, step.Priority > Last, step.UIDs != Anyone && step.UIDs.Last == math.MaxUint32:
		t.Fatalf("the kernel would refuse %+v", step)
	default:
		*k = slices.Insert(*k, k.at(step.Priority+1), step.Rule)
	}
}

func (k *kernel) at(priority uint32) int {
	i, _ := slices.BinarySearchFunc(*k, priority, func(r Rule, p uint32) int { return cmp.Compare(r.Priority, p) })
	return i
}

// lookup returns the first table that a UID is sent to, and how many rules it took.
func (k *kernel) lookup(uid uint32) (table uint32, steps int) {
	for i, jumped := 0, false; i < len(*k); i++ {
		rule := (*k)[i]
		if steps++; rule.Priority > EntryPriority && !jumped {
			break // the main table's own rule
		}
		if !rule.UIDs.Contains(uid) {
			continue
		}
		if rule.Goto == 0 {
			return rule.Table, steps
		}
		if target := k.at(rule.Goto); target < len(*k) && (*k)[target].Priority == rule.Goto {
			i, jumped = target-1, true
		}
	}
	return unix.RT_TABLE_MAIN, steps
}

func leafGenerator() *rapid.Generator[Leaf] {
	return rapid.Custom(func(t *rapid.T) Leaf {
		base := rapid.SampledFrom([]uint32{1, 1000, 4090, 65_530, 100_000, 1 << 30, math.MaxUint32 - 200}).Draw(t, "base")
		first := rapid.OneOf(rapid.Uint32Range(base, base+199), rapid.Uint32Range(1, math.MaxUint32-1)).Draw(t, "first")
		more := rapid.SampledFrom([]uint32{0, 0, 0, 3, 70, 65_535}).Draw(t, "more")
		return Leaf{span.UIDs{First: first, Last: first + min(more, math.MaxUint32-1-first)}, rapid.Uint32Range(1000, 1020).Draw(t, "table")}
	})
}

// run takes steps, and checks after each that every leaf that stays is found, and root is left alone.
func (k *kernel) run(t rapid.TB, steps []Step, staying []Leaf) {
	for _, step := range steps {
		k.do(t, step)
		k.expect(t, append(staying[:len(staying):len(staying)], Leaf{span.One[uint32](0), unix.RT_TABLE_MAIN}))
	}
}

func (k *kernel) expect(t rapid.TB, leaves []Leaf) {
	for _, leaf := range leaves {
		for _, uid := range []uint32{leaf.UIDs.First, leaf.UIDs.Last} {
			if table, _ := k.lookup(uid); table != leaf.Table {
				t.Fatalf("UID %d goes to table %d, want %d, by %+v", uid, table, leaf.Table, *k)
			}
		}
	}
}

func overlapsAny(leaves []Leaf, uids span.UIDs) bool {
	return slices.ContainsFunc(leaves, func(l Leaf) bool { return l.UIDs.Overlaps(uids) })
}

func TestNoLookupGoesWrongWhileUsersComeAndGo(t *testing.T) {
	seeded.Check(t, func(t *rapid.T) {
		var tree Tree
		var k kernel
		var leaves []Leaf
		for range 80 {
			if leaf := leafGenerator().Draw(t, "leaf"); !overlapsAny(leaves, leaf.UIDs) {
				k.run(t, tree.Add(leaf), leaves)
				leaves = append(leaves, leaf)
			} else {
				i := rapid.IntRange(0, len(leaves)-1).Draw(t, "leaving")
				leaf, leaves = leaves[i], slices.Concat(leaves[:i], leaves[i+1:])
				k.run(t, tree.Remove(leaf), leaves)
			}
			k.expect(t, leaves)
			if rest := Plan(New(leaves).Rules(), k); len(rest) > 0 {
				t.Fatalf("the fast path differs from the whole tree by %+v", rest)
			}
		}
		for _, leaf := range leaves {
			for _, uid := range []uint32{leaf.UIDs.First - 1, leaf.UIDs.Last + 1} {
				if !overlapsAny(leaves, span.One(uid)) {
					k.expect(t, []Leaf{{span.One(uid), unix.RT_TABLE_MAIN}})
				}
			}
		}
	})
}

func TestPlanLeadsFromAnyTreeToAnyOther(t *testing.T) {
	seeded.Check(t, func(t *rapid.T) {
		var staying []Leaf
		draw := func(leaves []Leaf) []Leaf {
			for _, leaf := range rapid.SliceOfN(leafGenerator(), 0, 25).Draw(t, "leaves") {
				if !overlapsAny(leaves, leaf.UIDs) {
					leaves = append(leaves, leaf)
				}
			}
			return leaves
		}
		staying = draw(nil)
		before, after := draw(slices.Clone(staying)), draw(slices.Clone(staying))
		var k kernel
		k.run(t, Plan(New(before).Rules(), nil), nil)
		k.run(t, Plan(New(after).Rules(), k), staying)
		k.expect(t, after)
	})
}

func TestLookupsAndLoginsStayShort(t *testing.T) {
	for name, uid := range map[string]func(uint32) uint32{
		"dense":  func(i uint32) uint32 { return 1000 + i },
		"sparse": func(i uint32) uint32 { return 1 + i*2_654_435_761%(math.MaxUint32-1) },
	} {
		var tree Tree
		var k kernel
		for i := range uint32(10_000) {
			if steps := tree.Add(Leaf{span.One(uid(i)), 1000 + i}); len(steps) > 6 {
				t.Fatalf("%s: user %d takes %d changes", name, i, len(steps))
			}
		}
		k = slices.SortedStableFunc(slices.Values(tree.Rules()), func(a, b Rule) int { return cmp.Compare(a.Priority, b.Priority) })
		for i := range uint32(10_000) {
			if table, steps := k.lookup(uid(i)); table != 1000+i || steps > 50 {
				t.Fatalf("%s: user %d finds table %d in %d steps", name, i, table, steps)
			}
		}
	}
}
