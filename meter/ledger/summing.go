package ledger

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/multiip/multiip/internal/fault"
	"github.com/multiip/multiip/internal/sqldb"
	"github.com/multiip/multiip/meter"
)

// maxRows bounds a report, well above what anyone reads.
const maxRows = 2_000_000

type rowKey struct {
	period int64
	series Series
}

// summing is one query under way.
type summing struct {
	query     Query
	group     grouping
	series    map[int64]Series
	chosen    []int64 // nil if the query selects all series
	sums      map[rowKey]meter.Counts
	estimated map[rowKey]bool
	unbilled  map[string]bool
	report    Report
}

func (s *summing) run(tx *sqldb.Tx) error {
	tiers, err := readTiers(tx)
	if err != nil {
		return err
	}
	s.report = Report{}
	from, to, err := s.bounds(tx, tiers)
	if err != nil {
		return err
	}
	if err := cmp.Or(s.readSeries(tx), s.readGaps(tx)); err != nil || len(s.series) == 0 {
		return err
	}
	exceptions, few := s.exceptions()
	for from < to {
		period, next := s.group.period(from, to)
		// A period inside a bucket, after its finer ones have expired, gets the whole bucket.
		end := min(to, snap(tiers, next, ceil))
		for _, p := range cover(tiers, from, end) {
			if few {
				err = s.addInBulk(tx, period, p, exceptions)
			} else {
				err = s.add(tx, period, p.condition(s.chosen))
			}
			if err != nil {
				return err
			}
		}
		from = end
	}
	return nil
}

// bounds returns the time to sum: that of the query, less where there is no usage.
func (s *summing) bounds(tx *sqldb.Tx, tiers []tier) (from, to int64, err error) {
	from, to = 1<<62, 0
	for _, t := range tiers {
		var first, last int64
		if _, err := tx.One(sqldb.Row{&first, &last}, `SELECT
			COALESCE((SELECT MIN(start) FROM usage WHERE span = $1), -1),
			COALESCE((SELECT MAX(start) FROM usage WHERE span = $1), -1)`, t.span); err != nil {
			return 0, 0, err
		}
		if first >= 0 {
			from, to = min(from, first), max(to, last+t.span)
		}
	}
	from, to = snap(tiers, from, floor), snap(tiers, to, ceil)
	if q := s.query.From; q.Unix() > 0 {
		start := snap(tiers, q.Unix(), floor)
		from, s.report.From = max(from, start), s.group.time(start)
	}
	if q := s.query.To; !q.IsZero() {
		end := snap(tiers, max(0, q.Add(time.Second-1).Unix()), ceil)
		to, s.report.To = min(to, end), s.group.time(end)
	}
	return from, to, nil
}

func (s *summing) readSeries(tx *sqldb.Tx) error {
	var where sqldb.Where
	where.Is("username", s.query.User)
	where.Is("host", s.query.Host)
	where.Is("pool", s.query.Pool)
	where.Is("class", s.query.Class)
	where.Is("meter", s.query.Meter)
	s.series, s.chosen = map[int64]Series{}, nil
	var row storedSeries
	return tx.Each(seriesFields(&row), func() error {
		if s.query.Users != nil && !s.query.Users[row.User] {
			return nil
		}
		if s.series[row.id] = row.Series; len(where.Args) > 0 || s.query.Users != nil {
			s.chosen = append(s.chosen, row.id)
		}
		return nil
	}, `SELECT `+seriesColumns+` FROM series`+where.String(), where.Args...)
}

func (s *summing) readGaps(tx *sqldb.Tx) (err error) {
	var where sqldb.Where
	where.Is("meter", s.query.Meter)
	where.And("ended >= ?", sqldb.Time(&s.report.From))
	if s.query.Meter == "" && !s.group.by["meter"] { // no sum rests on a meter that has never been billed
		where.And("(meter IN (SELECT meter FROM billed) OR meter NOT IN (SELECT meter FROM series))")
	}
	if !s.report.To.IsZero() {
		where.And("started < ?", sqldb.Time(&s.report.To))
	}
	s.report.Gaps, err = sqldb.All(tx, gapFields, `SELECT meter, started, ended, reason FROM gaps`+where.String()+` ORDER BY started`, where.Args...)
	return err
}

// exceptions returns the series that do not go to a report's plain total, if
// the report has no other rows and they are few. The database can then sum the rest.
func (s *summing) exceptions() (ids []int64, few bool) {
	if s.chosen != nil {
		return nil, false
	}
	for id, series := range s.series {
		if series.Unbilled || series.Estimated || s.group.series(series) != (Series{}) {
			ids = append(ids, id)
		}
	}
	return ids, len(ids) <= len(s.series)/4
}

const sumColumns = `COALESCE(CAST(SUM(bytes_out) AS BIGINT), 0), COALESCE(CAST(SUM(bytes_in) AS BIGINT), 0),
	COALESCE(CAST(SUM(packets_out) AS BIGINT), 0), COALESCE(CAST(SUM(packets_in) AS BIGINT), 0)`

func (s *summing) addInBulk(tx *sqldb.Tx, period int64, p piece, exceptions []int64) error {
	var c meter.Counts
	condition := p.condition(nil)
	if len(exceptions) > 0 {
		condition += " AND series NOT IN " + string(appendList(nil, exceptions...))
		if err := s.add(tx, period, p.condition(exceptions)+" AND series IN "+string(appendList(nil, exceptions...))); err != nil {
			return err
		}
	}
	_, err := tx.One(sqldb.Row{&c.BytesOut, &c.BytesIn, &c.PacketsOut, &c.PacketsIn}, `SELECT `+sumColumns+` FROM usage WHERE `+condition)
	if key := (rowKey{period: period}); c != (meter.Counts{}) {
		s.sums[key] = s.sums[key].Plus(c)
	}
	return err
}

func (s *summing) add(tx *sqldb.Tx, period int64, condition string) error {
	var id int64
	var c meter.Counts
	return tx.Each(sqldb.Row{&id, &c.BytesOut, &c.BytesIn, &c.PacketsOut, &c.PacketsIn}, func() error {
		series, selected := s.series[id]
		switch {
		case !selected || c == meter.Counts{}:
		case series.Unbilled && s.query.Meter == "" && !s.group.by["meter"]:
			s.unbilled[series.Meter] = true
		case len(s.sums) >= maxRows:
			return fault.Invalid.Errorf("the report would have over %d rows: ask for a shorter time or fewer groups", maxRows)
		default:
			key := rowKey{period, s.group.series(series)}
			s.sums[key] = s.sums[key].Plus(c)
			if series.Estimated {
				s.estimated[key] = true
			}
		}
		return nil
	}, `SELECT series, `+sumColumns+` FROM usage WHERE `+condition+` GROUP BY series`)
}

func (s *summing) finish() Report {
	report := s.report
	report.Rows, report.Unattributed = []Row{}, []Row{}
	for key, counts := range s.sums {
		row := Row{Series: key.series, Counts: counts}
		row.Estimated = s.estimated[key]
		if s.group.unit != "" {
			row.Period = s.group.time(key.period)
		}
		if row.Reason == "" {
			report.Rows = append(report.Rows, row)
		} else {
			report.Unattributed = append(report.Unattributed, row)
		}
	}
	slices.SortFunc(report.Rows, compareRows)
	slices.SortFunc(report.Unattributed, compareRows)
	report.Unbilled = append([]string{}, slices.Sorted(maps.Keys(s.unbilled))...)
	return report
}

func compareRows(a, b Row) int {
	if c := cmp.Or(a.Period.Compare(b.Period), cmp.Compare(a.User, b.User)); c != 0 {
		return c
	}
	rest := func(s Series) []string {
		return []string{s.Host, s.Pool, s.Class, s.Meter, s.RuleSet, s.Reason, fmt.Sprint(s.Unbilled)}
	}
	return slices.Compare(rest(a.Series), rest(b.Series))
}
