package main

import (
	"context"
	"fmt"
	"net/netip"
	"time"
	_ "time/tzdata"

	"github.com/multiip/multiip/internal/sqldb"
	"github.com/multiip/multiip/ipam"
	"github.com/multiip/multiip/meter"
	"github.com/multiip/multiip/meter/ledger"
)

// steadyMap has users who hold their addresses for ever.
type steadyMap struct {
	holders map[netip.Addr][]ipam.Lease
	now     time.Time
}

func (m *steadyMap) Now() time.Time   { return m.now }
func (*steadyMap) Pools() []ipam.Pool { return nil }

func (m *steadyMap) Holders(context.Context, []netip.Addr, time.Time, time.Time) (map[netip.Addr][]ipam.Lease, error) {
	return m.holders, nil
}

func (b *bench) ledger() {
	smallTime, smallDisk := b.month(users / 10)
	took, disk := b.month(users)
	b.atMost("a month's usage for 10,000 users", took.Seconds(), 1, " s", "")
	b.atMost("its time, to that for 1,000 users", ratio(took, smallTime), 10, "x", against(took, smallTime))
	b.atMost("its disk, to that for 1,000 users", disk/smallDisk, 10, "x", fmt.Sprintf("%.0f against %.1f MiB", disk, smallDisk))
	b.overview()
}

// overview times the dashboard's first page, with every user busy in every bucket of six hours.
func (b *bench) overview() {
	leases, l, r := b.busy(users, b.database())
	from := time.Date(2026, 1, 1, 0, 30, 0, 0, time.UTC)
	for at := from; at.Sub(from) < 6*time.Hour; at = at.Add(5 * time.Minute) {
		r.Seq, r.From, r.To, leases.now = r.Seq+1, at, at.Add(interval), at.Add(5*time.Minute)
		b.check(l.Record(background, r, r.To))
	}
	b.check(l.Compact(background, ledger.Retention{}))
	for _, by := range []string{"5min", "user"} {
		b.note("six busy hours of 10,000 users, by "+by, "%s", brief(race(5, median, b.each(1, 1, func(int64) error {
			_, err := l.Usage(background, ledger.Query{From: from, By: []string{by}})
			return err
		}))[0]))
	}
}

// busy returns a ledger, and a reading in which each of n users has traffic.
func (*bench) busy(n int, db *sqldb.DB) (*steadyMap, *ledger.Ledger, meter.Reading) {
	leases, r := &steadyMap{holders: map[netip.Addr][]ipam.Lease{}}, meter.Reading{Meter: "m", Stream: "s", RuleSet: "none"}
	for i := range n {
		leases.holders[nth(i)] = []ipam.Lease{{User: fmt.Sprintf("u%05d", i), Host: "login", Pool: "users"}}
		r.Samples = append(r.Samples, meter.Sample{Address: nth(i), Class: "default", Counts: meter.Counts{BytesOut: 1e6, BytesIn: 3e7, PacketsOut: 9000, PacketsIn: 21_000}})
	}
	return leases, ledger.New(db, leases), r
}

// month records a month in a zone other than UTC, and returns the time to sum it
// and the MiB that it takes. Every user has traffic in every bucket that the sum reads:
// each day of UTC, and each hour of the days at the month's ends.
func (b *bench) month(n int) (time.Duration, float64) {
	zone, err := time.LoadLocation("America/New_York")
	b.check(err)
	from, to := time.Date(2026, 1, 1, 0, 0, 0, 0, zone), time.Date(2026, 2, 1, 0, 0, 0, 0, zone)
	db := b.database()
	leases, l, r := b.busy(n, db)
	for at := from; at.Before(to); at = at.Add(time.Hour) {
		if at.Sub(from) < 24*time.Hour || to.Sub(at) <= 24*time.Hour || at.Hour() == 12 {
			r.Seq, r.From, r.To, leases.now = r.Seq+1, at, at.Add(interval), at.Add(time.Hour)
			b.check(l.Record(background, r, r.To))
			b.check(l.Compact(background, ledger.Retention{}))
		}
	}
	took := race(5, median, b.each(1, 1, func(int64) error {
		report, err := l.Usage(background, ledger.Query{From: from, To: to, By: []string{"user"}, Zone: zone})
		if err == nil && (len(report.Rows) != n || report.Rows[0].BytesOut != 1e6*r.Seq) {
			return fmt.Errorf("the report has %d rows, starting %+v", len(report.Rows), report.Rows[0])
		}
		return err
	}))[0]
	size, err := sqldb.Select(background, db, func(n *float64) sqldb.Row { return sqldb.Row{n} }, `SELECT page_count * page_size FROM pragma_page_count, pragma_page_size`)
	b.check(err)
	return took, size[0] / (1 << 20)
}
