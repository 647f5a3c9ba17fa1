// Package ruletree lays out policy-routing rules so that a lookup finds a UID's
// table in a few dozen steps, however many users there are.
//
// The kernel tries rules one after another, so a rule per user makes every
// unconnected send cost as much as the list is long. Here the rules form a
// radix tree over the bits of the UID, joined by goto. A node is a cell of 8^k
// UIDs and exists only where it has two ranges to tell apart. Its priority
// follows from its cell, so no node ever moves.
//
// The tree lies after the main table's rule. One rule just before that jumps
// into it, so a site's own rules come first and other UIDs never enter.
package ruletree

import (
	"cmp"
	"math"
	"math/bits"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/multiip/multiip/internal/span"
)

// Priorities.
const (
	// EntryPriority is the last before the main table's.
	EntryPriority = 32765
	// First and Last bound the band that has every other rule of the tree.
	First = 900_000_000
	Last  = tail + 1

	tail = 2_140_000_000
)

const (
	digit     = 3  // bits of the UID per level
	rootLevel = 11 // the level whose one cell has every UID
)

// Leaf sends some UIDs to a table.
type Leaf struct {
	UIDs  span.UIDs
	Table uint32
}

// Rule sends UIDs on to the rule with the priority Goto, or looks Table up.
type Rule struct {
	Priority    uint32
	UIDs        span.UIDs
	Goto, Table uint32
}

// Anyone is the UIDs of a rule that does not ask.
var Anyone = span.UIDs{Last: math.MaxUint32}

// Tree is a set of leaves that do not overlap. The zero value is empty.
type Tree struct{ leaves []Leaf }

// New returns the tree of leaves that do not overlap.
func New(leaves []Leaf) *Tree {
	return &Tree{slices.SortedFunc(slices.Values(leaves), func(a, b Leaf) int { return cmp.Compare(a.UIDs.First, b.UIDs.First) })}
}

// Rules returns every rule.
func (t *Tree) Rules() []Rule { return t.rules(func(cell) bool { return true }) }

// Add takes in a leaf that overlaps no other, and returns the steps that the kernel needs.
func (t *Tree) Add(leaf Leaf) []Step {
	return t.edit(leaf, func(i int) { t.leaves = slices.Insert(t.leaves, i, leaf) })
}

// Remove is the inverse of [Tree.Add].
func (t *Tree) Remove(leaf Leaf) []Step {
	return t.edit(leaf, func(i int) {
		if i < len(t.leaves) && t.leaves[i] == leaf {
			t.leaves = slices.Delete(t.leaves, i, i+1)
		}
	})
}

// edit compares only the nodes that contain the leaf. No other can change.
func (t *Tree) edit(leaf Leaf, change func(index int)) []Step {
	onPath := func(c cell) bool { return c.uids().Covers(leaf.UIDs) }
	before := t.rules(onPath)
	change(startingAt(t.leaves, uint64(leaf.UIDs.First)))
	return Plan(t.rules(onPath), before)
}

func (t *Tree) rules(visit func(cell) bool) []Rule {
	if len(t.leaves) == 0 {
		return nil
	}
	root := cell{level: rootLevel}
	rules := []Rule{
		{Priority: EntryPriority, UIDs: span.UIDs{First: t.leaves[0].UIDs.First, Last: math.MaxUint32 - 1}, Goto: root.priority()},
		// For lookups that the main and default tables have failed.
		{Priority: First, UIDs: Anyone, Goto: tail},
		// No rule can jump back, so the two that the entry skipped are repeated.
		{Priority: tail, UIDs: Anyone, Table: unix.RT_TABLE_MAIN},
		{Priority: tail + 1, UIDs: Anyone, Table: unix.RT_TABLE_DEFAULT},
	}
	return appendNode(rules, root, t.leaves, visit)
}

// appendNode adds the rules of the node that has leaves. They share a priority
// and do not overlap, so their order does not matter.
func appendNode(rules []Rule, node cell, leaves []Leaf, visit func(cell) bool) []Rule {
	priority := node.priority()
	rules = append(rules, Rule{Priority: priority + 1, UIDs: Anyone, Goto: tail})
	for i := 0; i < len(leaves); {
		end := i + len(within(leaves[i:], cellAt(node.level-1, leaves[i].UIDs.First)))
		if end-i < 2 { // alone in its part of the node, or lying across parts
			rules = append(rules, Rule{Priority: priority, UIDs: leaves[i].UIDs, Table: leaves[i].Table})
			i++
			continue
		}
		child := smallestCell(leaves[i].UIDs.First, leaves[end-1].UIDs.Last)
		uids := child.uids()
		if i > 0 {
			uids.First = max(uids.First, leaves[i-1].UIDs.Last+1)
		}
		if end < len(leaves) {
			uids.Last = min(uids.Last, leaves[end].UIDs.First-1)
		}
		uids.First, uids.Last = max(uids.First, 1), min(uids.Last, math.MaxUint32-1) // the kernel refuses UID -1
		rules = append(rules, Rule{Priority: priority, UIDs: uids, Goto: child.priority()})
		if visit(child) {
			rules = appendNode(rules, child, leaves[i:end], visit)
		}
		i = end
	}
	return rules
}

// within returns the leading leaves that end inside a cell.
func within(leaves []Leaf, c cell) []Leaf {
	last := c.uids().Last
	n := startingAt(leaves, uint64(last)+1)
	if leaves[n-1].UIDs.Last > last {
		n--
	}
	return leaves[:n]
}

func startingAt(leaves []Leaf, uid uint64) int {
	i, _ := slices.BinarySearchFunc(leaves, uid, func(l Leaf, uid uint64) int { return cmp.Compare(uint64(l.UIDs.First), uid) })
	return i
}

// cell is the 8^level UIDs whose higher bits are index.
type cell struct {
	level int
	index uint64
}

func cellAt(level int, uid uint32) cell { return cell{level, uint64(uid) >> (digit * level)} }

func smallestCell(first, last uint32) cell {
	return cellAt((bits.Len32(first^last)+digit-1)/digit, first)
}

func (c cell) uids() span.UIDs {
	first := c.index << (digit * c.level)
	return span.UIDs{First: uint32(first), Last: uint32(min(first+1<<(digit*c.level)-1, math.MaxUint32))}
}

// priority numbers the cells level by level from the root, so every goto goes
// forwards. Each has two priorities: its entries, and its way out.
func (c cell) priority() uint32 {
	n := c.index
	for level := rootLevel; level > c.level; level-- {
		n += cellAt(level, math.MaxUint32).index + 1
	}
	return uint32(First + 1 + 2*n)
}

// Step is one change to the kernel's rules.
type Step struct {
	Rule
	Remove bool
}

// Plan returns the steps from have to want, in an order in which every UID that
// both send to one table goes there after each step. Rules are added from the
// leaves up, so a jump never leads to a part that is unfinished, and removed
// from the root down, so that nothing leads to a part being taken away.
func Plan(want, have []Rule) []Step {
	surplus := make(map[Rule]int, len(have))
	for _, rule := range have {
		surplus[rule]++
	}
	var add, remove []Step
	for _, rule := range want {
		if surplus[rule]--; surplus[rule] < 0 {
			add = append(add, Step{Rule: rule})
		}
	}
	for _, rule := range have {
		if surplus[rule] > 0 {
			surplus[rule]--
			remove = append(remove, Step{rule, true})
		}
	}
	slices.SortStableFunc(add, func(a, b Step) int { return cmp.Compare(b.Priority, a.Priority) })
	slices.SortStableFunc(remove, func(a, b Step) int { return cmp.Compare(a.Priority, b.Priority) })
	return append(add, remove...)
}
