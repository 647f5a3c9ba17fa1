// Package book keeps who is charged for whom, and by which tariff, from when.
// What it says of a closed month never changes.
package book

import (
	"context"
	"iter"
	"strings"
	"sync/atomic"
	"time"

	"github.com/multiip/multiip/internal/sqldb"
)

// Grain is the ledger's bucket. Every date in the book is a multiple of it, so no bucket is cut.
const Grain = 5 * time.Minute

// Book is one state of the store. It does not change.
type Book struct {
	// Version differs between states.
	Version int64
	// Zone is where months and days begin.
	Zone *time.Location
	// Closed has the closed months, oldest first.
	Closed []Period

	members     map[string]timeline[string] // by user; the empty customer is none
	users       map[string][]string         // by customer: all who were ever members
	spellings   map[string]string           // of customers, by lower case
	versions    []*Version
	tariffs     map[string]timeline[*Version]
	assignments map[Account]timeline[string]
}

// Span is the time from From up to To.
type Span struct {
	From time.Time `json:"from"`
	To   time.Time `json:"to"`
}

// Within returns the part of s that is in other, and whether there is any.
func (s Span) Within(other Span) (Span, bool) {
	if other.From.After(s.From) {
		s.From = other.From
	}
	if other.To.Before(s.To) {
		s.To = other.To
	}
	return s, s.From.Before(s.To)
}

// timeline is a value that changes, oldest change first. Before the first it is the zero value.
type timeline[T comparable] []change[T]

type change[T comparable] struct {
	since time.Time
	value T
}

func (t timeline[T]) at(when time.Time) (value T) {
	for _, c := range t {
		if !c.since.After(when) {
			value = c.value
		}
	}
	return value
}

// during yields the runs of one value that make up a span.
func (t timeline[T]) during(s Span) iter.Seq2[Span, T] {
	return func(yield func(Span, T) bool) {
		from, value := s.From, t.at(s.From)
		for _, c := range t {
			if next := t.at(c.since); c.since.After(from) && c.since.Before(s.To) && next != value {
				if !yield(Span{from, c.since}, value) {
					return
				}
				from, value = c.since, next
			}
		}
		yield(Span{from, s.To}, value)
	}
}

// Store keeps the book in a database, which several processes may share.
type Store struct {
	db     *sqldb.DB
	zone   *time.Location
	now    func() time.Time
	cached atomic.Pointer[Book]
}

// NewStore returns the store in db.
func NewStore(db *sqldb.DB, zone *time.Location, now func() time.Time) *Store {
	return &Store{db: db, zone: zone, now: now}
}

// Read returns the book as it is now.
func (s *Store) Read(ctx context.Context) (b *Book, err error) {
	err = s.db.Read(ctx, func(tx *sqldb.Tx) error {
		b, err = s.ReadIn(tx)
		return err
	})
	return b, err
}

// ReadIn is [Store.Read] within a transaction.
func (s *Store) ReadIn(tx *sqldb.Tx) (*Book, error) {
	version, err := tx.Version("book")
	if b := s.cached.Load(); err != nil || b != nil && b.Version == version {
		return b, err
	}
	b := &Book{
		Version: version, Zone: s.zone, members: map[string]timeline[string]{}, users: map[string][]string{}, spellings: map[string]string{},
		tariffs: map[string]timeline[*Version]{}, assignments: map[Account]timeline[string]{},
	}
	for _, read := range []func(*sqldb.Tx) error{b.readMembers, b.readTariffs, b.readAssignments, b.readPeriods} {
		if err := read(tx); err != nil {
			return nil, err
		}
	}
	s.cached.Store(b)
	return b, nil
}

// Change runs f as the only writer, on the book as it is, and then outdates that.
func (s *Store) Change(ctx context.Context, f func(*sqldb.Tx, *Book) error) error {
	return s.db.Write(ctx, func(tx *sqldb.Tx) error {
		b, err := s.ReadIn(tx)
		if err == nil {
			err = f(tx, b)
		}
		if err == nil {
			_, err = tx.Outdate("book")
		}
		return err
	})
}

// Erase puts an alias in place of a user's name.
func (s *Store) Erase(ctx context.Context, user, alias string) error {
	return s.Change(ctx, func(tx *sqldb.Tx, _ *Book) error {
		if _, err := tx.Exec(`UPDATE members SET username = $2 WHERE username = $1`, user, alias); err != nil {
			return err
		}
		_, err := tx.Exec(`UPDATE assignments SET account = $2 WHERE account = $1`, User(user), User(alias))
		return err
	})
}

func (b *Book) readMembers(tx *sqldb.Tx) error {
	var user string
	var c change[string]
	return tx.Each(sqldb.Row{&user, sqldb.Time(&c.since), &c.value}, func() error {
		b.members[user] = append(b.members[user], c)
		if users := b.users[c.value]; c.value != "" && (len(users) == 0 || users[len(users)-1] != user) {
			b.users[c.value], b.spellings[strings.ToLower(c.value)] = append(users, user), c.value
		}
		return nil
	}, `SELECT username, since, customer FROM members ORDER BY username, since`)
}
