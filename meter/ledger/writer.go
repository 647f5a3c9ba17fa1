package ledger

import (
	"cmp"
	"strconv"

	"github.com/multiip/multiip/internal/sqldb"
	"github.com/multiip/multiip/meter"
)

type bucket struct{ span, start, series int64 }

// writer adds usage to its buckets, and to the rollups that have passed them.
type writer struct {
	tx      *sqldb.Tx
	series  *seriesCache
	tiers   []tier
	order   []bucket
	pending map[bucket]meter.Counts
	// late is for the hours before packed.
	packed int64
	late   shards
	hours  map[int64]bool
}

const (
	rowsPerStatement = 500
	maxLateShards    = 2048
)

func (l *Ledger) newWriter(tx *sqldb.Tx) (*writer, error) {
	tiers, err := readTiers(tx)
	if err != nil {
		return nil, err
	}
	packing, err := readPacking(tx, tiers)
	if err != nil {
		return nil, err
	}
	return &writer{
		tx: tx, series: &l.series, tiers: tiers, pending: map[bucket]meter.Counts{},
		packed: packing.through, late: shards{}, hours: map[int64]bool{},
	}, l.series.refresh(tx)
}

func (w *writer) add(series Series, when window, counts meter.Counts) error {
	return w.change(series, when, counts, meter.Counts.Plus)
}

// take undoes an add.
func (w *writer) take(series Series, when window, counts meter.Counts) error {
	return w.change(series, when, counts, meter.Counts.Minus)
}

func (w *writer) change(series Series, when window, counts meter.Counts, apply func(sum, part meter.Counts) meter.Counts) error {
	id := w.series.id(series)
	for start, part := range spread(counts, when) {
		if w.hours[floor(start, hourSpan)] = true; start < w.packed {
			change := apply(meter.Counts{}, part)
			w.late.add(start, id, change.BytesOut, change.BytesIn)
		}
		for _, t := range w.tiers {
			if start >= t.rolled {
				continue
			}
			b := bucket{t.span, floor(start, t.span), id}
			sum, seen := w.pending[b]
			if w.pending[b] = apply(sum, part); !seen {
				w.order = append(w.order, b)
			}
		}
	}
	if len(w.late) > maxLateShards {
		return w.late.store(w.tx)
	}
	if len(w.order) < rowsPerStatement {
		return nil
	}
	return w.writePending()
}

func (w *writer) flush() error {
	if err := cmp.Or(w.writePending(), w.late.store(w.tx), revise(w.tx, w.hours)); err != nil {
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
