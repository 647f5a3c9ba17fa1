package antispoof

import (
	"cmp"
	"context"
	"slices"
	"strconv"
	"time"

	"github.com/multiip/multiip/internal/fault"
	"github.com/multiip/multiip/internal/label"
	"github.com/multiip/multiip/internal/sqldb"
)

// The log keeps the latest episodes: so many for each user of a host, and so many for the host.
const (
	keptPerUser = 200
	keptPerHost = 20_000
)

// Log is the controller's record of violations.
type Log struct{ db *sqldb.DB }

// NewLog returns the log in db.
func NewLog(db *sqldb.DB) *Log { return &Log{db} }

func violationFields(v *Violation) sqldb.Row {
	return sqldb.Row{&v.Host, &v.User, &v.UID, sqldb.Addr(&v.Source), (*string)(&v.Action), &v.Packets, sqldb.Time(&v.First), sqldb.Time(&v.Last)}
}

// Record stores a host's episodes. A later report of an episode replaces an earlier one.
func (l *Log) Record(ctx context.Context, host string, episodes []Violation) error {
	if len(episodes) > keptPerHost {
		return fault.Invalid.Errorf("a report has %d violations, and the limit is %d", len(episodes), keptPerHost)
	}
	return l.db.Write(ctx, func(tx *sqldb.Tx) error {
		users := map[string]bool{}
		for _, v := range episodes {
			if err := cmp.Or(label.CheckUser(v.User), label.Check("action", string(v.Action))); err != nil {
				return err
			}
			v.Host, users[v.User] = host, true
			if err := sqldb.Insert(tx, `INSERT INTO violations (host, username, uid, source, action, packets, first_seen, last_seen) VALUES ...
				ON CONFLICT (host, uid, source, action, first_seen) DO UPDATE SET packets = excluded.packets, last_seen = excluded.last_seen
				WHERE excluded.packets > violations.packets`, violationFields, []Violation{v}); err != nil {
				return err
			}
		}
		for user := range users {
			if err := trim(tx, host, user, keptPerUser); err != nil {
				return err
			}
		}
		return trim(tx, host, "", keptPerHost)
	})
}

func trim(tx *sqldb.Tx, host, user string, keep int) error {
	var where sqldb.Where
	where.Is("host", host)
	where.Is("username", user)
	_, err := tx.Exec(`DELETE FROM violations`+where.String()+` AND last_seen <
		(SELECT last_seen FROM violations`+where.String()+` ORDER BY last_seen DESC LIMIT 1 OFFSET `+strconv.Itoa(keep-1)+`)`, where.Args...)
	return err
}

// List sums the episodes in a time by host, UID, source and action: the
// latest, up to limit, oldest first. An empty user or host selects all.
func (l *Log) List(ctx context.Context, user, host string, from, to time.Time, limit int) ([]Violation, error) {
	var where sqldb.Where
	where.Is("username", user)
	where.Is("host", host)
	if where.And("last_seen >= ?", sqldb.Time(&from)); !to.IsZero() {
		where.And("first_seen < ?", sqldb.Time(&to))
	}
	all, err := sqldb.Select(ctx, l.db, violationFields,
		`SELECT host, username, uid, source, action, CAST(SUM(packets) AS BIGINT), MIN(first_seen), MAX(last_seen) FROM violations`+where.String()+`
		GROUP BY host, username, uid, source, action ORDER BY MAX(last_seen) DESC, source DESC LIMIT `+strconv.Itoa(limit), where.Args...)
	slices.Reverse(all)
	return all, err
}

// Prune forgets the episodes that ended before a time.
func (l *Log) Prune(ctx context.Context, before time.Time) error {
	_, err := l.db.Exec(ctx, `DELETE FROM violations WHERE last_seen < $1`, sqldb.Time(&before))
	return err
}

// Erase forgets a user's episodes.
func (l *Log) Erase(ctx context.Context, user string) error {
	_, err := l.db.Exec(ctx, `DELETE FROM violations WHERE username = $1`, user)
	return err
}
