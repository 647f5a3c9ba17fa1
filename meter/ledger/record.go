package ledger

import (
	"context"
	"net/netip"
	"strconv"
	"time"

	"github.com/multiip/multiip/internal/sqldb"
	"github.com/multiip/multiip/meter"
)

// Record adds a reading to the ledger, unless it is there already.
func (l *Ledger) Record(ctx context.Context, r meter.Reading, received time.Time) error {
	if err := r.Validate(); err != nil {
		return err
	}
	flowed, doubt := date(r, received)
	addrs := make([]netip.Addr, len(r.Samples))
	for i, sample := range r.Samples {
		addrs[i] = sample.Address
	}
	holders, err := l.leases.Holders(ctx, addrs, doubt.from, doubt.to)
	if err != nil {
		return err
	}
	pools := l.leases.Pools()
	return l.db.Write(ctx, func(tx *sqldb.Tx) error {
		if fresh, err := advance(tx, r, flowed); err != nil || !fresh {
			return err
		}
		bill, err := openBilling(tx, r.Meter, pools, flowed)
		if err != nil {
			return err
		}
		w, err := l.newWriter(tx)
		if err != nil {
			return err
		}
		for _, sample := range r.Samples {
			series, when := attribute(sample.Address, holders[sample.Address], pools, flowed)
			series.Class, series.Meter, series.RuleSet = sample.Class, r.Meter, r.RuleSet
			series.Unbilled = !bill.covers(series.Pool, series.Host)
			if err := w.add(series, when, sample.Counts); err != nil {
				return err
			}
		}
		if err := w.flush(); err != nil {
			return err
		}
		return bill.close(tx)
	})
}

// advance moves the reading's stream on to it and notes any gap. It reports
// false for a reading that has been recorded.
func advance(tx *sqldb.Tx, r meter.Reading, flowed window) (bool, error) {
	var seq int64
	var through time.Time
	if _, err := tx.One(sqldb.Row{&seq, sqldb.Time(&through)},
		`SELECT seq, through FROM streams WHERE meter = $1 AND stream = $2`, r.Meter, r.Stream); err != nil || r.Seq <= seq {
		return false, err
	}
	if r.Seq > seq+1 {
		if seq == 0 { // the last that is known of the meter's earlier runs
			if _, err := tx.One(sqldb.Row{sqldb.Time(&through)}, `SELECT COALESCE(MAX(through), $2) FROM streams WHERE meter = $1`,
				r.Meter, sqldb.Time(&flowed.from)); err != nil {
				return false, err
			}
		}
		if err := addGap(tx, Gap{r.Meter, through, flowed.from, "readings did not reach the ledger"}); err != nil {
			return false, err
		}
	}
	if r.Gap != "" {
		if err := addGap(tx, Gap{r.Meter, flowed.from, flowed.to, r.Gap}); err != nil {
			return false, err
		}
	}
	_, err := tx.Exec(`INSERT INTO streams (meter, stream, seq, through) VALUES ($1, $2, $3, $4)
		ON CONFLICT (meter, stream) DO UPDATE SET seq = excluded.seq, through = excluded.through`,
		r.Meter, r.Stream, r.Seq, sqldb.Time(&flowed.to))
	return true, err
}

type bucket struct{ span, start, series int64 }

// writer adds usage to its buckets, and to the rollups that have passed them.
type writer struct {
	tx      *sqldb.Tx
	series  *seriesCache
	tiers   []tier
	order   []bucket
	pending map[bucket]meter.Counts
}

const rowsPerStatement = 500

func (l *Ledger) newWriter(tx *sqldb.Tx) (*writer, error) {
	tiers, err := readTiers(tx)
	if err != nil {
		return nil, err
	}
	return &writer{tx: tx, series: &l.series, tiers: tiers, pending: map[bucket]meter.Counts{}}, l.series.refresh(tx)
}

func (w *writer) add(series Series, when window, counts meter.Counts) error {
	id := w.series.id(series)
	for start, part := range spread(counts, when) {
		for _, t := range w.tiers {
			if start >= t.rolled {
				continue
			}
			b := bucket{t.span, floor(start, t.span), id}
			sum, seen := w.pending[b]
			if w.pending[b] = sum.Plus(part); !seen {
				w.order = append(w.order, b)
			}
		}
	}
	if len(w.order) < rowsPerStatement {
		return nil
	}
	return w.writePending()
}

func (w *writer) flush() error {
	if err := w.writePending(); err != nil {
		return err
	}
	return w.series.flush(w.tx)
}

// writePending spells its integers out in the statement, which both databases
// take several times faster than parameters.
func (w *writer) writePending() error {
	if len(w.order) == 0 {
		return nil
	}
	statement := []byte(`INSERT INTO usage (span, start, series, bytes_out, bytes_in, packets_out, packets_in) VALUES `)
	for _, b := range w.order {
		c := w.pending[b]
		statement = append(appendList(statement, b.span, b.start, b.series, c.BytesOut, c.BytesIn, c.PacketsOut, c.PacketsIn), ',')
	}
	clear(w.pending)
	w.order = w.order[:0]
	_, err := w.tx.Exec(string(statement[:len(statement)-1]) + ` ON CONFLICT (span, start, series) DO UPDATE SET
		bytes_out = usage.bytes_out + excluded.bytes_out, bytes_in = usage.bytes_in + excluded.bytes_in,
		packets_out = usage.packets_out + excluded.packets_out, packets_in = usage.packets_in + excluded.packets_in`)
	return err
}

// appendList appends one or more numbers as SQL's "(1,2,3)".
func appendList(text []byte, numbers ...int64) []byte {
	text = append(text, '(')
	for _, n := range numbers {
		text = append(strconv.AppendInt(text, n, 10), ',')
	}
	text[len(text)-1] = ')'
	return text
}
