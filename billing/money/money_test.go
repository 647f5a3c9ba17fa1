package money

import (
	"fmt"
	"math/big"
	"testing"

	"pgregory.net/rapid"

	"github.com/multiip/multiip/internal/seeded"
)

func TestHalvesRoundAwayFromZero(t *testing.T) {
	for exact, want := range map[string]string{
		"1/200": "0.01", "-1/200": "-0.01", "499999999999999999999/100000000000000000000000": "0.00",
		"2.675": "2.68", "0.025": "0.03", "5": "5.00", "-1/300": "0.00", "2/3": "0.67",
	} {
		n, _ := new(big.Rat).SetString(exact)
		if got := Round(n, 2).String(); got != want {
			t.Errorf("%s is rounded to %s, want %s", exact, got, want)
		}
	}
}

func TestASplitLosesNothingAndIsFair(t *testing.T) {
	seeded.Check(t, func(t *rapid.T) {
		amount := Round(big.NewRat(rapid.Int64Range(-1e12, 1e12).Draw(t, "cents"), 100), 2)
		parts, total, weights := rapid.SliceOfN(rapid.Int64Range(1, 1000), 1, 7).Draw(t, "parts"), int64(0), map[string]*big.Rat{}
		for _, part := range parts {
			total += part
		}
		for i, part := range parts {
			weights[fmt.Sprint(i)] = big.NewRat(part, total)
		}
		var sum Decimal
		for provider, share := range Split(amount, weights) {
			off := new(big.Rat).Mul(amount.Rat(), weights[provider])
			if sum = sum.Add(share); off.Abs(off.Sub(off, share.Rat())).Cmp(big.NewRat(1, 100)) >= 0 {
				t.Fatalf("%s of %s is not %s", weights[provider], amount, share)
			}
		}
		if sum.String() != amount.String() {
			t.Fatalf("the parts of %s sum to %s", amount, sum)
		}
	})
}

func FuzzDecimal(f *testing.F) {
	for _, seed := range []string{"-12.50", "1e9", "0,5", " 7 ", ".5"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		var back Decimal
		if d, err := Parse(text); err == nil && (back.UnmarshalText([]byte(d.String())) != nil || back.String() != d.String()) {
			t.Fatalf("%q is %s, which reads back as %s", text, d, back)
		}
	})
}
