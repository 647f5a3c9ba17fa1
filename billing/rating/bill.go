package rating

import (
	"context"
	"maps"
	"slices"

	"github.com/multiip/multiip/billing/book"
	"github.com/multiip/multiip/billing/money"
	"github.com/multiip/multiip/billing/tariff"
	"github.com/multiip/multiip/meter/ledger"
)

// Bill is what one account owes for a month.
type Bill struct {
	Account book.Account `json:"account"`
	Lines   []Line       `json:"lines"`
	Users   []Traffic    `json:"users"`
	// Unpriced says that no tariff applied for some of the month.
	Unpriced bool `json:"unpriced,omitempty"`
	// Counted has the values of each term's measures, for when the month is rated again.
	Counted [][]int64 `json:"counted"`
}

// Line is an item, with the time and the tariff that it is for.
type Line struct {
	tariff.Item
	book.Span
	Tariff  string `json:"tariff"`
	Version int    `json:"version"`
	// Adjusts names the closed month whose late usage this is.
	Adjusts string `json:"adjusts,omitempty"`
}

// Traffic is what one user brought to an account.
type Traffic struct {
	User     string `json:"user"`
	BytesOut int64  `json:"bytes_out"`
	BytesIn  int64  `json:"bytes_in"`
}

// Total returns the sum of some lines, with a currency's places.
func Total(lines []Line, places int32) money.Decimal {
	total := money.Zero(places)
	for _, line := range lines {
		total = total.Add(line.Amount)
	}
	return total
}

// Bills prices what has been measured, in the order of the accounts. Earlier has
// bills of the same month, whose leases and sessions count even if they have been forgotten since.
func (r *Run) Bills(ctx context.Context, earlier map[book.Account]Bill) ([]Bill, error) {
	gaps, err := r.source.Ledger.Silences(ctx, r.period.From, r.period.To)
	if err != nil {
		return nil, err
	}
	byMeter := map[string][]ledger.Gap{}
	for _, gap := range gaps {
		byMeter[gap.Meter] = append(byMeter[gap.Meter], gap)
	}
	for name := range earlier {
		if a := r.account(name); a != nil {
			a.active = true
		}
	}
	var bills []Bill
	for _, name := range slices.Sorted(maps.Keys(r.accounts)) {
		a := r.accounts[name]
		bill := Bill{Account: name, Lines: []Line{}, Users: a.traffic(), Unpriced: a.unpriced}
		if !a.active && len(bill.Users) == 0 {
			continue
		}
		for i, t := range a.terms {
			var counted []int64
			if before := earlier[name].Counted; i < len(before) {
				counted = before[i]
			}
			r.price(&bill, t, counted, a.hasGap(byMeter, t.Span))
		}
		bills = append(bills, bill)
	}
	return bills, nil
}

func (a *account) traffic() []Traffic {
	users := []Traffic{}
	for _, user := range slices.Sorted(maps.Keys(a.users)) {
		if t := a.users[user]; t.BytesOut+t.BytesIn != 0 {
			users = append(users, *t)
		}
	}
	return users
}

func (a *account) hasGap(gaps map[string][]ledger.Gap, s book.Span) bool {
	for meter := range a.meters {
		if slices.ContainsFunc(gaps[meter], func(g ledger.Gap) bool { return g.From.Before(s.To) && g.To.After(s.From) }) {
			return true
		}
	}
	return false
}

func (r *Run) price(bill *Bill, t *term, earlier []int64, gap bool) {
	values, counted := slices.Clone(t.values), make([]int64, len(t.values))
	forgotten := r.source.KeepHistory > 0 && t.Span.From.Before(r.source.Now().Add(-r.source.KeepHistory))
	for i, m := range t.Tariff.Measures {
		switch v := &values[i]; {
		case m.Kind == tariff.Percentile:
			v.N, v.Incomplete = t.peaks[i].value(), gap
		case m.Kind == tariff.Volume:
			v.Incomplete = gap
		case i < len(earlier):
			v.N = max(v.N, earlier[i])
		default:
			v.Incomplete = forgotten
		}
		counted[i] = values[i].N
	}
	bill.Counted = append(bill.Counted, counted)
	zone := r.period.From.Location()
	usage := tariff.Usage{Months: t.months, UserMonths: t.userMonths, Member: r.scope.User != "" && bill.Account.IsCustomer(), Values: values}
	for _, item := range t.Tariff.Price(usage) {
		bill.Lines = append(bill.Lines, Line{Item: item, Span: book.Span{From: t.Span.From.In(zone), To: t.To.In(zone)}, Tariff: t.Name, Version: t.Number})
	}
}
