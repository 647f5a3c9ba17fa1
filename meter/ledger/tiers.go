package ledger

import (
	"context"
	"database/sql"
	"fmt"
	"math"
	"time"

	"github.com/multiip/multiip/internal/sqldb"
)

const (
	bucketSpan = 300
	// settleTime is how long after its end a period is rolled up. Later readings
	// still count, at the price of a write to each tier.
	settleTime = time.Minute
)

// tier is the buckets of one span, in seconds. They are complete from kept up to rolled.
type tier struct{ span, kept, rolled int64 }

// readTiers returns the tiers, finest first.
func readTiers(tx *sqldb.Tx) ([]tier, error) {
	fields := func(t *tier) sqldb.Row { return sqldb.Row{&t.span, &t.kept, &t.rolled} }
	tiers, err := sqldb.All(tx, fields, `SELECT span, kept, rolled FROM tiers ORDER BY span`)
	if err == nil {
		tiers[0].rolled = math.MaxInt64
	}
	return tiers, err
}

// Retention is how long buckets are kept. Zero is for ever.
type Retention struct{ Minutes, Hours, Days time.Duration }

// Compact rolls finished hours and days up, and drops buckets past their
// retention. It works in small transactions, so that readings get in between.
func (l *Ledger) Compact(ctx context.Context, keep Retention) error {
	now := l.leases.Now()
	for more := true; more; {
		err := l.db.Write(ctx, func(tx *sqldb.Tx) error {
			tiers, err := readTiers(tx)
			if err != nil {
				return err
			}
			if more, err = rollOne(tx, tiers, now.Add(-settleTime).Unix()); err != nil || more {
				return err
			}
			if more, err = packOne(tx, tiers); err != nil || more {
				return err
			}
			more, err = pruneOne(tx, tiers, now, keep)
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// firstBucket returns the start of a span's first bucket at or after from, or the largest time.
func firstBucket(tx *sqldb.Tx, span, from int64) (int64, error) {
	var first sql.NullInt64
	_, err := tx.One(sqldb.Row{&first}, `SELECT MIN(start) FROM usage WHERE span = $1 AND start >= $2`, span, from)
	if !first.Valid {
		return math.MaxInt64, err
	}
	return first.Int64, err
}

// rollOne moves one tier on by one bucket that has usage, and reports whether there was one to move.
func rollOne(tx *sqldb.Tx, tiers []tier, settled int64) (bool, error) {
	for i, coarse := range tiers[1:] {
		fine := tiers[i]
		limit := floor(min(settled, fine.rolled), coarse.span)
		if coarse.rolled >= limit {
			continue
		}
		first, err := firstBucket(tx, fine.span, coarse.rolled)
		if err != nil {
			return false, err
		}
		if start := floor(first, coarse.span); start < limit {
			limit = start + coarse.span
			if _, err := tx.Exec(`INSERT INTO usage (span, start, series, bytes_out, bytes_in, packets_out, packets_in)
				SELECT CAST($1 AS BIGINT), CAST($2 AS BIGINT), series, SUM(bytes_out), SUM(bytes_in), SUM(packets_out), SUM(packets_in)
				FROM usage WHERE span = $3 AND start >= $2 AND start < $4 GROUP BY series`, coarse.span, start, fine.span, limit); err != nil {
				return false, err
			}
		}
		_, err = tx.Exec(`UPDATE tiers SET rolled = $1 WHERE span = $2`, limit, coarse.span)
		return true, err
	}
	return false, nil
}

// pruneOne drops some expired buckets of one tier, and reports whether there were any.
func pruneOne(tx *sqldb.Tx, tiers []tier, now time.Time, keep Retention) (bool, error) {
	const bucketsPerStep = 12
	day := tiers[len(tiers)-1]
	for i, age := range []time.Duration{keep.Minutes, keep.Hours, keep.Days} {
		if age == 0 {
			continue
		}
		// Whole days only, and only those that every tier has rolled up.
		t, cutoff := tiers[i], min(floor(now.Add(-age).Unix(), day.span), day.rolled)
		first, err := firstBucket(tx, t.span, 0)
		if err != nil {
			return false, err
		}
		if first >= cutoff {
			continue
		}
		if _, err := tx.Exec(`UPDATE tiers SET kept = $1 WHERE span = $2 AND kept < $1`, cutoff, t.span); err != nil {
			return false, err
		}
		if t == day {
			if _, err := tx.Exec(`DELETE FROM gaps WHERE ended < $1`, time.Unix(cutoff, 0).UnixMicro()); err != nil {
				return false, err
			}
		}
		cutoff = min(cutoff, first+bucketsPerStep*t.span)
		if t.span == hourSpan {
			if _, err := tx.Exec(`DELETE FROM profiles WHERE start < $1`, cutoff); err != nil {
				return false, err
			}
		}
		_, err = tx.Exec(`DELETE FROM usage WHERE span = $1 AND start < $2`, t.span, cutoff)
		return true, err
	}
	return false, nil
}

// piece is a run of one tier's buckets.
type piece struct{ span, from, to int64 }

// condition selects the piece, for some series or for all. For a few it names
// each bucket, which turns a scan of everyone's usage into lookups.
func (p piece) condition(series []int64) string {
	const maxLookups = 20_000
	if len(series) == 0 || int64(len(series))*((p.to-p.from)/p.span) > maxLookups {
		return fmt.Sprintf("span = %d AND start >= %d AND start < %d", p.span, p.from, p.to)
	}
	var starts []int64
	for start := p.from; start < p.to; start += p.span {
		starts = append(starts, start)
	}
	return fmt.Sprintf("span = %d AND start IN %s AND series IN %s", p.span, appendList(nil, starts...), appendList(nil, series...))
}

// cover returns the fewest buckets that make up a time exactly. Its ends must have been through snap.
func cover(tiers []tier, from, to int64) []piece {
	if from >= to {
		return nil
	}
	coarse, finer := tiers[len(tiers)-1], tiers[:len(tiers)-1]
	if len(finer) == 0 {
		return []piece{{coarse.span, from, to}}
	}
	first, last := ceil(max(from, coarse.kept), coarse.span), floor(min(to, coarse.rolled), coarse.span)
	if first >= last {
		return cover(finer, from, to)
	}
	return append(append(cover(finer, from, first), piece{coarse.span, first, last}), cover(finer, last, to)...)
}

// snap moves a time, by floor or ceil, to an edge of the finest buckets that are still kept there.
func snap(tiers []tier, t int64, round func(t, span int64) int64) int64 {
	for _, tier := range tiers {
		if t >= tier.kept {
			return round(t, tier.span)
		}
	}
	return round(t, tiers[len(tiers)-1].span)
}
