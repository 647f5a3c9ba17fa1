// Package nft makes an nftables table of the inet family match a description.
//
// Everything it builds can be written in the nft language, so that
// `nft list ruleset` shows it and can load it again.
package nft

import (
	"crypto/sha256"
	"fmt"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/binaryutil"
	"github.com/google/nftables/expr"
)

// Table is the whole of what a table should hold.
type Table struct {
	Sets   []Set
	Chains []Chain
}

// Chain is a list of rules. With a Hook, packets enter it and are accepted at its end.
type Chain struct {
	Name     string
	Hook     *nftables.ChainHook
	Priority int32
	NAT      bool
	Rules    []Rule
}

// Set is a named set, or a map if it has a Value.
type Set struct {
	Name     string
	Key      []Field
	Value    []Field
	Interval bool
	// RangeValue makes each value a range: the Value fields twice, first and last.
	RangeValue bool

	// Size, unless it is 0, bounds the elements.
	Size uint32
	// A Dynamic set is filled by packets. Its Elements only seed it when it is created.
	Dynamic bool
	Counter bool
	Timeout time.Duration

	Elements []Element
}

// Element is a key, or in an interval set the keys from Key to Last. The
// strings hold bytes as the kernel has them.
type Element struct{ Key, Last, Value string }

func (s Set) describe(table *nftables.Table) *nftables.Set {
	set := &nftables.Set{
		Table: table, Name: s.Name,
		ID:            1, // sets are found by name; 0 would draw on the library's unlocked counter
		KeyType:       typeOf(s.Key),
		Concatenation: s.Interval && len(s.Key) > 1,
		Interval:      s.Interval,
		Dynamic:       s.Dynamic, Size: s.Size, Counter: s.Counter,
		HasTimeout: s.Timeout > 0, Timeout: s.Timeout,
	}
	if len(s.Key) == 1 && s.Key[0].hostOrder {
		set.KeyByteOrder = binaryutil.NativeEndian
	}
	if len(s.Value) > 0 {
		set.IsMap, set.DataType = true, typeOf(s.Value)
	}
	if s.RangeValue {
		set.DataType.Bytes *= 2
	}
	return set
}

func typeOf(fields []Field) nftables.SetDatatype {
	if len(fields) == 1 {
		return fields[0].typ
	}
	types := make([]nftables.SetDatatype, len(fields))
	for i, field := range fields {
		types[i] = field.typ
	}
	return nftables.MustConcatSetType(types...)
}

// shape is what cannot change without making a set anew.
func shape(s *nftables.Set) string {
	return fmt.Sprint(s.KeyType.Bytes, s.DataType.Bytes, s.IsMap, s.Interval, s.HasTimeout)
}

// encode gives elements the kernel's form. There, an interval of a plain key is
// two elements: its first key, and a marker on the key after its last.
func (s Set) encode(elements []Element) []nftables.SetElement {
	out := make([]nftables.SetElement, 0, len(elements))
	for _, e := range elements {
		element := nftables.SetElement{Key: []byte(e.Key), Val: []byte(e.Value)}
		if s.Interval && len(s.Key) > 1 {
			element.KeyEnd = []byte(e.Last)
		}
		out = append(out, element)
		if s.Interval && len(s.Key) == 1 {
			if after, ok := successor(e.Last); ok {
				out = append(out, nftables.SetElement{Key: after, IntervalEnd: true})
			}
		}
	}
	return out
}

func successor(key string) ([]byte, bool) {
	next := []byte(key)
	for i := len(next) - 1; i >= 0; i-- {
		if next[i]++; next[i] != 0 {
			return next, true
		}
	}
	return nil, false
}

func (c Chain) describe(table *nftables.Table) *nftables.Chain {
	chain := &nftables.Chain{Table: table, Name: c.Name}
	if c.Hook != nil {
		chain.Hooknum, chain.Priority = c.Hook, new(nftables.ChainPriority(c.Priority))
		chain.Type, chain.Policy = nftables.ChainTypeFilter, new(nftables.ChainPolicyAccept)
		if c.NAT {
			chain.Type = nftables.ChainTypeNAT
		}
	}
	return chain
}

// hook is what cannot change without making a chain anew, and the policy.
func hook(c *nftables.Chain) string {
	if c.Hooknum == nil || c.Priority == nil || c.Policy == nil {
		return ""
	}
	return fmt.Sprint(*c.Hooknum, *c.Priority, c.Type, *c.Policy)
}

// stamp is the comment that every rule carries: a digest of all chains and
// rules, and their number. Reading comments back tells a table that is right
// from one that is outdated or damaged, without decoding any rule.
func (t Table) stamp() (string, error) {
	digest, rules := sha256.New(), 0
	for _, chain := range t.Chains {
		fmt.Fprintln(digest, chain.Name, hook(chain.describe(nil)))
		for _, rule := range chain.Rules {
			rules++
			for _, e := range rule {
				raw, err := expr.Marshal(byte(nftables.TableFamilyINet), e)
				if err != nil {
					return "", err
				}
				digest.Write(raw)
			}
			fmt.Fprintln(digest)
		}
	}
	return fmt.Sprintf("%x/%d", digest.Sum(nil)[:4], rules), nil
}
