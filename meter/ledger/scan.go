package ledger

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/multiip/multiip/internal/fault"
	"github.com/multiip/multiip/internal/label"
	"github.com/multiip/multiip/internal/sqldb"
)

// Reader takes the billed usage of users, hour by hour.
type Reader interface {
	// Series returns where the profiles of a series go, or nil if they are not
	// wanted. A profile is valid during the call. Start is in seconds since 1970.
	Series(Series) func(start int64, p *Profile)
	// EndHour follows the profiles of each hour that has any.
	EndHour()
}

// Scan gives r the hours of UTC that have any of the time from from to to,
// oldest first. Its memory does not grow with their number.
func (l *Ledger) Scan(ctx context.Context, from, to time.Time, r Reader) error {
	return l.db.Read(ctx, func(tx *sqldb.Tx) error {
		tiers, err := readTiers(tx)
		if err != nil {
			return err
		}
		packed, err := readPacking(tx, tiers)
		if err != nil {
			return err
		}
		if kept := max(packed.since, tiers[1].kept); from.Unix() < kept {
			return fault.NotFound.Errorf("usage before %s has expired, and cannot be priced: raise keep_usage_hours for the future",
				time.Unix(kept, 0).UTC().Format(time.DateOnly))
		}
		s := scan{tx: tx, reader: r}
		if err := s.choose(); err != nil || len(s.chosen) == 0 {
			return err
		}
		first, end := floor(from.Unix(), hourSpan), ceil(to.Unix(), hourSpan)
		if err := s.packed(first, min(end, packed.through)); err != nil {
			return err
		}
		return s.unpacked(max(first, packed.through), end)
	})
}

type scan struct {
	tx     *sqldb.Tx
	reader Reader
	sinks  []func(int64, *Profile) // by series
	chosen []int64
}

func (s *scan) choose() error {
	var row storedSeries
	return s.tx.Each(seriesFields(&row), func() error {
		if sink := s.reader.Series(row.Series); sink != nil {
			s.sinks = append(s.sinks, make([]func(int64, *Profile), int(row.id)+1-len(s.sinks))...)
			s.sinks[row.id], s.chosen = sink, append(s.chosen, row.id)
		}
		return nil
	}, `SELECT `+seriesColumns+` FROM series WHERE username <> '' AND NOT unbilled ORDER BY id`)
}

func (s *scan) wants(id int64) bool { return id < int64(len(s.sinks)) && s.sinks[id] != nil }

func (s *scan) packed(from, to int64) error {
	numbers := map[int64]bool{}
	for _, id := range s.chosen {
		numbers[id/shardSize] = true
	}
	var start, number int64
	var packed []byte
	last := int64(-1)
	err := s.tx.Each(sqldb.Row{&start, &number, &packed}, func() error {
		if last >= 0 && start != last {
			s.reader.EndHour()
		}
		last = start
		return unpack(number, packed, s.wants, func(id int64, p *Profile) { s.sinks[id](start, p) })
	}, fmt.Sprintf(`SELECT start, shard, packed FROM profiles WHERE start >= %d AND start < %d AND shard IN %s ORDER BY start`,
		from, to, appendList(nil, slices.Collect(maps.Keys(numbers))...)))
	if last >= 0 {
		s.reader.EndHour()
	}
	return err
}

func (s *scan) unpacked(from, to int64) error {
	for {
		first, err := firstBucket(s.tx, bucketSpan, from)
		start := floor(first, hourSpan)
		if err != nil || start >= to {
			return err
		}
		hour := shards{}
		if err := hour.readBuckets(s.tx, piece{bucketSpan, start, start + hourSpan}.condition(s.chosen)); err != nil {
			return err
		}
		for _, shard := range hour {
			for id, p := range shard {
				if s.wants(id) {
					s.sinks[id](start, p)
				}
			}
		}
		s.reader.EndHour()
		from = start + hourSpan
	}
}

// Silences returns the gaps of billed meters from from to to. A meter of counters
// whose readings stop within that time has a gap from there on.
func (l *Ledger) Silences(ctx context.Context, from, to time.Time) (gaps []Gap, err error) {
	const longestInterval = time.Hour
	due := to
	if now := l.leases.Now(); to.After(now) {
		due = now.Add(-2 * longestInterval)
	}
	err = l.db.Read(ctx, func(tx *sqldb.Tx) error {
		gaps, err = sqldb.All(tx, gapFields, `SELECT meter, started, ended, reason FROM gaps WHERE ended > $1 AND started < $2
			UNION ALL SELECT meter, MAX(through), CAST($2 AS BIGINT), 'no readings yet' FROM streams
			WHERE meter NOT LIKE $4 GROUP BY meter HAVING MAX(through) > $1 AND MAX(through) < $3`,
			from.UnixMicro(), to.UnixMicro(), due.UnixMicro(), label.ExporterMeter+"%")
		return err
	})
	return gaps, err
}
