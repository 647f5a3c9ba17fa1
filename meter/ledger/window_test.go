package ledger

import (
	"testing"
	"time"
	_ "time/tzdata"

	"pgregory.net/rapid"

	"github.com/multiip/multiip/internal/seeded"
	"github.com/multiip/multiip/meter"
)

func TestSpreadLosesNothingAndStaysInItsWindow(t *testing.T) {
	seeded.Check(t, func(t *rapid.T) {
		amount := rapid.Int64Range(0, 1<<53)
		counts := meter.Counts{BytesOut: amount.Draw(t, "a"), BytesIn: amount.Draw(t, "b"), PacketsOut: amount.Draw(t, "c"), PacketsIn: 1}
		from := rapid.Int64Range(1e9, 2e9).Draw(t, "from")
		to := from + rapid.Int64Range(0, 4e7).Draw(t, "length")
		var sum meter.Counts
		rows := 0
		for start, part := range spread(counts, window{time.Unix(from, 0), time.Unix(to, 0)}) {
			if sum, rows = sum.Plus(part), rows+1; start%bucketSpan != 0 || start+bucketSpan <= from || start > to || part.BytesOut < 0 {
				t.Fatalf("%+v at %d", part, start)
			}
		}
		if sum != counts || rows > maxSpread+2 {
			t.Fatalf("%d rows sum to %+v", rows, sum)
		}
	})
}

func TestDaysBeginAtTheirFirstInstant(t *testing.T) {
	for _, c := range []struct {
		zone, at string
		hours    int64
	}{
		{"Europe/Berlin", "2026-03-29T12:00:00Z", 23},
		{"Europe/Berlin", "2026-10-25T12:00:00Z", 25},
		{"America/Havana", "2026-03-08T12:00:00Z", 23}, // which has no midnight
		{"America/Havana", "2026-11-01T12:00:00Z", 25}, // which has two
		{"Asia/Kathmandu", "2026-01-01T12:00:00Z", 24},
	} {
		zone, _ := time.LoadLocation(c.zone)
		at, _ := time.Parse(time.RFC3339, c.at)
		g := grouping{unit: "day", zone: zone}
		start, next := g.period(at.Unix(), 0)
		if next-start != c.hours*3600 || g.time(start).Day() != at.Day() || g.time(start-1).Day() == at.Day() {
			t.Errorf("%+v: from %s to %s", c, g.time(start), g.time(next))
		}
	}
}
