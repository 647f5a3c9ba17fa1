package invoice

import (
	"context"

	"github.com/multiip/multiip/billing/book"
	"github.com/multiip/multiip/billing/money"
	"github.com/multiip/multiip/billing/rating"
)

// Trial is one account's month under the tariffs that apply, and under a draft.
type Trial struct {
	Account    book.Account  `json:"account"`
	Period     string        `json:"period"`
	Currency   string        `json:"currency"`
	Current    money.Decimal `json:"current"`
	Draft      money.Decimal `json:"draft"`
	Difference money.Decimal `json:"difference"`
	// Lines are the draft's.
	Lines []rating.Line `json:"lines"`
}

// Try prices a month under a tariff's file, and stores nothing. Adjustments are left out of both sides.
func (o *Office) Try(ctx context.Context, month, file, source string) ([]Trial, error) {
	b, period, err := o.open(ctx, month)
	if err != nil {
		return nil, err
	}
	version, err := b.Draft(file, source)
	if err != nil {
		return nil, err
	}
	current, err := o.rate(ctx, b, period, rating.Scope{}, nil)
	if err != nil {
		return nil, err
	}
	tried, err := o.rate(ctx, b, period, rating.Scope{Draft: version}, nil)
	before := map[book.Account][]rating.Line{}
	for _, bill := range current.bills {
		before[bill.Account] = bill.Lines
	}
	trials := []Trial{}
	for _, bill := range tried.bills {
		was, would := rating.Total(before[bill.Account], version.Tariff.Places), rating.Total(bill.Lines, version.Tariff.Places)
		trials = append(trials, Trial{bill.Account, period.Name, version.Currency, was, would, would.Sub(was), bill.Lines})
	}
	return trials, err
}
