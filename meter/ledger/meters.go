package ledger

import (
	"context"
	"time"

	"github.com/multiip/multiip/internal/sqldb"
)

const (
	// An idle meter reports every quarter of an hour, and the longest interval is an hour.
	silentAfter  = 65 * time.Minute
	retiredAfter = 7 * 24 * time.Hour
)

// Meter is a source of readings.
type Meter struct {
	Name string `json:"name"`
	// Through is the end of its last reading.
	Through time.Time `json:"through"`
	Silent  bool      `json:"silent"`
}

// Meters returns those that have reported in the week before now, by name.
func (l *Ledger) Meters(ctx context.Context, now time.Time) ([]Meter, error) {
	meters, err := sqldb.Select(ctx, l.db, func(m *Meter) sqldb.Row { return sqldb.Row{&m.Name, sqldb.Time(&m.Through)} },
		`SELECT meter, MAX(through) FROM streams WHERE through > $1 GROUP BY meter ORDER BY meter`, now.Add(-retiredAfter).UnixMicro())
	for i := range meters {
		meters[i].Silent = now.Sub(meters[i].Through) > silentAfter
	}
	return meters, err
}
