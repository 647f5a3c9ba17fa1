package ledger

import (
	"cmp"
	"context"
	"time"

	"github.com/multiip/multiip/internal/fault"
	"github.com/multiip/multiip/internal/label"
	"github.com/multiip/multiip/internal/sqldb"
	"github.com/multiip/multiip/meter"
)

// RecordSessions adds those of a host's sessions that the ledger does not have.
func (l *Ledger) RecordSessions(ctx context.Context, host string, sessions []meter.Session) error {
	hours := map[int64]bool{}
	for _, s := range sessions {
		if err := cmp.Or(label.CheckUser(s.User), label.Check("session", s.ID)); err != nil {
			return err
		}
		if s.Start.Unix() <= 0 || s.Start.Year() > 2200 {
			return fault.Invalid.Errorf("a session cannot have begun at %s", s.Start)
		}
		hours[floor(s.Start.Unix(), hourSpan)] = true
	}
	return l.db.Write(ctx, func(tx *sqldb.Tx) error {
		return cmp.Or(revise(tx, hours), sqldb.Insert(tx, `INSERT INTO sessions (started, host, id, username) VALUES ... ON CONFLICT DO NOTHING`,
			func(s *meter.Session) sqldb.Row { return sqldb.Row{sqldb.Time(&s.Start), host, s.ID, s.User} }, sessions))
	})
}

// Sessions calls each with the sessions that began from from up to to: one user's, or everyone's.
func (l *Ledger) Sessions(ctx context.Context, user string, from, to time.Time, each func(meter.Session)) error {
	var where sqldb.Where
	where.Is("username", user)
	where.And("started >= ? AND started < ?", from.UnixMicro(), to.UnixMicro())
	var s meter.Session
	return l.db.Read(ctx, func(tx *sqldb.Tx) error {
		return tx.Each(sqldb.Row{&s.ID, &s.User, sqldb.Time(&s.Start)}, func() error {
			each(s)
			return nil
		}, `SELECT id, username, started FROM sessions`+where.String(), where.Args...)
	})
}

// Visited reports whether a user has had a session on a host.
func (l *Ledger) Visited(ctx context.Context, user, host string) (visited bool, err error) {
	err = l.db.Read(ctx, func(tx *sqldb.Tx) error {
		visited, err = tx.One(sqldb.Row{new(int64)}, `SELECT started FROM sessions WHERE username = $1 AND host = $2 LIMIT 1`, user, host)
		return err
	})
	return visited, err
}

// ForgetSessions forgets those that began before a time.
func (l *Ledger) ForgetSessions(ctx context.Context, before time.Time) error {
	_, err := l.db.Exec(ctx, `DELETE FROM sessions WHERE started < $1`, before.UnixMicro())
	return err
}
