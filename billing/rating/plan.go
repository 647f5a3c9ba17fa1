package rating

import (
	"time"

	"github.com/multiip/multiip/billing/book"
	"github.com/multiip/multiip/billing/tariff"
	"github.com/multiip/multiip/meter/ledger"
)

// plan is a tariff's bands laid over a month, by measure.
type plan struct{ bands []*band }

// band says which buckets belong to it, over the hours of UTC that a month touches.
type band struct {
	start time.Time
	// before has for each bucket how many earlier ones belong.
	before []int32
	hours  []mask
}

// mask has a bit for each bucket of an hour.
type mask uint16

// maskOf returns the buckets from from up to to in the hour at start, all in seconds.
func maskOf(start, from, to int64) mask {
	upTo := func(t int64) mask { return 1<<min(max(t-start, 0)/int64(book.Grain/time.Second), ledger.Buckets) - 1 }
	return upTo(to) &^ upTo(from)
}

func newPlan(t *tariff.Tariff, month book.Span) *plan {
	p, byName := &plan{}, map[string]*band{}
	for _, m := range t.Measures {
		if byName[m.Band] == nil {
			byName[m.Band] = newBand(month, func(at time.Time) bool { return m.Band == "" || t.Band(at) == m.Band })
		}
		p.bands = append(p.bands, byName[m.Band])
	}
	return p
}

func newBand(month book.Span, has func(time.Time) bool) *band {
	b := &band{start: month.From.Truncate(time.Hour)}
	var count int32
	for hour := b.start; !hour.After(month.To); hour = hour.Add(time.Hour) {
		var m mask
		for i := range ledger.Buckets {
			if b.before = append(b.before, count); has(hour.Add(time.Duration(i) * book.Grain)) {
				m, count = m|1<<i, count+1
			}
		}
		b.hours = append(b.hours, m)
	}
	return b
}

func (b *band) hour(start int64) mask { return b.hours[(start-b.start.Unix())/3600] }

func (b *band) has(t time.Time) bool {
	i := t.Sub(b.start) / book.Grain
	return b.hours[i/ledger.Buckets]>>(i%ledger.Buckets)&1 != 0
}

// length returns how much of a span is in the band.
func (b *band) length(s book.Span) time.Duration {
	upTo := func(t time.Time) time.Duration {
		since := t.Sub(b.start)
		length := time.Duration(b.before[since/book.Grain]) * book.Grain
		if b.has(t) {
			length += since % book.Grain
		}
		return length
	}
	return upTo(s.To) - upTo(s.From)
}
