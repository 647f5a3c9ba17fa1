package tariff

import (
	"fmt"
	"math/big"
	"strings"
	"testing"
	"time"

	"github.com/multiip/multiip/billing/money"
)

const head = "name = 't'\ncurrency = 'EUR'\n[[charge]]\n"

// price gives every measure the same value.
func price(t *Tariff, n int64) []Item {
	u := Usage{Months: rat(1), UserMonths: rat(2)}
	for range t.Measures {
		u.Values = append(u.Values, Value{N: n})
	}
	return t.Price(u)
}

func TestCharges(t *testing.T) {
	formula := func(text string) string { return fmt.Sprintf("kind = 'formula'\nformula = '%s'", text) }
	for charge, want := range map[string]string{
		"kind = 'volume'\nper = 'GB'\nprice = 100":        "300.00",
		"kind = 'volume'\nper = 'GiB'\nprice = 100":       "279.40",
		"kind = 'Volume'\nper = 'gb'\nprice = 0.335":      "1.01",
		"kind = 'time'\nper = 'minutes'\nprice = 1":       "50.00",
		"kind = 'fixed'\nper = 'user'\nprice = '1.005'":   "2.01",
		"kind = 'percentile'\nper = 'Mbit/s'\nprice = 1":  "80.00",
		formula("0.1 + 0.2 == 0.3 ? 1 : 2"):               "1.00",
		formula("ceil(bytes / (2 * GB)) * 1.5"):           "3.00",
		formula("1 / (bytes - bytes_in)"):                 "0.00",
		formula("not (months > 1 or 2 < 1) ? -2.675 : 0"): "-2.68",
		formula("floor(-1.5) + abs(-4) * min(3, 2, 5)"):   "6.00",
	} {
		tariff, err := Parse("f", head+charge, time.UTC)
		if err != nil {
			t.Errorf("%s: %v", charge, err)
		} else if got := price(tariff, 3e9)[0].Amount.String(); got != want {
			t.Errorf("%s: comes to %s, want %s", charge, got, want)
		}
	}
}

func TestACurrencyHasItsOwnPlaces(t *testing.T) {
	for code, want := range map[string]string{"jpy": "2", "USD": "1.50", "KWD": "1.500"} {
		tariff, err := Parse("f", strings.Replace(head, "EUR", code, 1)+"kind = 'fixed'\nprice = 1.5", time.UTC)
		if err != nil || price(tariff, 0)[0].Amount.String() != want {
			t.Errorf("%s: want %s, got the error %v", code, want, err)
		}
	}
}

func TestHoursPastMidnightBelongToTheDayBefore(t *testing.T) {
	tariff, err := Parse("f", head+"kind = 'fixed'\nprice = 1\n[[band]]\nname = 'party'\ndays = ['Sat-Sun']\nhours = '22:00-06:00'", time.UTC)
	if err != nil {
		t.Fatal(err)
	}
	for text, want := range map[string]string{"04 05:00": "other", "04 22:00": "party", "06 05:59": "party", "06 06:00": "other", "06 23:00": "other"} {
		if at, _ := time.Parse("2006-01-02 15:04", "2026-04-"+text); tariff.Band(at) != want {
			t.Errorf("%s is not in %s", at.Format(time.RFC1123), want)
		}
	}
}

var mistakes = map[string]string{
	"kind = 'volume'\nper = 'GB'\nprice = -1":                                      "f:6: charge.price: -1 is negative",
	"kind = 'volume'\nprice = 1":                                                   "f:3: charge.per: is missing",
	"kind = 'volume'\nper = 'GB'\nprice = 1\ncolour = 'a'":                         "f:7: charge.colour: ",
	"kind = 'volume'\nper = 'GB'\nprice = 1\nband = 'peak'":                        "f:7: charge.band: there is no [[band]]",
	"kind = 'volume'\nper = 'GB'\ntiers = [{up_to = 5, price = 1}]":                "f:6: charge.tiers.up_to: goes with every tier but the last",
	"kind = 'session'\nincluded = 9\ntiers = [{up_to = 5, price = 1},{price = 1}]": "f:6: charge.tiers.up_to: must be above",
	"kind = 'discount'\npercent = 5":                                               "f:4: charge.kind: must come after",
	"kind = 'fixed'\nprice = 1\nshare = [{provider = 'a', percent = 101}]":         "f:6: charge.share.percent: ",
	"kind = 'formula'\nformula = 'byts * 2'":                                       `f:5: charge.formula: "byts" is not one of`,
	"kind = 'formula'\nformula = 'map(1..1000000, #)'":                             `f:5: charge.formula: "map" is not one of`,
	"kind = 'formula'\nformula = '9 ** 9 ** 9'":                                    "f:5: charge.formula: ",
	"kind = 'formula'\nformula = '1" + strings.Repeat("+1", 400) + "'":             "f:5: charge.formula: ",
	"kind = 'fixed'\nprice = 1\n[[band]]\nname = 'a'\nhours = '8:03-9:00'":         "f:8: band.hours: ",
}

func TestAMistakeNamesItsLine(t *testing.T) {
	for charge, want := range mistakes {
		if _, err := Parse("f", head+charge, time.UTC); err == nil || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("%.60s:\n got %v\nwant %s", charge, err, want)
		}
	}
}

func FuzzTariff(f *testing.F) {
	for charge := range mistakes {
		f.Add(head+charge, int64(7))
	}
	f.Add(head+"kind = 'volume'\nper = 'B'\nprice = 0.3\nshare = [{provider = 'a', class = 'x', percent = 33}]\n"+
		"[[charge]]\nkind = 'formula'\nformula = 'p95 / 3 - amount(\"volume\") / 9'\n[[charge]]\nkind = 'discount'\npercent = 7", int64(1001))
	f.Fuzz(func(t *testing.T, source string, n int64) {
		tariff, err := Parse("f", source, time.UTC)
		if err != nil || n < 0 {
			return
		}
		for _, item := range price(tariff, n) {
			var sum money.Decimal
			for _, part := range item.Shares {
				sum = sum.Add(part)
			}
			if new(big.Rat).Sub(sum.Rat(), item.Amount.Rat()).Sign() != 0 {
				t.Fatalf("the shares of %+v sum to %s", item, sum)
			}
		}
	})
}
