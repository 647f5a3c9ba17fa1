package tariff

import (
	"cmp"
	"math/big"
	"slices"

	"github.com/multiip/multiip/internal/tomldoc"
)

// share gives a provider a part of what one class brings in, or else of what the classes' shares leave.
type share struct {
	provider, class string
	part            *big.Rat
	measure         int // of the class's bytes
}

func (s share) byClass() bool { return s.class != "" }

func readShares(t *tomldoc.Table) (shares []share) {
	given := map[string]*big.Rat{}
	for _, section := range tables(t, "share") {
		s := share{
			provider: tomldoc.Value(section, "provider", "", title),
			class:    tomldoc.Value(section, "class", "", name("class")),
			part:     tomldoc.Value(section, "percent", nil, parsePercent),
		}
		section.Check(s.provider != "", "provider", "is missing")
		section.Check(s.part != nil || s.byClass(), "percent", "is missing: give a percentage, a class, or both")
		s.part = cmp.Or(s.part, rat(1))
		given[s.class] = add(s.part, cmp.Or(given[s.class], rat(0)))
		section.Check(given[s.class].Cmp(rat(1)) <= 0, "percent", "brings the shares to over 100")
		shares = append(shares, s)
	}
	return shares
}

// split is the shares of one charge.
type split struct {
	byClass, rest []share
	whole         int // the measure of the charge's bytes
}

// newSplit takes the charge's measure if that is a volume.
func (t *Tariff) newSplit(shares []share, bytes *Measure) (sp split) {
	for _, s := range shares {
		switch {
		case !s.byClass():
			sp.rest = append(sp.rest, s)
		case bytes != nil && (len(bytes.Classes) == 0 || slices.Contains(bytes.Classes, s.class)):
			part := *bytes
			part.Classes = []string{s.class}
			s.measure, sp.whole = t.measure(part), t.measure(*bytes)
			sp.byClass = append(sp.byClass, s)
		}
	}
	return sp
}

// weights sum to 1. The owner gets what no share takes.
func (sp split) weights(owner string, values []Value) map[string]*big.Rat {
	weights, left := map[string]*big.Rat{}, rat(1)
	give := func(provider string, part *big.Rat) {
		if part.Sign() != 0 {
			weights[provider], left = add(part, cmp.Or(weights[provider], rat(0))), sub(left, part)
		}
	}
	for _, s := range sp.byClass {
		give(s.provider, mul(s.part, quo(rat(values[s.measure].N), rat(values[sp.whole].N))))
	}
	rest := left
	for _, s := range sp.rest {
		give(s.provider, mul(s.part, rest))
	}
	give(owner, left)
	return weights
}
