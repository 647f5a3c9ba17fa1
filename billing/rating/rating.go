// Package rating measures a month of the ledger by the tariffs in the book, and
// makes a bill for each account. It only reads.
package rating

import (
	"context"
	"maps"
	"math/big"
	"slices"
	"time"

	"github.com/multiip/multiip/billing/book"
	"github.com/multiip/multiip/billing/tariff"
	"github.com/multiip/multiip/internal/calendar"
	"github.com/multiip/multiip/ipam"
	"github.com/multiip/multiip/meter/ledger"
)

// Source is what is rated.
type Source struct {
	Ledger *ledger.Ledger
	Leases Leases
	Now    func() time.Time
	// KeepHistory, unless it is 0, is how long leases and sessions are known.
	KeepHistory time.Duration
}

// Leases is the history of the map.
type Leases interface {
	Each(ctx context.Context, user string, from, to time.Time, each func(ipam.Lease)) error
}

// Scope narrows or varies a run. The zero value rates everyone by the book.
type Scope struct {
	// Accounts, unless it is nil, has the only accounts.
	Accounts map[book.Account]bool
	// User, if set, is the only one whose usage counts.
	User string
	// Draft, if set, stands in for the whole month: for the tariff of its name, or for all if there is none.
	Draft *book.Version
}

// Run is a month being measured. Its memory grows with the accounts, and not with their readings.
type Run struct {
	source Source
	book   *book.Book
	period book.Period
	scope  Scope

	plans    map[*book.Version]*plan
	accounts map[book.Account]*account
}

type account struct {
	terms []*term
	users map[string]*Traffic
	// meters have counted for the account at some time.
	meters map[string]bool
	// A user's own account gets a bill only once it is active.
	active, unpriced bool
}

// term is what one account used under one version.
type term struct {
	book.Term
	plan               *plan
	months, userMonths *big.Rat
	values             []tariff.Value
	peaks              []*peaks // by measure, for percentiles
}

// Start returns a run that has measured nothing yet.
func (s Source) Start(b *book.Book, period book.Period, scope Scope) *Run {
	r := &Run{source: s, book: b, period: period, scope: scope, plans: map[*book.Version]*plan{}, accounts: map[book.Account]*account{}}
	for _, customer := range b.Customers() {
		r.account(book.Customer(customer))
	}
	return r
}

// Rate returns a run that has measured a whole month.
func (s Source) Rate(ctx context.Context, b *book.Book, period book.Period, scope Scope) (*Run, error) {
	r := s.Start(b, period, scope)
	return r, r.Measure(ctx, period.Span)
}

// Clone returns a run that can go on apart from r.
func (r *Run) Clone() *Run {
	clone := *r
	clone.plans, clone.accounts = maps.Clone(r.plans), make(map[book.Account]*account, len(r.accounts))
	for name, old := range r.accounts {
		a := &account{users: map[string]*Traffic{}, meters: maps.Clone(old.meters), active: old.active, unpriced: old.unpriced}
		for user, traffic := range old.users {
			a.users[user] = new(*traffic)
		}
		for _, t := range old.terms {
			copied := *t
			copied.values, copied.peaks = slices.Clone(t.values), slices.Clone(t.peaks)
			for i, p := range t.peaks {
				if p != nil {
					copied.peaks[i] = p.clone()
				}
			}
			a.terms = append(a.terms, &copied)
		}
		clone.accounts[name] = a
	}
	return &clone
}

// account returns nil for one that is out of scope, or has no member in the month.
func (r *Run) account(name book.Account) *account {
	if a := r.accounts[name]; a != nil || r.scope.Accounts != nil && !r.scope.Accounts[name] {
		return a
	}
	stays := r.book.StaysIn(name, r.period.Span)
	if r.scope.User != "" {
		stays = slices.DeleteFunc(stays, func(s book.Stay) bool { return s.User != r.scope.User })
	}
	if len(stays) == 0 {
		return nil
	}
	slices.SortFunc(stays, func(a, b book.Stay) int { return a.From.Compare(b.From) })
	a := &account{users: map[string]*Traffic{}, meters: map[string]bool{}, active: name.IsCustomer()}
	for _, t := range r.terms(name) {
		if occupied, userSeconds := r.occupancy(stays, t.Span); len(occupied) > 0 && t.Version == nil {
			a.unpriced = true
		} else if len(occupied) > 0 {
			a.terms = append(a.terms, r.newTerm(t, occupied, userSeconds))
		}
	}
	r.accounts[name] = a
	return a
}

func (r *Run) terms(name book.Account) []book.Term {
	terms, draft := r.book.Terms(name, r.period.Span), r.scope.Draft
	if draft == nil {
		return terms
	}
	revises := slices.ContainsFunc(r.book.Versions(), func(v *book.Version) bool { return v.Name == draft.Name })
	var merged []book.Term
	for _, t := range terms {
		if !revises || t.Version == nil || t.Name == draft.Name {
			t.Version = draft
		}
		if last := len(merged) - 1; last >= 0 && merged[last].Version == t.Version {
			merged[last].To = t.To
		} else {
			merged = append(merged, t)
		}
	}
	return merged
}

// occupancy returns the parts of a span that have any of the stays, which are in order, and the sum of their lengths there.
func (r *Run) occupancy(stays []book.Stay, s book.Span) (occupied []book.Span, userSeconds int64) {
	for _, stay := range stays {
		part, some := stay.Within(s)
		if !some {
			continue
		}
		userSeconds += r.seconds(part)
		if last := len(occupied) - 1; last < 0 || part.From.After(occupied[last].To) {
			occupied = append(occupied, part)
		} else if part.To.After(occupied[last].To) {
			occupied[last].To = part.To
		}
	}
	return occupied, userSeconds
}

// seconds goes by the wall clock, so that every day is the same part of its month.
func (r *Run) seconds(s book.Span) int64 {
	zone := r.period.From.Location()
	return max(0, calendar.Wall(s.To.In(zone))-calendar.Wall(s.From.In(zone)))
}

func (r *Run) newTerm(t book.Term, occupied []book.Span, userSeconds int64) *term {
	if r.plans[t.Version] == nil {
		r.plans[t.Version] = newPlan(t.Tariff, r.period.Span)
	}
	month, measures := r.seconds(r.period.Span), t.Tariff.Measures
	next := &term{
		Term: t, plan: r.plans[t.Version], months: new(big.Rat), userMonths: big.NewRat(userSeconds, month),
		values: make([]tariff.Value, len(measures)), peaks: make([]*peaks, len(measures)),
	}
	next.Span = book.Span{From: occupied[0].From, To: occupied[len(occupied)-1].To}
	for _, s := range occupied {
		next.months.Add(next.months, big.NewRat(r.seconds(s), month))
	}
	for i, m := range measures {
		if m.Kind == tariff.Percentile {
			var inBand time.Duration
			for _, s := range occupied {
				inBand += next.plan.bands[i].length(s)
			}
			next.peaks[i] = newPeaks(int(inBand/book.Grain), m.Rank)
		}
	}
	return next
}
