package ledger

import (
	"slices"
	"strings"
	"time"

	"github.com/multiip/multiip/internal/label"
	"github.com/multiip/multiip/internal/sqldb"
	"github.com/multiip/multiip/ipam"
)

// billing decides whether one meter's samples are billed, for each host in each pool.
//
// The billed meters are those that the pool names. If it names none, the meter
// that first reported a host's addresses is billed for them, so that adding a
// meter never doubles a bill; but counters take over from flow records. After
// a change of meter, the new one is billed only for times that the old one was not.
type billing struct {
	meter   string
	named   map[string][]string
	earlier map[scope][]billedThrough // newest first
	decided map[scope]*decision
	// elsewhere says that the meter has been billed before, or that no meter has.
	elsewhere bool
}

type scope struct{ pool, host string }

// decision is that a meter is billed from since on, or not at all.
type decision struct {
	billed         bool
	since, through time.Time
}

type billedThrough struct {
	scope
	meter   string
	through time.Time
}

func billedFields(b *billedThrough) sqldb.Row {
	return sqldb.Row{&b.pool, &b.host, &b.meter, sqldb.Time(&b.through)}
}

func openBilling(tx *sqldb.Tx, meter string, pools []ipam.Pool) (*billing, error) {
	b := &billing{meter: meter, named: map[string][]string{}, earlier: map[scope][]billedThrough{}, decided: map[scope]*decision{}}
	for _, pool := range pools {
		b.named[pool.Name] = pool.Meters
	}
	rows, err := sqldb.All(tx, billedFields, `SELECT pool, host, meter, through FROM billed ORDER BY through DESC`)
	b.elsewhere = len(rows) == 0
	for _, row := range rows {
		b.earlier[row.scope], b.elsewhere = append(b.earlier[row.scope], row), b.elsewhere || row.meter == meter
	}
	return b, err
}

func (b *billing) covers(pool, host string, flowed window) bool {
	s := scope{pool, host}
	d := b.decided[s]
	if d == nil {
		d = b.decide(b.named[pool], b.earlier[s])
		b.decided[s] = d
	}
	if !d.billed || d.since.After(flowed.from) {
		return false
	}
	if flowed.to.After(d.through) {
		d.through = flowed.to
	}
	return true
}

func ofRecords(meter string) bool {
	return strings.HasPrefix(meter, label.ExporterMeter) || strings.HasPrefix(meter, label.FileMeter)
}

func (b *billing) decide(meters []string, earlier []billedThrough) *decision {
	if len(meters) == 0 {
		meters = []string{b.meter}
		if len(earlier) > 0 && (ofRecords(b.meter) || !ofRecords(earlier[0].meter)) {
			meters[0] = earlier[0].meter
		}
	}
	d := &decision{billed: slices.Contains(meters, b.meter)}
	if i := slices.IndexFunc(earlier, func(e billedThrough) bool { return !slices.Contains(meters, e.meter) }); i >= 0 {
		d.since = earlier[i].through
	}
	return d
}

func (b *billing) close(tx *sqldb.Tx) error {
	var rows []billedThrough
	for s, d := range b.decided {
		if !d.through.IsZero() {
			rows = append(rows, billedThrough{s, b.meter, d.through})
		}
	}
	return sqldb.Insert(tx, `INSERT INTO billed (pool, host, meter, through) VALUES ...
		ON CONFLICT (pool, host, meter) DO UPDATE SET through = excluded.through WHERE excluded.through > billed.through`, billedFields, rows)
}
