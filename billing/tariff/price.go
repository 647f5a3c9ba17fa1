package tariff

import (
	"math/big"
	"slices"

	"github.com/multiip/multiip/billing/money"
)

const quantityPlaces = 9

type charge struct {
	name string
	pricer
	split split
}

// pricer is a kind of charge. It adds its items with [pricing.add].
type pricer interface{ price(p *pricing) }

// pricing is a tariff being applied to some usage, charge by charge.
type pricing struct {
	*Tariff
	Usage
	// items has those of each charge so far. The last is being priced.
	items   [][]Item
	weights map[string]*big.Rat
}

// Price returns the items of some usage, in the order of the charges. Tiers that it does not reach are left out.
func (t *Tariff) Price(u Usage) []Item {
	p := pricing{Tariff: t, Usage: u}
	for _, c := range t.charges {
		p.items, p.weights = append(p.items, nil), c.split.weights(t.provider, u.Values)
		c.price(&p)
	}
	return slices.Concat(p.items...)
}

// add is the one place where money is rounded.
func (p *pricing) add(tier string, exact *big.Rat, unit string, price money.Decimal, doubt Doubt) {
	i, amount := len(p.items)-1, money.Round(mul(exact, price.Rat()), p.Places)
	p.items[i] = append(p.items[i], Item{
		Charge: p.charges[i].name, Tier: tier, Quantity: money.Round(exact, quantityPlaces).Trimmed(), Unit: unit,
		Price: price, Amount: amount, Doubt: doubt, Shares: money.Split(amount, p.weights),
	})
}

// sum adds up the items of some earlier charges, or of all.
func (p *pricing) sum(of ...int) Item {
	sum := Item{Shares: money.Shares{}}
	for i, items := range p.items[:len(p.items)-1] {
		for _, item := range items {
			if len(of) == 0 || slices.Contains(of, i) {
				sum.Amount, sum.Doubt = sum.Amount.Add(item.Amount), sum.Or(item.Doubt)
				sum.Shares.Add(item.Shares)
			}
		}
	}
	return sum
}

type fixed struct {
	fee     money.Decimal
	perUser bool
}

func (f fixed) price(p *pricing) {
	if f.perUser {
		p.add("", p.UserMonths, "user-month", f.fee, Doubt{})
	} else if !p.Member {
		p.add("", p.Months, "month", f.fee, Doubt{})
	}
}

// metered prices the largest of its measures, each part of it by the tier that it falls in.
type metered struct {
	measures []int
	unit     string
	per      int64
	tiers    []tier
	// In part of a month, the bounds of tiers shrink. For a rate, the quantity does.
	rate bool
}

type tier struct {
	name  string
	upTo  *big.Rat // nil in the last
	price money.Decimal
}

// bitsPerSecond turns the bytes of a bucket into its rate.
var bitsPerSecond = big.NewRat(8, 300)

func (m metered) price(p *pricing) {
	var v Value
	for _, i := range m.measures {
		v = Value{max(v.N, p.Values[i].N), v.Or(p.Values[i].Doubt)}
	}
	used, bounds, units := rat(v.N), p.Months, big.NewRat(1, m.per)
	if m.rate {
		used, bounds, units = mul(used, bitsPerSecond), rat(1), mul(units, p.Months)
	}
	priced := new(big.Rat)
	for _, t := range m.tiers {
		top := used
		if t.upTo != nil {
			top = least(used, mul(t.upTo, bounds))
		}
		if p.add(t.name, mul(sub(top, priced), units), m.unit, t.price, v.Doubt); top == used {
			return
		}
		priced = top
	}
}

// discount takes a part off what some earlier charges come to, above a bound.
type discount struct {
	part, over *big.Rat
	of         []int
}

func (d discount) price(p *pricing) {
	base := p.sum(d.of...)
	excess := sub(base.Amount.Rat(), mul(d.over, p.Months))
	if excess.Sign() <= 0 {
		return
	}
	p.weights = map[string]*big.Rat{} // providers give as they got
	for provider, part := range base.Shares {
		p.weights[provider] = quo(part.Rat(), base.Amount.Rat())
	}
	p.add("", excess, p.Currency, money.Round(d.part, 20).Trimmed().Neg(), base.Doubt)
}

func rat(n int64) *big.Rat       { return new(big.Rat).SetInt64(n) }
func add(a, b *big.Rat) *big.Rat { return new(big.Rat).Add(a, b) }
func sub(a, b *big.Rat) *big.Rat { return new(big.Rat).Sub(a, b) }
func mul(a, b *big.Rat) *big.Rat { return new(big.Rat).Mul(a, b) }

// quo is 0 where b is, so that no usage can keep an invoice from being made.
func quo(a, b *big.Rat) *big.Rat {
	if b.Sign() == 0 {
		return b
	}
	return new(big.Rat).Quo(a, b)
}

func least(a, b *big.Rat) *big.Rat {
	if b.Cmp(a) < 0 {
		return b
	}
	return a
}

func greatest(a, b *big.Rat) *big.Rat {
	if b.Cmp(a) > 0 {
		return b
	}
	return a
}
