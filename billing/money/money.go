// Package money has exact decimals, the one rule that rounds them, and a way to
// split an amount that loses nothing.
package money

import (
	"bytes"
	"fmt"
	"maps"
	"math/big"
	"slices"
	"strings"

	"github.com/shopspring/decimal"

	"github.com/multiip/multiip/internal/quantity"
)

// Decimal is an exact number that keeps its places: 5.00 stays 5.00. In JSON it
// is a string. The zero value is 0.
type Decimal struct{ d decimal.Decimal }

// Parse reads a decimal such as -12.50.
func Parse(text string) (Decimal, error) {
	exact, err := quantity.Number(text)
	if err != nil {
		return Decimal{}, err
	}
	_, fraction, _ := strings.Cut(strings.TrimSpace(text), ".")
	return Round(exact, int32(len(fraction))), nil
}

// Zero returns 0 with some places.
func Zero(places int32) Decimal { return Decimal{decimal.New(0, -places)} }

// Round rounds to some places, halves away from zero.
func Round(exact *big.Rat, places int32) Decimal {
	return Decimal{decimal.NewFromBigRat(exact, places)}
}

// Trimmed returns d without zeros at the end of its fraction.
func (d Decimal) Trimmed() Decimal { return Decimal{decimal.RequireFromString(d.d.String())} }

// Add returns d + e.
func (d Decimal) Add(e Decimal) Decimal { return Decimal{d.d.Add(e.d)} }

// Sub returns d - e.
func (d Decimal) Sub(e Decimal) Decimal { return Decimal{d.d.Sub(e.d)} }

// Neg returns -d.
func (d Decimal) Neg() Decimal { return Decimal{d.d.Neg()} }

// Sign returns -1, 0 or 1.
func (d Decimal) Sign() int { return d.d.Sign() }

// Rat returns d as a fraction.
func (d Decimal) Rat() *big.Rat { return d.d.Rat() }

// Places returns the length of d's fraction.
func (d Decimal) Places() int32 { return max(0, -d.d.Exponent()) }

func (d Decimal) String() string { return d.d.StringFixed(d.Places()) }

// MarshalText implements [encoding.TextMarshaler].
func (d Decimal) MarshalText() ([]byte, error) { return []byte(d.String()), nil }

// UnmarshalText implements [encoding.TextUnmarshaler]. It takes longer numbers
// than [Parse], since a product of two of those must be read back.
func (d *Decimal) UnmarshalText(text []byte) (err error) {
	const longest = 100
	if len(text) > longest || bytes.ContainsAny(text, "eE") {
		return fmt.Errorf("%.40q is not a decimal such as 12.50", text)
	}
	d.d, err = decimal.NewFromString(string(text))
	return err
}

// Shares is an amount by the provider that it goes to.
type Shares map[string]Decimal

// Add adds other to s.
func (s Shares) Add(other Shares) {
	for provider, part := range other {
		s[provider] = s[provider].Add(part)
	}
}

// Split shares an amount out by weights that sum to 1. Each part is rounded down
// in size to the amount's last place. What is left goes, a unit each, to those
// that lost most, and among equals to the first by name.
func Split(amount Decimal, weights map[string]*big.Rat) Shares {
	shares, lost := Shares{}, map[string]*big.Rat{}
	providers := slices.Sorted(maps.Keys(weights))
	if len(providers) == 1 {
		return Shares{providers[0]: amount}
	}
	units := new(big.Rat).SetInt(amount.d.Abs().Coefficient())
	of := func(n *big.Int) Decimal {
		return Decimal{decimal.NewFromBigInt(n.Mul(n, big.NewInt(int64(amount.Sign()))), amount.d.Exponent())}
	}
	left := amount
	for _, provider := range providers {
		exact := new(big.Rat).Mul(units, weights[provider])
		whole, rest := new(big.Int).DivMod(exact.Num(), exact.Denom(), new(big.Int))
		shares[provider], lost[provider] = of(whole), new(big.Rat).SetFrac(rest, exact.Denom())
		left = left.Sub(shares[provider])
	}
	slices.SortStableFunc(providers, func(a, b string) int { return lost[b].Cmp(lost[a]) })
	for _, provider := range providers {
		if unit := of(big.NewInt(1)); left.Sign() != 0 {
			shares[provider], left = shares[provider].Add(unit), left.Sub(unit)
		}
	}
	return shares
}
