package ledger

import (
	"cmp"
	"context"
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

// Query asks for usage.
type Query struct {
	// Empty filters select all. Usage that is not billed is left out, unless
	// Meter is set or the report is by meter.
	User, Host, Pool, Class, Meter string
	// Users, unless it is nil, selects several.
	Users map[string]bool
	// Within, unless it is nil, takes the place of Users. Its times lie between From and To.
	Within []Within
	// From and To are moved outwards to whole buckets. Zero is no bound.
	From, To time.Time
	// By has any of user, host, pool, class, meter and rule_set, and at most one
	// of 5min, hour, day, week and month.
	By []string
	// Zone is where days begin. Nil is UTC.
	Zone *time.Location
}

// Row is the usage of one group. The fields that it is not grouped by are empty.
type Row struct {
	Period time.Time `json:"period,omitzero"`
	Series
	meter.Counts
}

// Report answers a [Query]. What was counted is the sum of Rows and Unattributed.
type Report struct {
	// From and To are the time that the report covers.
	From         time.Time `json:"from,omitzero"`
	To           time.Time `json:"to,omitzero"`
	Rows         []Row     `json:"rows"`
	Unattributed []Row     `json:"unattributed"`
	Gaps         []Gap     `json:"gaps"`
	// Unbilled names the meters whose usage was left out.
	Unbilled []string `json:"unbilled_meters"`
}

// Usage sums the ledger.
func (l *Ledger) Usage(ctx context.Context, q Query) (Report, error) {
	group, err := newGrouping(q.By, cmp.Or(q.Zone, time.UTC))
	if err != nil {
		return Report{}, err
	}
	if !q.To.IsZero() && !q.From.Before(q.To) {
		return Report{}, fault.Invalid.Errorf("the start %s is not before the end %s: swap them", q.From.Format(time.RFC3339), q.To.Format(time.RFC3339))
	}
	s := summing{group: group, sums: map[rowKey]meter.Counts{}, estimated: map[rowKey]bool{}, unbilled: map[string]bool{}}
	err = l.db.Read(ctx, func(tx *sqldb.Tx) error {
		for _, s.query = range q.parts() {
			if err := s.run(tx); err != nil {
				return err
			}
		}
		return nil
	})
	return s.finish(), err
}

// Within is some users for some time.
type Within struct {
	Users    map[string]bool
	From, To time.Time
}

// parts returns the queries whose sums make up q's. The last has q's time, and so gives the report its bounds and gaps.
func (q Query) parts() (parts []Query) {
	for _, within := range q.Within {
		part := q
		part.Users, part.From, part.To = within.Users, within.From, within.To
		parts = append(parts, part)
	}
	if q.Within != nil {
		q.Users = map[string]bool{}
	}
	return append(parts, q)
}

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
	for from < to {
		period, next := s.group.period(from, to)
		// A period inside a bucket, after its finer ones have expired, gets the whole bucket.
		end := min(to, snap(tiers, next, ceil))
		for _, p := range cover(tiers, from, end) {
			if err := s.add(tx, period, p); err != nil {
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

func (s *summing) add(tx *sqldb.Tx, period int64, p piece) error {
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
	}, `SELECT series, CAST(SUM(bytes_out) AS BIGINT), CAST(SUM(bytes_in) AS BIGINT), CAST(SUM(packets_out) AS BIGINT), CAST(SUM(packets_in) AS BIGINT)
		FROM usage WHERE `+p.condition(s.chosen)+` GROUP BY series`)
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
