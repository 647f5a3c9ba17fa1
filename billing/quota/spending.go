package quota

import (
	"context"
	"errors"
	"math/big"
	"slices"
	"time"

	"github.com/multiip/multiip/billing/book"
	"github.com/multiip/multiip/billing/invoice"
	"github.com/multiip/multiip/billing/money"
	"github.com/multiip/multiip/billing/rating"
	"github.com/multiip/multiip/internal/fault"
)

// settleTime is how long an hour is left open for its last readings.
const settleTime = 10 * time.Minute

// spending judges prepaid quotas. An account pays from its balance for every
// month from that of its first top-up.
type spending struct {
	source rating.Source
	office *invoice.Office

	invoiced map[book.Account]map[string]money.Decimal
	open     map[string]*running
}

// running is an open month, measured up to an hour that has settled.
type running struct {
	run      *rating.Run
	through  time.Time
	revision int64
}

func (s *spending) forget() { s.invoiced, s.open = nil, map[string]*running{} }

// purse is a prepaid account's top-ups, less what has been charged so far.
type purse struct {
	since   string // a month
	balance money.Decimal
	last    TopUp
}

func (v *view) purse(account book.Account) *purse {
	_, places := v.book.Currency()
	p := &purse{since: v.book.PeriodAt(v.made).Name, balance: money.Zero(places)}
	for _, t := range v.settings.topUps[account] {
		if p.balance = p.balance.Add(t.Amount); t.Amount.Sign() > 0 {
			p.since, p.last = min(p.since, v.book.PeriodAt(t.Made).Name), t
		}
	}
	return p
}

func (s *spending) judge(ctx context.Context, v *view) (statuses []Status, _ error) {
	quotas := slices.DeleteFunc(slices.Clone(v.settings.quotas), func(q Quota) bool { return !q.Prepaid })
	if len(quotas) == 0 {
		return nil, nil
	}
	purses := map[book.Account]*purse{}
	for _, q := range quotas {
		purses[q.Account] = v.purse(q.Account)
	}
	if err := s.charge(ctx, v, purses); err != nil {
		return nil, err
	}
	currency, _ := v.book.Currency()
	for _, q := range quotas {
		p := purses[q.Account]
		status := Status{Quota: q, State: OK, Balance: &p.balance, Currency: currency, episode: p.last.ID}
		if low := big.NewRat(int64(100-q.Warn), 100); p.balance.Sign() <= 0 {
			status.State = Exceeded
		} else if p.balance.Rat().Cmp(low.Mul(low, p.last.Amount.Rat())) <= 0 {
			status.State = Warning
		}
		statuses = append(statuses, status)
	}
	return statuses, nil
}

func (s *spending) charge(ctx context.Context, v *view, purses map[book.Account]*purse) (err error) {
	first, scope := v.book.PeriodAt(v.made).Name, rating.Scope{Accounts: map[book.Account]bool{}}
	for account, p := range purses {
		first, scope.Accounts[account] = min(first, p.since), true
	}
	if s.invoiced == nil {
		if s.invoiced, err = s.office.Invoiced(ctx, first); err != nil {
			s.forget()
			return err
		}
	}
	pay := func(account book.Account, month string, cost money.Decimal) {
		if p := purses[account]; month >= p.since {
			p.balance = p.balance.Sub(cost)
		}
	}
	month, err := v.book.Period(first)
	for ; err == nil && !month.From.After(v.made); month = v.book.After(month) {
		var bills []rating.Bill
		if month.Closed.IsZero() {
			bills, err = s.bills(ctx, v, month, scope)
		}
		for _, bill := range bills {
			pay(bill.Account, month.Name, rating.Total(bill.Lines, 0))
		}
		for account := range purses {
			pay(account, month.Name, s.invoiced[account][month.Name])
		}
	}
	return err
}

// bills rates an open month. One whose usage has expired has none.
func (s *spending) bills(ctx context.Context, v *view, month book.Period, scope rating.Scope) ([]rating.Bill, error) {
	r, err := s.advance(ctx, v, month, scope)
	if errors.Is(err, fault.NotFound) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	run := r.run.Clone()
	if err := run.Measure(ctx, book.Span{From: r.through, To: month.To}); err != nil {
		return nil, err
	}
	return run.Bills(ctx, nil)
}

func (s *spending) advance(ctx context.Context, v *view, month book.Period, scope rating.Scope) (*running, error) {
	r, settled := s.open[month.Name], v.made.Add(-settleTime).Truncate(time.Hour)
	delete(s.open, month.Name) // until it is whole again
	if settled.After(month.To) {
		settled = month.To
	}
	// This revision is read first, so that what is recorded meanwhile is looked at again.
	revision, err := s.source.Ledger.Revision(ctx, month.From, settled)
	if err != nil {
		return nil, err
	}
	if r != nil {
		if now, err := s.source.Ledger.Revision(ctx, month.From, r.through); err != nil || now != r.revision || r.through.After(settled) {
			r = nil
		}
	}
	if r == nil {
		r = &running{run: s.source.Start(v.book, month, scope), through: month.From}
	}
	if err := r.run.Measure(ctx, book.Span{From: r.through, To: settled}); err != nil {
		return nil, err
	}
	r.through, r.revision, s.open[month.Name] = settled, revision, r
	return r, nil
}
