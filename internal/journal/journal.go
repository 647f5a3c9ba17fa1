// Package journal keeps what has happened for readers that must not miss any
// of it. While there is no reader, it keeps nothing.
package journal

import (
	"context"
	"encoding/json"
	"errors"
	"math"
	"time"

	"github.com/multiip/multiip/internal/sqldb"
)

const (
	// Patience is how long entries are kept for a reader that stays away.
	Patience = 3 * 24 * time.Hour
	// A page ends at pageEntries, or with the entry that takes it past pageBytes.
	pageEntries, pageBytes = 500, 4 << 20
)

// Wanted reports whether the journal has a reader.
func Wanted(tx *sqldb.Tx) (bool, error) {
	return tx.One(sqldb.Row{new(string)}, `SELECT name FROM journal_readers LIMIT 1`)
}

// Append adds the entry {key: value}, in the transaction that makes it true.
func Append[T any](tx *sqldb.Tx, key string, value T) error {
	if wanted, err := Wanted(tx); err != nil || !wanted {
		return err
	}
	raw, err := json.Marshal(map[string]T{key: value})
	if err != nil {
		return err
	}
	last, err := head(tx)
	if err == nil {
		// By the clock, so that positions also rise from one database to the next.
		_, err = tx.Exec(`INSERT INTO journal (position, entry) VALUES ($1, $2)`, max(last+1, time.Now().UnixMicro()), string(raw))
	}
	return err
}

func head(tx *sqldb.Tx) (int64, error) {
	var written, read int64
	_, err := tx.One(sqldb.Row{&written, &read},
		`SELECT COALESCE((SELECT MAX(position) FROM journal), 0), COALESCE((SELECT MAX(position) FROM journal_readers), 0)`)
	return max(written, read), err
}

// Page is some entries in order.
type Page[Entry any] struct {
	Entries []Entry `json:"entries"`
	// Position is what to read after next.
	Position int64 `json:"position"`
	// Missed says that the reader was away for too long.
	Missed bool `json:"missed,omitempty"`
}

// Read returns the entries after a position, and forgets those that all readers
// are past. A new reader starts at the end.
func Read[Entry any](ctx context.Context, db *sqldb.DB, reader string, after int64) (Page[Entry], error) {
	page := Page[Entry]{Entries: []Entry{}}
	var known bool
	var stored int64
	var seen time.Time
	err := db.Read(ctx, func(tx *sqldb.Tx) (err error) {
		known, err = tx.One(sqldb.Row{&stored, sqldb.Time(&seen)}, `SELECT position, seen FROM journal_readers WHERE name = $1`, reader)
		if after = max(after, stored); err != nil || !known {
			return err
		}
		return page.fill(tx, after)
	})
	if err != nil || known && after == stored && time.Since(seen) < time.Hour {
		return page, err
	}
	err = db.Write(ctx, func(tx *sqldb.Tx) error {
		if !known {
			last, err := head(tx)
			if err != nil {
				return err
			}
			page.Missed, after = after > 0, max(last, after, 1)
			page.Position = after
		}
		if _, err := tx.Exec(`INSERT INTO journal_readers (name, position, seen) VALUES ($1, $2, $3)
			ON CONFLICT (name) DO UPDATE SET position = excluded.position, seen = excluded.seen`, reader, after, time.Now().UnixMicro()); err != nil {
			return err
		}
		return trim(tx)
	})
	return page, err
}

var errFull = errors.New("the page is full")

func (p *Page[Entry]) fill(tx *sqldb.Tx, after int64) error {
	var raw []byte
	size := 0
	p.Position = after
	err := tx.Each(sqldb.Row{&p.Position, &raw}, func() error {
		p.Entries = append(p.Entries, *new(Entry))
		err := json.Unmarshal(raw, &p.Entries[len(p.Entries)-1])
		if size += len(raw); err == nil && size > pageBytes {
			return errFull
		}
		return err
	}, `SELECT position, entry FROM journal WHERE position > $1 ORDER BY position LIMIT $2`, after, pageEntries)
	if errors.Is(err, errFull) {
		return nil
	}
	return err
}

func trim(tx *sqldb.Tx) error {
	_, err := tx.Exec(`DELETE FROM journal WHERE position <= COALESCE((SELECT MIN(position) FROM journal_readers), $1)`, int64(math.MaxInt64))
	return err
}

// Prune forgets the readers that have stayed away too long, and what only they lack.
func Prune(ctx context.Context, db *sqldb.DB) error {
	return db.Write(ctx, func(tx *sqldb.Tx) error {
		if _, err := tx.Exec(`DELETE FROM journal_readers WHERE seen < $1`, time.Now().Add(-Patience).UnixMicro()); err != nil {
			return err
		}
		return trim(tx)
	})
}

// Erase puts an alias in place of a user's name.
func Erase(ctx context.Context, db *sqldb.DB, user, alias string) error {
	field := func(name string) string {
		raw, _ := json.Marshal(name) // a string
		return `"user":` + string(raw)
	}
	_, err := db.Exec(ctx, `UPDATE journal SET entry = REPLACE(entry, $1, $2)`, field(user), field(alias))
	return err
}
