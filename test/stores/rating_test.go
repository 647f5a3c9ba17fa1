package stores

import (
	"bytes"
	"encoding/json"
	"fmt"
	"math/big"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/multiip/multiip/billing/book"
	"github.com/multiip/multiip/billing/invoice"
	"github.com/multiip/multiip/billing/money"
	"github.com/multiip/multiip/billing/quota"
	"github.com/multiip/multiip/internal/seeded"
	"github.com/multiip/multiip/internal/sqldb"
	"github.com/multiip/multiip/ipam"
	"github.com/multiip/multiip/meter"
	"github.com/multiip/multiip/meter/ledger"
)

func scratch(t *testing.T) *sqldb.DB { return open(t, filepath.Join(t.TempDir(), "ledger.db")) }

func encoded(invoices []invoice.Invoice) string { return string(must(json.Marshal(invoices))) }

const everyKind = `name = "all"
currency = "EUR"
band = [{name = "night", hours = "22:00-02:30"}]
share = [{provider = "a", class = "far", percent = 33.3}, {provider = "b", percent = 7}]
charge = [
  {kind = "fixed", price = 3.33, per = "user"},
  {kind = "volume", per = "GB", included = 1, tiers = [{up_to = 7, price = 0.137}, {price = 0.0911}]},
  {name = "night", kind = "volume", per = "GiB", band = "night", direction = "out", price = 0.31},
  {kind = "percentile", percentile = 99.9, per = "Mbit/s", price = 1.07},
  {kind = "discount", percent = 12.5},
  {kind = "formula", formula = "bytes_in > GB ? -subtotal / 7 : 1 / 3"},
]`

func TestABillDoesNotDependOnHowReadingsCame(t *testing.T) {
	db := scratch(t)
	type use struct {
		User, Class string
		Bucket      int
		Out, In     int64
	}
	uses := rapid.SliceOfN(rapid.Custom(func(t *rapid.T) use {
		return use{
			rapid.SampledFrom([]string{"ann", "bob", "cy"}).Draw(t, "user"), rapid.SampledFrom([]string{"near", "far"}).Draw(t, "class"),
			rapid.IntRange(0, 700).Draw(t, "bucket"), rapid.Int64Range(1, 5*gb).Draw(t, "out"), rapid.Int64Range(0, 5*gb).Draw(t, "in"),
		}
	}), 1, 14)
	seeded.Check(t, func(t *rapid.T) {
		all := uses.Draw(t, "uses")
		bill := func(uses []use, record func(*firm, use, time.Time)) []invoice.Invoice {
			f := newFirm(db, quota.Webhook{})
			f.tariff(everyKind)
			f.enrol("ann", "physics", time.Time{})
			f.enrol("bob", "physics", at("03-29 12:00"))
			for _, u := range uses {
				record(f, u, at("03-28 00:00").Add(time.Duration(u.Bucket)*book.Grain))
			}
			f.now = at("04-01 00:00")
			invoices := f.invoices("2026-03")
			for i := range invoices { // which readings a meter has sent last is no part of the amount
				for j := range invoices[i].Lines {
					invoices[i].Incomplete, invoices[i].Lines[j].Incomplete = false, false
				}
			}
			return invoices
		}
		plain := bill(all, func(f *firm, u use, when time.Time) { f.use(u.User, u.Class, when, u.Out, u.In) })
		same(t, "the invoices", encoded(bill(rapid.Permutation(all).Draw(t, "order"), func(f *firm, u use, when time.Time) {
			part := rapid.Int64Range(0, u.Out).Draw(t, "part")
			first := f.use(u.User, u.Class, when.Add(time.Minute), part, u.In)
			if rapid.IntRange(0, 4).Draw(t, "roll up") == 0 {
				f.now = at("04-01 00:00")
				check(f.ledger.Compact(bg, ledger.Retention{}))
			}
			f.use(u.User, u.Class, when.Add(4*time.Minute), u.Out-part, 0)
			check(f.ledger.Record(bg, first, first.To))
		})), encoded(plain))

		var invoiced, settled money.Decimal
		for _, i := range plain {
			sum := new(big.Rat)
			for _, line := range i.Lines {
				sum.Add(sum, line.Amount.Rat())
			}
			same(t, "the sum of the lines", sum.FloatString(2), i.Total.String())
			invoiced = invoiced.Add(i.Total)
		}
		for _, part := range invoice.Settle(plain, rapid.Bool().Draw(t, "each")) {
			settled = settled.Add(part.Amount)
		}
		same(t, "the sum of the shares", settled.String(), invoiced.String())
	})
}

func TestBandsFollowTheWallClockOverBothChanges(t *testing.T) {
	db := scratch(t)
	const tariff = `name = "t"
currency = "EUR"
band = [{name = "small", days = "sun", hours = "01:00-04:00"}]
charge = [
  {name = "band", kind = "volume", per = "GB", band = "small", price = 1},
  {name = "band held", kind = "time", per = "hour", band = "small", price = 1},
  {name = "held", kind = "time", per = "hour", price = 1},
]`
	for month, c := range map[string]struct {
		midnight           time.Time
		night, nights, all int
	}{
		"2026-03": {at("03-29 00:00"), 2, 4*3 + 2, 31*24 - 1},
		"2026-10": {at("10-25 00:00"), 4, 3*3 + 4, 31*24 + 1},
	} {
		f := newFirm(db, quota.Webhook{})
		f.tariff(tariff)
		f.held = []ipam.Lease{{User: "ann", Start: at("01-01 00:00")}}
		for hour := range 8 {
			f.use("ann", "default", c.midnight.Add(time.Duration(hour)*time.Hour), gb, 0)
		}
		f.now = at("12-01 00:00")
		line := func(name string, n int) string { return fmt.Sprintf("ann: %s v1 %d = %[2]d.00", name, n) }
		same(t, month, lines(f.invoices(month)), []string{line("band", c.night), line("band held", c.nights), line("held", c.all)})
	}
}

func TestAPercentileIsThatOfTheSortedBuckets(t *testing.T) {
	db := scratch(t)
	seeded.Check(t, func(t *rapid.T) {
		f, rank := newFirm(db, quota.Webhook{}), rapid.IntRange(50, 100).Draw(t, "percentile")
		f.tariff(fmt.Sprintf("name = 't'\ncurrency = 'EUR'\nband = [{name = 'b', days = 'fri', hours = '00:00-00:20'}]\n"+
			"charge = [{kind = 'formula', band = 'b', formula = 'p95'}, {kind = 'percentile', band = 'b', percentile = %d, direction = 'both', per = 'bit/s', price = 1}]", rank))
		f.enrol("ann", "physics", time.Time{})
		f.enrol("bob", "physics", time.Time{})
		rates := make([]int64, 16) // April has four Fridays
		for _, i := range rapid.SliceOfN(rapid.IntRange(0, 15), 0, 20).Draw(t, "buckets") {
			n := rapid.Int64Range(1, 1000).Draw(t, "rate")
			rates[i] += 4 * n
			f.use(rapid.SampledFrom([]string{"ann", "bob"}).Draw(t, "user"), "default", at("04-03 00:00").AddDate(0, 0, i/4*7).Add(time.Duration(i%4)*book.Grain), 75*n, 75*n)
		}
		slices.Sort(rates)
		got := f.invoices("2026-04")[0].Lines
		same(t, "the amounts", []string{got[0].Amount.String(), got[1].Amount.String()},
			[]string{fmt.Sprintf("%d.00", rates[15]), fmt.Sprintf("%d.00", rates[(16*rank+99)/100-1])})
	})
}

func TestAChangeInMidMonthSplitsAtItsInstant(t *testing.T) {
	db := scratch(t)
	seeded.Check(t, func(t *rapid.T) {
		f := newFirm(db, quota.Webhook{})
		moment := func(name string) time.Time {
			return at("04-10 23:00").Add(time.Duration(rapid.IntRange(0, 24).Draw(t, name)) * book.Grain)
		}
		change, move := moment("change"), moment("move")
		f.tariff(perGB("2026-01-01", "1"))
		f.tariff(perGB(change.Format(time.RFC3339), "3"))
		f.enrol("ann", "physics", time.Time{})
		f.enrol("ann", "chemistry", move)
		want, got := map[string]int64{"physics": 0, "chemistry": 0}, map[string]int64{}
		for i := range rapid.IntRange(1, 6).Draw(t, "readings") {
			when, customer, price := moment("use"), "physics", int64(1)
			if !when.Before(move) {
				customer = "chemistry"
			}
			if !when.Before(change) {
				price = 3
			}
			f.use("ann", "default", when, gb<<i, 0)
			want[customer] += price << i
		}
		for _, i := range f.invoices("2026-04") {
			got[i.Account.Name()] = i.Total.Rat().Num().Int64()
		}
		expect(t, "totals", got, want)
	})
}

func TestPartOfAMonthHasItsShareOfFeesAndAllowances(t *testing.T) {
	f := newFirm(scratch(t), quota.Webhook{})
	const fees = "name = 't'\nfrom = %s\ncurrency = 'EUR'\ncharge = [{kind = 'fixed', price = %d}, {kind = 'volume', per = 'GB', included = 30, price = 1}]"
	f.tariff(fmt.Sprintf(fees, "2026-01-01", 30))
	f.tariff(fmt.Sprintf(fees, "2026-04-11", 60))
	f.use("ann", "default", at("04-10 23:59"), 12*gb, 0)
	f.use("ann", "default", at("04-11 00:00"), 12*gb, 0)
	same(t, "lines", lines(f.invoices("2026-04")), []string{
		"ann: fixed v1 0.333333333 = 10.00", "ann: volume, included v1 10 = 0.00", "ann: volume v1 2 = 2.00",
		"ann: fixed v2 0.666666667 = 40.00", "ann: volume, included v2 12 = 0.00",
	})
	trial := must(f.Office.Try(bg, "2026-04", "draft", perGB("2027-01-01", "0.5")))[0]
	same(t, "a trial", fmt.Sprint(trial.Current, trial.Draft, trial.Difference), "52.00 12.00 -40.00")
	same(t, "versions after it", len(must(f.Books.Read(bg)).Versions()), 2)
}

func TestClosedMonthsStayAndLateUsageIsAdjusted(t *testing.T) {
	onBoth(t, func(t *testing.T, source string) {
		f := newFirm(open(t, source), quota.Webhook{})
		f.tariff(perGB("2026-01-01", "1"))
		f.tariff(perGB("2026-04-01", "10"))
		f.enrol(hostile, "physics", time.Time{})
		f.use(hostile, "default", at("03-31 23:59"), 2*gb, 0)
		refused(t, errOf(f.Office.Close(bg, "2026-03")), "lasts until 2026-04-01T00:00:00+02:00")
		f.use(hostile, "default", at("04-02 00:00"), gb, 0)
		march := must(f.Office.Close(bg, "2026-03"))
		same(t, "the number", march[0].Number, "2026-03-0001")

		f.use(hostile, "default", at("03-15 12:00"), 3*gb, 0)
		f.use("late", "default", at("03-15 12:00"), 4*gb, 0)
		refused(t, errOf(f.Books.AddTariff(bg, "t", perGB("2026-03-20", "5"))), "closed month")
		refused(t, f.Books.RemoveTariff(bg, "flat", 1), "closed months")
		same(t, "the start of a move into March", f.enrol("late", "chemistry", at("03-01 00:00")).Frozen.Unix(), at("04-01 00:00").Unix())
		same(t, "closing again", encoded(must(f.controller(quota.Webhook{}).Office.Close(bg, "2026-03"))), encoded(march))

		f.now = at("06-01 00:00")
		refused(t, errOf(f.Office.Close(bg, "2026-05")), "the next is 2026-04")
		same(t, "April", lines(must(f.Office.Close(bg, "2026-04"))), []string{
			"chemistry: volume v2 0 = 0.00", "physics: volume v2 1 = 10.00", "physics: volume (adjusts 2026-03) v1 3 = 3.00", "late: volume (adjusts 2026-03) v1 4 = 4.00",
		})
		f.use("late", "default", at("03-16 12:00"), gb, 0)
		same(t, "May", lines(f.invoices("2026-05"))[2:], []string{"late: volume (adjusts 2026-03) v1 1 = 1.00"})

		check(f.Erase(bg, hostile, "erased-1"))
		check(f.Erase(bg, "late", "erased-2"))
		if all := encoded(slices.Concat(f.invoices("2026-03"), f.invoices("2026-04"))); strings.Contains(all, "brien") || strings.Contains(all, "late") || !strings.Contains(all, "user:erased-2") {
			t.Fatalf("after erasing: %s", all)
		}
	})
}

func TestLinesSayWhatTheyRestOn(t *testing.T) {
	f := newFirm(scratch(t), quota.Webhook{})
	f.tariff(perGB("2026-01-01", "1") + "[[charge]]\nkind = 'fixed'\nprice = 1")
	doubts := func() (all []string) {
		for _, line := range f.invoices("2026-03")[0].Lines {
			all = append(all, fmt.Sprint(line.Doubt))
		}
		return all
	}
	r := f.use("ann", "default", at("03-02 00:00"), gb, 0)
	same(t, "at first", doubts(), []string{"{false false}", "{false false}"})
	f.now = at("04-02 00:00")
	same(t, "once the meter is silent", doubts(), []string{"{false true}", "{false false}"})
	r.Seq, r.From, r.To, r.Samples = 2, r.To, f.now, []meter.Sample{}
	check(f.ledger.Record(bg, r, r.To))
	same(t, "once it has caught up", doubts(), []string{"{false false}", "{false false}"})
	r.Seq, r.From, r.To = 3, r.To, r.To.Add(time.Second)
	r.Samples = []meter.Sample{{Address: f.address("ann"), Class: "default", Flow: &meter.Flow{From: at("03-03 00:00"), To: at("03-03 00:01"), Estimated: true}, Counts: meter.Counts{BytesIn: 1}}}
	check(f.ledger.Record(bg, r, r.To))
	same(t, "with a sampled flow", doubts(), []string{"{true false}", "{false false}"})
}

func TestNamesStayTextOnInvoices(t *testing.T) {
	f := newFirm(scratch(t), quota.Webhook{})
	f.tariff(perGB("2026-01-01", "1") + "name = '=1+1 <i>'")
	f.enrol("<script>", "<img src=x>", time.Time{})
	f.use("<script>", "default", at("03-02 00:00"), gb, 0)
	var html, csv bytes.Buffer
	check(invoice.WriteHTML(&html, f.invoices("2026-03")))
	check(invoice.WriteCSV(&csv, f.invoices("2026-03")))
	for _, tag := range []string{"<script>", "<img", "<i>", "<b>"} {
		if strings.Contains(html.String(), tag) || !strings.Contains(html.String(), "&lt;"+tag[1:2]) {
			t.Errorf("%s is not text in %s", tag, &html)
		}
	}
	if !strings.Contains(csv.String(), ",'=1+1 <i>',") {
		t.Errorf("a formula is left in %s", &csv)
	}
}
