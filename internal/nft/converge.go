package nft

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/google/nftables"
	"github.com/google/nftables/userdata"
)

// Outcome says what [Conn.Converge] found.
type Outcome struct {
	// Changed says that the table differed from its description.
	Changed bool
	// Damaged says that the table was missing, or was not as any Converge left
	// it. Packets may have passed that its rules should have seen.
	Damaged bool
}

// present is a table as the kernel has it.
type present struct {
	awake  bool
	sets   map[string]*nftables.Set
	chains map[string]*nftables.Chain
	stamps []string
}

// Converge makes the table match want, in one transaction. Dynamic sets keep
// their elements and counters.
func (c *Conn) Converge(want Table) (Outcome, error) {
	var outcome Outcome
	err := c.use(func() error {
		generation, err := c.generation()
		if err != nil {
			return err
		}
		have, err := c.read()
		if err != nil {
			return err
		}
		outcome.Damaged = !have.whole()
		if outcome.Changed, err = c.plan(want, have); err != nil {
			return err
		}
		if c.verified = generation; !outcome.Changed {
			return nil
		}
		return c.commit()
	})
	return outcome, err
}

func (c *Conn) read() (present, error) {
	have := present{sets: map[string]*nftables.Set{}, chains: map[string]*nftables.Chain{}}
	table, err := c.find()
	if table == nil {
		return have, err
	}
	have.awake = table.Flags == 0
	sets, err := c.lib.GetSets(c.table)
	if err != nil {
		return have, err
	}
	for _, set := range sets {
		if !set.Anonymous { // those go with their rules
			have.sets[set.Name] = set
		}
	}
	chains, err := c.lib.ListChainsOfTableFamily(c.table.Family)
	if err != nil {
		return have, err
	}
	for _, chain := range chains {
		if chain.Table.Name == c.table.Name {
			have.chains[chain.Name] = chain
		}
	}
	have.stamps, err = c.comments()
	return have, err
}

// whole reports whether the table has all the rules of one description, and no others.
func (p present) whole() bool {
	return p.awake && len(slices.Compact(slices.Clone(p.stamps))) == 1 &&
		strings.HasSuffix(p.stamps[0], fmt.Sprintf("/%d", len(p.stamps)))
}

// plan queues what is needed, and reports whether anything is.
func (c *Conn) plan(want Table, have present) (bool, error) {
	stamp, err := want.stamp()
	if err != nil {
		return false, err
	}
	oldSets, oldChains := c.surplus(want, have)
	// Compare first: reading from the socket does not mix with what is queued.
	var refill []Set
	for _, set := range want.Sets {
		if have.sets[set.Name] == nil {
			if set.RangeValue {
				if err := c.declare(set); err != nil {
					return false, err
				}
			}
			refill = append(refill, set)
		} else if same, err := c.holds(set); err != nil {
			return false, err
		} else if !same {
			refill = append(refill, set)
		}
	}
	rebuild := !have.whole() || have.stamps[0] != stamp || len(oldSets)+len(oldChains) > 0 ||
		len(have.sets) < len(want.Sets) || len(have.chains) < len(want.Chains)
	if rebuild {
		c.lib.FlushTable(c.lib.AddTable(c.table))
		for _, set := range oldSets {
			c.lib.DelSet(set)
		}
		for _, chain := range oldChains {
			c.lib.DelChain(chain)
		}
	}
	for _, set := range refill {
		err = errors.Join(err, c.fill(set, have.sets[set.Name] != nil))
	}
	if rebuild {
		c.addChains(want.Chains, stamp)
	}
	return rebuild || len(refill) > 0, err
}

// surplus takes out of have, and returns, the sets and chains that want cannot use.
func (c *Conn) surplus(want Table, have present) (sets []*nftables.Set, chains []*nftables.Chain) {
	for name, set := range have.sets {
		i := slices.IndexFunc(want.Sets, func(s Set) bool { return s.Name == name })
		if i < 0 || shape(set) != shape(want.Sets[i].describe(c.table)) {
			sets = append(sets, set)
			delete(have.sets, name)
		}
	}
	for name, chain := range have.chains {
		i := slices.IndexFunc(want.Chains, func(c Chain) bool { return c.Name == name })
		if i < 0 || hook(chain) != hook(want.Chains[i].describe(c.table)) {
			chains = append(chains, chain)
			delete(have.chains, name)
		}
	}
	return sets, chains
}

// holds reports whether a set that exists has the elements it should.
func (c *Conn) holds(set Set) (bool, error) {
	if set.Dynamic {
		return true, nil
	}
	type form struct {
		Element
		end bool
	}
	missing := make(map[form]bool, len(set.Elements))
	for _, e := range set.encode(set.Elements) {
		missing[form{Element{string(e.Key), string(e.KeyEnd), string(e.Val)}, e.IntervalEnd}] = true
	}
	same := true
	err := c.elements(set.Name, func(e entry) {
		f := form{Element{string(e.key), string(e.last), string(e.value)}, e.end}
		same = same && missing[f]
		delete(missing, f)
	})
	return same && len(missing) == 0, err
}

func (c *Conn) fill(set Set, exists bool) error {
	described := set.describe(c.table)
	if exists {
		c.lib.FlushSet(described)
	} else if !set.RangeValue {
		if err := c.lib.AddSet(described, nil); err != nil {
			return err
		}
	}
	return queue(c.lib.SetAddElements, described, set.encode(set.Elements))
}

func (c *Conn) addChains(chains []Chain, stamp string) {
	for _, chain := range chains { // all first, as rules refer to them
		c.lib.AddChain(chain.describe(c.table))
	}
	comment := userdata.AppendString(nil, userdata.TypeComment, stamp)
	for _, chain := range chains {
		for _, rule := range chain.Rules {
			c.lib.AddRule(&nftables.Rule{Table: c.table, Chain: chain.describe(c.table), Exprs: rule, UserData: comment})
		}
	}
}
