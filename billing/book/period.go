package book

import (
	"time"

	"github.com/multiip/multiip/internal/calendar"
	"github.com/multiip/multiip/internal/fault"
	"github.com/multiip/multiip/internal/moment"
	"github.com/multiip/multiip/internal/sqldb"
)

const monthLayout = "2006-01"

// Period is a month. Its times are in the zone in which it began and ended.
type Period struct {
	// Name is such as 2026-03.
	Name string `json:"period"`
	Span
	// Closed is when its invoices were frozen.
	Closed time.Time `json:"closed,omitzero"`
}

// PeriodAt returns the month that has a time.
func (b *Book) PeriodAt(t time.Time) Period {
	for _, p := range b.Closed {
		if !t.Before(p.From) && t.Before(p.To) {
			return p
		}
	}
	// After a change of zone, the first open month still begins where the last closed one ended.
	if last, is := b.lastClosed(); is && !t.Before(last.To) {
		if next := b.After(last); t.Before(next.To) {
			return next
		}
	}
	return b.month(t.In(b.Zone).Date())
}

// Period returns the month of a name such as 2026-03.
func (b *Book) Period(name string) (Period, error) {
	t, err := time.Parse(monthLayout, name)
	if err != nil || t.Year() < 1971 || t.Year() > 2200 {
		return Period{}, fault.Invalid.Errorf("%.40q is not a month such as 2026-03", name)
	}
	return b.month(t.Date()), nil
}

// After returns the month that follows p.
func (b *Book) After(p Period) Period {
	return b.month(p.From.AddDate(0, 0, 45).Date())
}

func (b *Book) month(year int, month time.Month, _ int) Period {
	p := Period{Name: time.Date(year, month, 1, 0, 0, 0, 0, time.UTC).Format(monthLayout)}
	p.From, p.To = calendar.Midnight(year, month, 1, b.Zone), calendar.Midnight(year, month+1, 1, b.Zone)
	for _, closed := range b.Closed {
		if closed.Name == p.Name {
			return closed
		}
	}
	if last, is := b.lastClosed(); is && p.From.Sub(last.To).Abs() < 48*time.Hour {
		p.From = last.To.In(b.Zone)
	}
	return p
}

func (b *Book) lastClosed() (Period, bool) {
	if len(b.Closed) == 0 {
		return Period{}, false
	}
	return b.Closed[len(b.Closed)-1], true
}

// frozen returns the time before which nothing may change.
func (b *Book) frozen() time.Time {
	last, _ := b.lastClosed()
	return last.To
}

// thawed moves a time to the start of its bucket, and out of the closed months.
func (b *Book) thawed(t time.Time) time.Time {
	if t.Before(b.frozen()) || t.Unix() <= 0 {
		return b.frozen()
	}
	return t.Truncate(Grain)
}

func (b *Book) readPeriods(tx *sqldb.Tx) error {
	var p Period
	var name string
	return tx.Each(sqldb.Row{&p.Name, sqldb.Time(&p.From), sqldb.Time(&p.To), &name, sqldb.Time(&p.Closed)}, func() error {
		zone, err := moment.Zone(name)
		if err == nil {
			b.Closed = append(b.Closed, Period{p.Name, Span{p.From.In(zone), p.To.In(zone)}, p.Closed.In(zone)})
		}
		return err
	}, `SELECT name, started, ended, zone, closed FROM periods ORDER BY started`)
}
