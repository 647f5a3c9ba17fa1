// Package tariff reads tariffs, and prices measured usage by them. It knows
// neither the ledger nor accounts: a tariff lists the measures that it needs, and
// turns their values into lines.
package tariff

import (
	"math/big"
	"reflect"
	"slices"
	"time"

	"github.com/multiip/multiip/billing/money"
)

// Tariff is one version of a price list. It does not change once parsed.
type Tariff struct {
	Name string
	// From is when this version starts to apply. It is zero if the file does not say.
	From     time.Time
	Currency string
	// Places is the length of the currency's fraction.
	Places int32
	// Measures are what [Tariff.Price] needs.
	Measures []Measure

	zone     *time.Location
	provider string
	bands    []band
	charges  []charge
}

// Kind is what a measure measures.
type Kind int

// The kinds, with the units of their values.
const (
	// Volume is in bytes.
	Volume Kind = iota
	// Percentile is the bytes of the five-minute bucket at a rank.
	Percentile
	// Held is the microseconds for which addresses were held.
	Held
	// Sessions is a count.
	Sessions
)

// Measure is a number that a tariff needs of an account's usage. Empty lists select all.
type Measure struct {
	Kind Kind
	// Band, if set, selects the times for which [Tariff.Band] returns it.
	Band string

	// For volumes and percentiles.
	Out, In bool
	Classes []string
	// Rank is the percentile, in thousandths of all buckets.
	Rank int

	// For addresses.
	Static, Dynamic bool
	Pools           []string
}

// measure returns the index of m, which it adds if need be.
func (t *Tariff) measure(m Measure) int {
	i := slices.IndexFunc(t.Measures, func(other Measure) bool { return reflect.DeepEqual(m, other) })
	if i < 0 {
		i, t.Measures = len(t.Measures), append(t.Measures, m)
	}
	return i
}

// Usage is what one account used while a tariff applied, within one month.
type Usage struct {
	// Months is the part of the month in which the account had any member, and
	// UserMonths the sum of each member's part.
	Months, UserMonths *big.Rat
	// Member says that this is one member's part of a customer's usage, which bears no fee by the month.
	Member bool
	// Values has one for each of the tariff's measures.
	Values []Value
}

// Value is the result of a measure.
type Value struct {
	N int64
	Doubt
}

// Doubt says what a number rests on.
type Doubt struct {
	// Estimated readings were scaled from sampled packets.
	Estimated bool `json:"estimated"`
	// Incomplete readings have a gap, so the true number may be higher.
	Incomplete bool `json:"incomplete"`
}

// Or returns the doubts of both.
func (d Doubt) Or(e Doubt) Doubt {
	return Doubt{d.Estimated || e.Estimated, d.Incomplete || e.Incomplete}
}

// Item is what a charge, or one tier of it, comes to.
type Item struct {
	Charge string `json:"charge"`
	// Tier is empty, "included", or a tier's number from 1.
	Tier string `json:"tier,omitempty"`
	// Quantity is shown to nine places. Amount is the exact quantity times Price, rounded.
	Quantity money.Decimal `json:"quantity"`
	Unit     string        `json:"unit"`
	Price    money.Decimal `json:"price"`
	Amount   money.Decimal `json:"amount"`
	Doubt
	// Shares sum to Amount.
	Shares money.Shares `json:"shares"`
}
