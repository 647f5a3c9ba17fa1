// Package invoice turns bills into invoices, freezes them month by month, and
// carries late usage over as adjustments.
package invoice

import (
	"cmp"
	"maps"
	"slices"

	"github.com/multiip/multiip/billing/book"
	"github.com/multiip/multiip/billing/money"
	"github.com/multiip/multiip/billing/rating"
	"github.com/multiip/multiip/billing/tariff"
)

// Invoice is what an account is asked to pay after a month. Until that is closed it is a draft, and has no number.
type Invoice struct {
	Number  string       `json:"number,omitempty"`
	Account book.Account `json:"account"`
	book.Period
	// Issuer is who sends it, on one or more lines.
	Issuer   string        `json:"issuer,omitempty"`
	Currency string        `json:"currency"`
	Total    money.Decimal `json:"total"`
	// Doubt is that of any line.
	tariff.Doubt
	// Unpriced says that no tariff applied for some of the month.
	Unpriced bool             `json:"unpriced,omitempty"`
	Lines    []rating.Line    `json:"lines"`
	Users    []rating.Traffic `json:"users"`
}

// Part is what one provider gets of one invoice.
type Part struct {
	Provider string        `json:"provider"`
	Account  book.Account  `json:"account,omitempty"`
	Amount   money.Decimal `json:"amount"`
	Currency string        `json:"currency"`
}

// Settle returns the providers' parts, of each invoice or of all together. They sum to the invoices exactly.
func Settle(invoices []Invoice, each bool) []Part {
	sums := map[Part]money.Decimal{}
	for _, invoice := range invoices {
		key := Part{Currency: invoice.Currency}
		if each {
			key.Account = invoice.Account
		}
		for _, line := range invoice.Lines {
			for provider, amount := range line.Shares {
				key.Provider = provider
				sums[key] = sums[key].Add(amount)
			}
		}
	}
	parts := slices.SortedFunc(maps.Keys(sums), func(a, b Part) int {
		return cmp.Or(cmp.Compare(a.Provider, b.Provider), cmp.Compare(a.Account, b.Account))
	})
	for i, key := range parts {
		parts[i].Amount = sums[key]
	}
	return parts
}

// adjustments returns the lines that take what was charged for a month to what is due for it.
func adjustments(month string, charged, due []rating.Line) (lines []rating.Line) {
	same := func(a rating.Line) func(rating.Line) bool {
		return func(b rating.Line) bool { return a.From.Equal(b.From) && a.Charge == b.Charge && a.Tier == b.Tier }
	}
	note := func(line, less rating.Line) {
		shares := money.Shares{}
		shares.Add(line.Shares)
		for provider, part := range less.Shares {
			shares[provider] = shares[provider].Sub(part)
		}
		line.Quantity, line.Amount, line.Shares, line.Adjusts = line.Quantity.Sub(less.Quantity).Trimmed(), line.Amount.Sub(less.Amount), shares, month
		if less.Charge != "" && line.Price.Sub(less.Price).Sign() != 0 { // a formula, whose price is its result
			line.Quantity, line.Price = less.Quantity, line.Amount
		}
		if slices.ContainsFunc(slices.Collect(maps.Values(shares)), func(part money.Decimal) bool { return part.Sign() != 0 }) {
			lines = append(lines, line)
		}
	}
	for _, line := range due {
		var before rating.Line
		if i := slices.IndexFunc(charged, same(line)); i >= 0 {
			before = charged[i]
		}
		note(line, before)
	}
	for _, before := range charged {
		if gone := before; !slices.ContainsFunc(due, same(before)) {
			gone.Quantity, gone.Amount, gone.Shares = money.Decimal{}, money.Decimal{}, nil
			note(gone, before)
		}
	}
	return lines
}
