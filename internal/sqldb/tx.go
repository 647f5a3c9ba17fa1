package sqldb

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"encoding"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"
)

// Tx is a transaction. Statements number their parameters: $1, $2.
type Tx struct {
	ctx context.Context //nolint:containedctx // it lives for one call of Read or Write
	tx  *sql.Tx
}

// Row is the values of a row, or pointers to scan one into.
type Row = []any

// Exec runs a statement, and returns how many rows it changed.
func (t *Tx) Exec(statement string, args ...any) (int64, error) {
	result, err := t.tx.ExecContext(t.ctx, statement, args...)
	if err != nil {
		return 0, err
	}
	return result.RowsAffected()
}

// Each scans every row of a query into dest, and calls f after each.
func (t *Tx) Each(dest Row, f func() error, query string, args ...any) error {
	rows, err := t.tx.QueryContext(t.ctx, query, args...)
	if err != nil {
		return err
	}
	defer rows.Close()
	for rows.Next() {
		if err := rows.Scan(dest...); err != nil {
			return err
		}
		if err := f(); err != nil {
			return err
		}
	}
	return rows.Err()
}

// One scans the first row of a query into dest, and reports whether there is one.
func (t *Tx) One(dest Row, query string, args ...any) (bool, error) {
	err := t.tx.QueryRowContext(t.ctx, query, args...).Scan(dest...)
	if errors.Is(err, sql.ErrNoRows) {
		return false, nil
	}
	return err == nil, err
}

// All returns every row of a query as a T, whose columns fields points to.
func All[T any](t *Tx, fields func(*T) Row, query string, args ...any) ([]T, error) {
	all := []T{}
	var item T
	err := t.Each(fields(&item), func() error {
		all = append(all, item)
		return nil
	}, query, args...)
	return all, err
}

// Select is [All] in a transaction of its own.
func Select[T any](ctx context.Context, db *DB, fields func(*T) Row, query string, args ...any) (all []T, err error) {
	err = db.Read(ctx, func(t *Tx) error {
		all, err = All(t, fields, query, args...)
		return err
	})
	return all, err
}

// Exec runs one statement in a transaction of its own.
func (db *DB) Exec(ctx context.Context, statement string, args ...any) (changed int64, err error) {
	err = db.Write(ctx, func(t *Tx) error {
		changed, err = t.Exec(statement, args...)
		return err
	})
	return changed, err
}

// Insert runs a statement for all items, several at a time. Its "VALUES ..." is
// given their rows. No two items may conflict with each other.
func Insert[T any](t *Tx, statement string, fields func(*T) Row, items []T) error {
	const rowsPerStatement = 16 // SQLite's driver binds in quadratic time
	for chunk := range slices.Chunk(items, rowsPerStatement) {
		var args Row
		tuples := make([]string, len(chunk))
		for i := range chunk {
			var marks []string
			for _, field := range fields(&chunk[i]) {
				args = append(args, field)
				marks = append(marks, "$"+strconv.Itoa(len(args)))
			}
			tuples[i] = "(" + strings.Join(marks, ",") + ")"
		}
		if _, err := t.Exec(strings.Replace(statement, "...", strings.Join(tuples, ","), 1), args...); err != nil {
			return err
		}
	}
	return nil
}

// Column is a value that can be both stored and scanned.
type Column interface {
	sql.Scanner
	driver.Valuer
}

// Time stores a time as microseconds since 1970, and the zero time as 0.
func Time(t *time.Time) Column { return timeColumn{t} }

type timeColumn struct{ t *time.Time }

func (c timeColumn) Value() (driver.Value, error) {
	if c.t.IsZero() {
		return int64(0), nil
	}
	return c.t.UnixMicro(), nil
}

func (c timeColumn) Scan(src any) error {
	micros, ok := src.(int64)
	if !ok {
		return fmt.Errorf("a time is stored as %T", src)
	}
	if *c.t = (time.Time{}); micros != 0 {
		*c.t = time.UnixMicro(micros).UTC()
	}
	return nil
}

// Addr stores an address as text, and the zero address as "".
func Addr(addr *netip.Addr) Column { return Text(addr) }

// Text stores a value by its text form.
func Text(value textual) Column { return textColumn{value} }

type textual interface {
	encoding.TextMarshaler
	encoding.TextUnmarshaler
}

type textColumn struct{ value textual }

func (c textColumn) Value() (driver.Value, error) {
	text, err := c.value.MarshalText()
	return string(text), err
}

func (c textColumn) Scan(src any) error {
	text, ok := src.(string)
	if !ok {
		return fmt.Errorf("text is stored as %T", src)
	}
	return c.value.UnmarshalText([]byte(text))
}

// Where collects the conditions of a query.
type Where struct {
	terms []string
	Args  Row
}

// And adds a condition, in which each "?" stands for the next value.
func (w *Where) And(term string, values ...any) {
	for _, value := range values {
		w.Args = append(w.Args, value)
		term = strings.Replace(term, "?", "$"+strconv.Itoa(len(w.Args)), 1)
	}
	w.terms = append(w.terms, term)
}

// Is adds the condition that a column has a value, unless the value is empty.
func (w *Where) Is(column, value string) {
	if value != "" {
		w.And(column+" = ?", value)
	}
}

// String is the WHERE clause, or nothing.
func (w *Where) String() string {
	if len(w.terms) == 0 {
		return ""
	}
	return " WHERE " + strings.Join(w.terms, " AND ")
}

// Version returns the number that tells a process whether what it has cached under a name is out of date.
func (t *Tx) Version(name string) (version int64, err error) {
	_, err = t.One(Row{&version}, `SELECT version FROM versions WHERE name = $1`, name)
	return version, err
}

// Outdate gives a name a new version. It is random, so that a rollback shows too.
func (t *Tx) Outdate(name string) (int64, error) {
	version := rand.Int64()
	_, err := t.Exec(`UPDATE versions SET version = $1 WHERE name = $2`, version, name)
	return version, err
}

// JSON stores a value as JSON text.
func JSON[T any](value *T) Column { return jsonColumn[T]{value} }

type jsonColumn[T any] struct{ value *T }

func (c jsonColumn[T]) Value() (driver.Value, error) {
	raw, err := json.Marshal(c.value)
	return string(raw), err
}

func (c jsonColumn[T]) Scan(src any) error {
	text, ok := src.(string)
	if !ok {
		return fmt.Errorf("JSON is stored as %T", src)
	}
	*c.value = *new(T)
	return json.Unmarshal([]byte(text), c.value)
}
