package ledger

import (
	"cmp"
	"context"
	"time"

	"github.com/multiip/multiip/internal/fault"
	"github.com/multiip/multiip/internal/sqldb"
	"github.com/multiip/multiip/meter"
)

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
