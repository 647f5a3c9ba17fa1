// Package tomldoc reads a TOML file key by key, so that every complaint about a
// value, also one that only its reader can make, names the file, line and key.
package tomldoc

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// Table is a table of a document. Keys are compared without regard to case.
// Reading goes on after a complaint; [Table.Finish] returns the first.
type Table struct {
	doc     *document
	path    string
	line    int
	entries []*entry
	known   []string
}

type document struct {
	file string
	err  error
}

// entry is a key with its values as text, or with its tables.
type entry struct {
	key    string
	line   int
	values []string
	tables []*Table
	list   bool
}

func (t *Table) addTable(e *entry, line int) *Table {
	inner := &Table{doc: t.doc, path: t.path + e.key + ".", line: line}
	e.tables = append(e.tables, inner)
	return inner
}

func (t *Table) find(key string) *entry {
	if i := slices.IndexFunc(t.entries, func(e *entry) bool { return e.key == key }); i >= 0 {
		return t.entries[i]
	}
	return nil
}

func (t *Table) take(key string) *entry {
	t.known = append(t.known, key)
	return t.find(key)
}

func (t *Table) complain(line int, key string, err error) {
	if t.doc.err == nil {
		t.doc.err = fmt.Errorf("%s:%d: %s: %w", t.doc.file, max(line, 1), strings.Trim(strconv.QuoteToGraphic(t.path+key), `"`), err)
	}
}

// Check complains of a key unless ok.
func (t *Table) Check(ok bool, key, format string, args ...any) {
	if ok {
		return
	}
	line := t.line
	if e := t.find(key); e != nil {
		line = e.line
	}
	t.complain(line, key, fmt.Errorf(format, args...))
}

// Tables returns the tables under a key: those of [[key]], or the one of [key].
func (t *Table) Tables(key string) []*Table {
	e := t.take(key)
	if e == nil {
		return nil
	}
	t.Check(len(e.values) == 0, key, "is a section: write [%s] on a line of its own", t.path+key)
	return e.tables
}

// Table returns the one table under a key, or nil.
func (t *Table) Table(key string) *Table {
	tables := t.Tables(key)
	if t.Check(len(tables) < 2, key, "may be given once"); len(tables) == 0 {
		return nil
	}
	return tables[0]
}

// List returns the values of a key. A single value is a list of one.
func List[T any](t *Table, key string, parse func(string) (T, error)) []T {
	e := t.take(key)
	if e == nil {
		return nil
	}
	t.Check(len(e.tables) == 0, key, "takes a value, and is not a section")
	var values []T
	for _, text := range e.values {
		if value, err := parse(text); err != nil {
			t.complain(e.line, key, err)
		} else {
			values = append(values, value)
		}
	}
	return values
}

// Value returns the value of a key, or fallback if it is not given.
func Value[T any](t *Table, key string, fallback T, parse func(string) (T, error)) T {
	values := List(t, key, parse)
	if e := t.find(key); e != nil {
		t.Check(!e.list, key, "takes one value, not a list")
	}
	if len(values) == 0 {
		return fallback
	}
	return values[0]
}

// Ignore spares the table the complaint of unknown keys, where another has been made that explains them.
func (t *Table) Ignore() { t.known = nil }

// Finish complains of keys that were never asked for, and returns the document's first complaint.
func (t *Table) Finish() error {
	first := t.doc.err
	t.doc.err = nil
	if t.findUnknown(); t.doc.err == nil { // a misspelt key is the cause of most other complaints
		t.doc.err = first
	}
	return t.doc.err
}

func (t *Table) findUnknown() {
	for _, e := range t.entries {
		if !slices.Contains(t.known, e.key) {
			t.complain(e.line, e.key, fmt.Errorf("is not a key here: choose among %s", strings.Join(t.known, ", ")))
		}
		for _, inner := range e.tables {
			if len(inner.known) > 0 {
				inner.findUnknown()
			}
		}
	}
}
