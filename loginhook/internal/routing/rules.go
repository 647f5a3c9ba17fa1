package routing

import (
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/multiip/multiip/internal/hostnet"
	"github.com/multiip/multiip/internal/span"
	"github.com/multiip/multiip/loginhook/internal/ruletree"
)

const (
	// ruleProtocol is "kernel", because systemd-networkd deletes other rules that it did not make.
	ruleProtocol   = unix.RTPROT_KERNEL
	bypassPriority = ruletree.EntryPriority - 1
)

// nonRoot tells our bypass rules from a site's at the same priority.
var nonRoot = span.UIDs{First: 1, Last: math.MaxUint32 - 1}

func isOurPriority(priority uint32) bool {
	return priority == bypassPriority || priority == ruletree.EntryPriority || ruletree.First <= priority && priority <= ruletree.Last
}

// ruleSet is our rules of one family.
type ruleSet struct {
	tree   []ruletree.Rule
	bypass []netip.Prefix
	// foreign rules are in the tree's band, and not of its making.
	foreign []netlink.Rule
}

func (r *Router) readRules(family int) (ruleSet, error) {
	var set ruleSet
	rules, err := r.handle.RuleList(family)
	if err != nil && !errors.Is(err, unix.EAFNOSUPPORT) {
		return set, fmt.Errorf("list rules: %w", err)
	}
	for _, rule := range rules {
		ours := ruletree.Rule{Priority: uint32(rule.Priority), UIDs: ruletree.Anyone, Goto: uint32(max(rule.Goto, 0)), Table: uint32(rule.Table)}
		if rule.UIDRange != nil {
			ours.UIDs = span.UIDs{First: rule.UIDRange.Start, Last: rule.UIDRange.End}
		}
		switch marked := rule.Protocol == ruleProtocol; {
		case rule.Family != family || !isOurPriority(ours.Priority):
		case marked && ours.Priority == bypassPriority && ours.UIDs == nonRoot:
			set.bypass = append(set.bypass, prefixOrAll(hostnet.Prefix(rule.Dst), family))
		case marked && (ours.Priority >= ruletree.First || ours.Goto >= ruletree.First):
			set.tree = append(set.tree, ours)
		case ours.Priority >= ruletree.First:
			set.foreign = append(set.foreign, rule)
		}
	}
	return set, nil
}

// prefixOrAll makes up for a dump leaving a destination of /0 out.
func prefixOrAll(prefix netip.Prefix, family int) netip.Prefix {
	switch {
	case prefix.IsValid():
		return prefix
	case family == unix.AF_INET:
		return netip.PrefixFrom(netip.IPv4Unspecified(), 0)
	}
	return netip.PrefixFrom(netip.IPv6Unspecified(), 0)
}

func (r *Router) convergeRules(w *work, have inventory, family int, bindings []Binding) {
	rules := have.rules[family]
	for _, rule := range rules.foreign {
		w.did(r.handle.RuleDel(&rule))
	}
	for _, prefix := range r.bypass {
		if familyOf(prefix.Addr()) == family && !slices.Contains(rules.bypass, prefix) {
			w.did(r.step(bypassRule(prefix), false))
		}
	}
	var leaves []ruletree.Leaf
	for _, b := range bindings {
		if slices.ContainsFunc(b.Addrs, func(addr netip.Addr) bool { return familyOf(addr) == family }) {
			leaves = append(leaves, b.leaves(r.tables.of(b.UID))...)
		}
	}
	if r.trees == nil {
		r.trees = map[int]*ruletree.Tree{}
	}
	r.trees[family] = ruletree.New(leaves)
	for _, step := range ruletree.Plan(r.trees[family].Rules(), rules.tree) {
		w.did(r.step(treeRule(family, step.Rule), step.Remove))
	}
	for _, prefix := range rules.bypass {
		if !slices.Contains(r.bypass, prefix) {
			w.did(r.step(bypassRule(prefix), true))
		}
	}
}

func (r *Router) apply(family int, steps []ruletree.Step) error {
	for _, step := range steps {
		if err := r.step(treeRule(family, step.Rule), step.Remove); err != nil {
			return err
		}
	}
	return nil
}

func (r *Router) step(rule *netlink.Rule, remove bool) (err error) {
	if remove {
		err = r.deleted(r.handle.RuleDel(rule))
	} else {
		err = r.handle.RuleAdd(rule)
	}
	if err != nil {
		return fmt.Errorf("change routing rule %d: %w", rule.Priority, err)
	}
	return nil
}

func treeRule(family int, ours ruletree.Rule) *netlink.Rule {
	rule := netlink.NewRule()
	rule.Family, rule.Protocol, rule.Priority, rule.Table = family, ruleProtocol, int(ours.Priority), int(ours.Table)
	if ours.Goto != 0 {
		rule.Goto = int(ours.Goto)
	}
	if ours.UIDs != ruletree.Anyone {
		rule.UIDRange = netlink.NewRuleUIDRange(ours.UIDs.First, ours.UIDs.Last)
	}
	return rule
}

func bypassRule(prefix netip.Prefix) *netlink.Rule {
	rule := treeRule(familyOf(prefix.Addr()), ruletree.Rule{Priority: bypassPriority, UIDs: nonRoot, Table: unix.RT_TABLE_MAIN})
	rule.Dst = hostnet.IPNet(prefix)
	return rule
}
