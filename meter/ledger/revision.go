package ledger

import (
	"context"
	"maps"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/multiip/multiip/internal/sqldb"
)

// everyHour is the hour whose revision counts for all.
const everyHour = -1

func revise(tx *sqldb.Tx, hours map[int64]bool) error {
	return sqldb.Insert(tx, `INSERT INTO revisions (start, revision) VALUES ... ON CONFLICT (start) DO UPDATE SET revision = excluded.revision`,
		func(start *int64) sqldb.Row { return sqldb.Row{*start, rand.Int64N(1 << 40)} }, slices.Collect(maps.Keys(hours)))
}

// Revision returns a number that changes whenever the usage or the sessions from from to to do.
func (l *Ledger) Revision(ctx context.Context, from, to time.Time) (revision int64, err error) {
	err = l.db.Read(ctx, func(tx *sqldb.Tx) error {
		_, err := tx.One(sqldb.Row{&revision}, `SELECT CAST(COALESCE(SUM(revision), 0) AS BIGINT) FROM revisions
			WHERE start > $1 AND start < $2 OR start = $3`, from.Unix()-hourSpan, to.Unix(), everyHour)
		return err
	})
	return revision, err
}
