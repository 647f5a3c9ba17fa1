package counter

import (
	"fmt"
	"slices"

	"github.com/multiip/multiip/internal/iprange"
	"github.com/multiip/multiip/internal/nft"
	"github.com/multiip/multiip/meter"
)

// Sorter adds to a table the chains that sort packets into classes.
type Sorter struct {
	nft.Table
	Rules meter.RuleSet
	// Count returns the rules that add a packet to exactly one counter of a set.
	Count func(Set) []nft.Rule
	// Current is the generation that is counted into.
	Current *Generation
}

// Sort adds the chain that picks a packet's class, and returns its name.
func (s *Sorter) Sort(f *nft.Family, in bool) string {
	var rules []nft.Rule
	if f == nft.IPv6 { // neighbour discovery is the link's traffic, not the user's
		rules = append(rules, nft.All(nft.NeighbourDiscovery, nft.Accept))
	}
	for i, class := range s.Rules {
		for _, match := range s.matches(i, class, f, in) {
			rules = append(rules, nft.All(match, nft.Goto(Set{"count", class.Name, f, in}.Name())))
		}
	}
	for _, class := range s.Rules.Names() {
		counting := s.Count(s.Current.Set(class, f, in))
		if class == meter.DefaultClass {
			rules = append(rules, counting...)
		}
		if slices.ContainsFunc(s.Rules, func(c meter.Class) bool { return c.Name == class }) {
			s.Chains = append(s.Chains, nft.Chain{Name: Set{"count", class, f, in}.Name(), Rules: counting})
		}
	}
	name := direction(in) + f.Suffix
	s.Chains = append(s.Chains, nft.Chain{Name: name, Rules: rules})
	return name
}

// matches returns the alternatives by which a packet is of a class.
func (s *Sorter) matches(index int, class meter.Class, f *nft.Family, in bool) []nft.Rule {
	ends, common := f.Ends(in), f.Packets
	if len(class.Prefixes) > 0 {
		set := s.intervals(fmt.Sprintf("class%d_prefixes%s", index, f.Suffix), ends.Remote, f.Ranges(iprange.OfAll(class.Prefixes)))
		common = nft.All(common, set.Has())
	}
	var ports nft.Rule
	if len(class.Ports) > 0 {
		ports = s.intervals(fmt.Sprintf("class%d_ports", index), ends.RemotePort, nft.Ports(class.Ports)).Has()
	}
	matches := either([]nft.Rule{common}, class.DSCP, f.DSCP)
	return either(matches, class.Transports(), func(p byte) nft.Rule { return nft.All(nft.Protocol(p), ports) })
}

// either multiplies rules by a list of alternatives, if there are any.
func either(rules []nft.Rule, values []uint8, match func(byte) nft.Rule) []nft.Rule {
	if len(values) == 0 {
		return rules
	}
	var product []nft.Rule
	for _, rule := range rules {
		for _, value := range values {
			product = append(product, nft.All(rule, match(value)))
		}
	}
	return product
}

// intervals adds a set unless the other direction has.
func (s *Sorter) intervals(name string, key nft.Field, elements []nft.Element) nft.Set {
	set := nft.Set{Name: name, Key: []nft.Field{key}, Interval: true, Elements: elements}
	if !slices.ContainsFunc(s.Sets, func(other nft.Set) bool { return other.Name == name }) {
		s.Sets = append(s.Sets, set)
	}
	return set
}
