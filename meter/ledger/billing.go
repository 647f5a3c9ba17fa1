package ledger

import (
	"slices"
	"time"

	"github.com/multiip/multiip/internal/sqldb"
	"github.com/multiip/multiip/ipam"
)

// billing decides whether one reading is billed, for each host in each pool.
//
// The billed meters are those that the pool names. If it names none, the meter
// that first reported a host's addresses is billed for them, so that adding a
// meter never doubles a bill. After a change of meter, the new one is billed
// only for times that the old one was not.
type billing struct {
	meter   string
	flowed  window
	named   map[string][]string
	earlier map[scope][]billedThrough // newest first
	decided map[scope]bool
}

type scope struct{ pool, host string }

type billedThrough struct {
	scope
	meter   string
	through time.Time
}

func billedFields(b *billedThrough) sqldb.Row {
	return sqldb.Row{&b.pool, &b.host, &b.meter, sqldb.Time(&b.through)}
}

func openBilling(tx *sqldb.Tx, meter string, pools []ipam.Pool, flowed window) (*billing, error) {
	b := &billing{meter, flowed, map[string][]string{}, map[scope][]billedThrough{}, map[scope]bool{}}
	for _, pool := range pools {
		b.named[pool.Name] = pool.Meters
	}
	rows, err := sqldb.All(tx, billedFields, `SELECT pool, host, meter, through FROM billed ORDER BY through DESC`)
	for _, row := range rows {
		b.earlier[row.scope] = append(b.earlier[row.scope], row)
	}
	return b, err
}

func (b *billing) covers(pool, host string) bool {
	s := scope{pool, host}
	covered, known := b.decided[s]
	if !known {
		covered = b.decide(b.named[pool], b.earlier[s])
		b.decided[s] = covered
	}
	return covered
}

func (b *billing) decide(meters []string, earlier []billedThrough) bool {
	if len(meters) == 0 {
		if len(earlier) == 0 {
			return true
		}
		meters = []string{earlier[0].meter}
	}
	return slices.Contains(meters, b.meter) && !slices.ContainsFunc(earlier, func(e billedThrough) bool {
		return !slices.Contains(meters, e.meter) && e.through.After(b.flowed.from)
	})
}

func (b *billing) close(tx *sqldb.Tx) error {
	var rows []billedThrough
	for s, covered := range b.decided {
		if covered {
			rows = append(rows, billedThrough{s, b.meter, b.flowed.to})
		}
	}
	return sqldb.Insert(tx, `INSERT INTO billed (pool, host, meter, through) VALUES ...
		ON CONFLICT (pool, host, meter) DO UPDATE SET through = excluded.through WHERE excluded.through > billed.through`, billedFields, rows)
}
