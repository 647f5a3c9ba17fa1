package rating

import (
	"context"
	"slices"
	"time"

	"github.com/multiip/multiip/billing/book"
	"github.com/multiip/multiip/billing/tariff"
	"github.com/multiip/multiip/ipam"
	"github.com/multiip/multiip/meter"
	"github.com/multiip/multiip/meter/ledger"
)

// Measure adds a span to the run. Spans must not overlap, and within the month they must meet on hours of UTC.
func (r *Run) Measure(ctx context.Context, s book.Span) error {
	s, some := s.Within(r.period.Span)
	if !some {
		return nil
	}
	m := &measuring{Run: r, span: s, routes: map[string][]leg{}}
	if err := r.source.Ledger.Scan(ctx, s.From, s.To, m); err != nil {
		return err
	}
	if err := r.source.Leases.Each(ctx, r.scope.User, s.From, s.To, m.lease); err != nil {
		return err
	}
	return r.source.Ledger.Sessions(ctx, r.scope.User, s.From, s.To, m.session)
}

// measuring is one call of [Run.Measure].
type measuring struct {
	*Run
	span    book.Span
	routes  map[string][]leg
	touched []*peaks
}

// leg is a time in which a user's usage goes to one term. That is nil where no tariff applies.
type leg struct {
	book.Span
	account *account
	term    *term
}

func (m *measuring) route(user string) []leg {
	legs, known := m.routes[user]
	if known || m.scope.User != "" && m.scope.User != user {
		return legs
	}
	for _, stay := range m.book.StaysOf(user, m.span) {
		a := m.account(stay.Account)
		if a == nil {
			continue
		}
		legs = append(legs, leg{stay.Span, a, nil})
		for _, t := range a.terms {
			if part, some := stay.Within(t.Span); some {
				legs = append(legs, leg{part, a, t})
			}
		}
	}
	m.routes[user] = legs
	return legs
}

func among(list []string, name string) bool { return len(list) == 0 || slices.Contains(list, name) }

// Series implements [ledger.Reader].
func (m *measuring) Series(s ledger.Series) func(int64, *ledger.Profile) {
	type outlet struct {
		from, to int64
		take     func(int64, mask, *ledger.Profile)
	}
	var outlets []outlet
	for _, l := range m.route(s.User) {
		outlets = append(outlets, outlet{l.From.Unix(), l.To.Unix(), m.taker(l, s)})
	}
	if len(outlets) == 0 {
		return nil
	}
	return func(start int64, p *ledger.Profile) {
		for _, o := range outlets {
			if buckets := maskOf(start, o.from, o.to); buckets != 0 {
				o.take(start, buckets, p)
			}
		}
	}
}

// taker returns what adds some buckets of a series to a leg.
func (m *measuring) taker(l leg, s ledger.Series) func(int64, mask, *ledger.Profile) {
	if l.term == nil {
		if l.account.meters[s.Meter] = true; l.account.users[s.User] == nil {
			l.account.users[s.User] = &Traffic{User: s.User}
		}
		traffic := l.account.users[s.User]
		return func(_ int64, buckets mask, p *ledger.Profile) {
			traffic.BytesOut += sum(&p.Out, buckets)
			traffic.BytesIn += sum(&p.In, buckets)
		}
	}
	var chosen []int
	measures := l.term.Tariff.Measures
	for i, measure := range measures {
		if (measure.Kind == tariff.Volume || measure.Kind == tariff.Percentile) && among(measure.Classes, s.Class) {
			chosen = append(chosen, i)
		}
	}
	return func(start int64, buckets mask, p *ledger.Profile) {
		for _, i := range chosen {
			inBand, value := buckets&l.term.plan.bands[i].hour(start), &l.term.values[i]
			var n int64
			if measures[i].Out {
				n += m.take(&p.Out, inBand, l.term.peaks[i])
			}
			if measures[i].In {
				n += m.take(&p.In, inBand, l.term.peaks[i])
			}
			value.N, value.Estimated = value.N+n, value.Estimated || s.Estimated && n != 0
		}
	}
}

func sum(side *[ledger.Buckets]int64, buckets mask) (total int64) {
	for i, n := range side {
		total += n * int64(buckets>>i&1)
	}
	return total
}

// take returns the sum of some buckets, and adds them to p if there is one.
func (m *measuring) take(side *[ledger.Buckets]int64, buckets mask, p *peaks) (total int64) {
	if p == nil {
		return sum(side, buckets)
	}
	if !p.touched {
		p.touched, m.touched = true, append(m.touched, p)
	}
	for i, n := range side {
		n *= int64(buckets >> i & 1)
		p.hour[i], total = p.hour[i]+n, total+n
	}
	return total
}

// EndHour implements [ledger.Reader].
func (m *measuring) EndHour() {
	for _, p := range m.touched {
		p.endHour()
	}
	m.touched = m.touched[:0]
}

// each calls f with every measure of a kind that some of a user's time goes to, and with that part of the time.
func (m *measuring) each(user string, s book.Span, kind tariff.Kind, f func(tariff.Measure, *band, book.Span) int64) {
	for _, l := range m.route(user) {
		part, some := s.Within(l.Span)
		if l.account.active = l.account.active || some; !some || l.term == nil {
			continue
		}
		for i, measure := range l.term.Tariff.Measures {
			if measure.Kind == kind {
				l.term.values[i].N += f(measure, l.term.plan.bands[i], part)
			}
		}
	}
}

func (m *measuring) lease(l ipam.Lease) {
	if l.Held() {
		l.End = m.source.Now()
	}
	m.each(l.User, book.Span{From: l.Start, To: l.End}, tariff.Held, func(measure tariff.Measure, b *band, part book.Span) int64 {
		if (l.Static && measure.Static || !l.Static && measure.Dynamic) && among(measure.Pools, l.Pool) {
			return b.length(part).Microseconds()
		}
		return 0
	})
}

func (m *measuring) session(s meter.Session) {
	m.each(s.User, book.Span{From: s.Start, To: s.Start.Add(time.Nanosecond)}, tariff.Sessions, func(_ tariff.Measure, b *band, _ book.Span) int64 {
		if b.has(s.Start) {
			return 1
		}
		return 0
	})
}
