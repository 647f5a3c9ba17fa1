package ledger

import (
	"context"
	"strings"
	"time"

	"github.com/multiip/multiip/internal/label"
	"github.com/multiip/multiip/internal/sqldb"
	"github.com/multiip/multiip/meter"
)

// Record adds a reading to the ledger, unless it is there already.
func (l *Ledger) Record(ctx context.Context, r meter.Reading, received time.Time) error {
	if err := r.Validate(); err != nil {
		return err
	}
	flowed, doubt := date(r, received)
	a := &attribution{samples: r.Samples, flowed: flowed}
	if host, byUser := strings.CutPrefix(r.Meter, label.AgentMeter); byUser {
		a.host = host
	} else {
		var err error
		if a, err = l.attribute(ctx, r.Samples, flowed, doubt); err != nil {
			return err
		}
	}
	return l.db.Write(ctx, func(tx *sqldb.Tx) error {
		if fresh, err := advance(tx, r, flowed); err != nil || !fresh {
			return err
		}
		_, err := l.post(tx, r.Meter, r.RuleSet, a)
		return err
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
