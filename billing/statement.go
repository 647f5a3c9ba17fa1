package billing

import (
	"cmp"
	"context"
	"net/netip"
	"time"

	"github.com/multiip/multiip/billing/blocklist"
	"github.com/multiip/multiip/billing/book"
	"github.com/multiip/multiip/billing/money"
	"github.com/multiip/multiip/billing/quota"
	"github.com/multiip/multiip/billing/rating"
	"github.com/multiip/multiip/meter"
	"github.com/multiip/multiip/meter/ledger"
)

// Statement is what a user may know of their own month so far. It has nobody else's usage.
type Statement struct {
	User string `json:"user"`
	// Addresses are the user's on the host that was asked.
	Addresses []netip.Addr `json:"addresses"`
	// Restriction is the harshest entry that the block list has for the user.
	Restriction *blocklist.Entry `json:"restriction,omitempty"`

	Customer string `json:"customer,omitempty"`
	Period   string `json:"period"`
	meter.Counts
	Classes map[string]meter.Counts `json:"classes"`
	// Quotas of the customer show only their state and limit.
	Quotas []quota.Status `json:"quotas"`

	// Lines price the user's own usage. A customer's invoice prices that of all its members together.
	Lines    []rating.Line `json:"lines"`
	Cost     money.Decimal `json:"cost"`
	Currency string        `json:"currency,omitempty"`
	Tariff   *book.Version `json:"tariff,omitempty"`
}

// Statement returns a user's, without addresses.
func (s *Service) Statement(ctx context.Context, user string) (Statement, error) {
	b, err := s.Books.Read(ctx)
	if err == nil {
		_, err = b.Find(book.User(user))
	}
	if err != nil {
		return Statement{}, err
	}
	now := s.source.Now()
	instant, month := book.Span{From: now, To: now.Add(1)}, b.PeriodAt(now)
	payer := b.StaysOf(user, instant)[0].Account
	st := Statement{User: user, Addresses: []netip.Addr{}, Period: month.Name, Tariff: b.Terms(payer, instant)[0].Version}
	if payer.IsCustomer() {
		st.Customer = payer.Name()
	}
	err = cmp.Or(s.addUsage(ctx, &st, month), s.addQuotas(ctx, &st), s.addCost(ctx, &st, b, month))
	return st, err
}

func (s *Service) addUsage(ctx context.Context, st *Statement, month book.Period) error {
	report, err := s.source.Ledger.Usage(ctx, ledger.Query{User: st.User, From: month.From, To: month.To, By: []string{"class"}})
	st.Classes = map[string]meter.Counts{}
	for _, row := range report.Rows {
		st.Classes[row.Class], st.Counts = row.Counts, st.Plus(row.Counts)
	}
	return err
}

func (s *Service) addQuotas(ctx context.Context, st *Statement) (err error) {
	if st.Quotas, err = s.Quotas.Statuses(ctx, book.User(st.User)); err != nil {
		return err
	}
	list, err := s.Quotas.Blocklist(ctx, "", 0)
	verdicts, _ := list.At(s.source.Now())
	if entry, listed := verdicts[st.User]; listed {
		st.Restriction = &entry
	}
	if err != nil || st.Customer == "" {
		return err
	}
	shared, err := s.Quotas.Statuses(ctx, book.Customer(st.Customer))
	for _, status := range shared {
		status.Used, status.Balance = 0, nil
		st.Quotas = append(st.Quotas, status)
	}
	return err
}

func (s *Service) addCost(ctx context.Context, st *Statement, b *book.Book, month book.Period) error {
	currency, places := b.Currency()
	if st.Lines, st.Currency = []rating.Line{}, currency; currency == "" {
		return nil
	}
	run, err := s.source.Rate(ctx, b, month, rating.Scope{User: st.User})
	if err != nil {
		return err
	}
	bills, err := run.Bills(ctx, nil)
	for _, bill := range bills {
		st.Lines = append(st.Lines, bill.Lines...)
	}
	st.Cost = rating.Total(st.Lines, places)
	return err
}

// Members returns who a customer has had, and when, for a [ledger.Query] of that time.
func (s *Service) Members(ctx context.Context, customer string, from, to time.Time) ([]ledger.Within, error) {
	b, err := s.Books.Read(ctx)
	if err != nil {
		return nil, err
	}
	span := book.Span{From: cmp.Or(from, time.Unix(0, 0)), To: cmp.Or(to, s.source.Now().Add(24*time.Hour))}
	all, bySpan := []ledger.Within{}, map[[2]int64]map[string]bool{}
	for _, stay := range b.StaysIn(book.Customer(customer), span) {
		key := [2]int64{stay.From.UnixMicro(), stay.To.UnixMicro()}
		if bySpan[key] == nil {
			bySpan[key] = map[string]bool{}
			all = append(all, ledger.Within{Users: bySpan[key], From: stay.From, To: stay.To})
		}
		bySpan[key][stay.User] = true
	}
	return all, nil
}
