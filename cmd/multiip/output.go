package main

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"net/netip"
	"os"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"
)

// show prints items as one JSON array, or as a table with the given header.
func show[T any](e *env, items []T, header string, cells func(T) []string) error {
	out := newListing(e, header, cells)
	for _, item := range items {
		if err := out.add(item); err != nil {
			return err
		}
	}
	return out.close()
}

// listing is [show] for items that come one by one.
type listing[T any] struct {
	out   *bufio.Writer
	table *tabwriter.Writer // nil for JSON
	cells func(T) []string
	items int
}

// alignedRows is how many rows of a table are kept in memory to align them.
const alignedRows = 20_000

func newListing[T any](e *env, header string, cells func(T) []string) *listing[T] {
	l := &listing[T]{out: bufio.NewWriter(os.Stdout), cells: cells}
	if e.json {
		l.out.WriteString("[")
	} else {
		l.table = tabwriter.NewWriter(l.out, 0, 0, 2, ' ', 0)
		fmt.Fprintln(l.table, strings.Join(strings.Fields(header), "\t"))
	}
	return l
}

func (l *listing[T]) add(item T) error {
	if l.items++; l.table == nil {
		var text bytes.Buffer
		encoder := json.NewEncoder(&text)
		encoder.SetIndent("  ", "  ")
		encoder.SetEscapeHTML(false)
		if err := encoder.Encode(item); err != nil {
			return err
		}
		_, err := fmt.Fprintf(l.out, "%s\n  %s", when(l.items > 1, ","), bytes.TrimSpace(text.Bytes()))
		return err
	}
	row := l.cells(item)
	for i, cell := range row {
		row[i] = printable(cell)
	}
	if fmt.Fprintln(l.table, strings.Join(row, "\t")); l.items%alignedRows == 0 {
		return l.table.Flush()
	}
	return nil
}

func (l *listing[T]) close() error {
	if l.table != nil {
		return cmp.Or(l.table.Flush(), l.out.Flush())
	}
	l.out.WriteString(when(l.items > 0, "\n") + "]\n")
	return l.out.Flush()
}

// printable keeps a cell from being empty, and from steering the terminal.
func printable(cell string) string {
	switch {
	case cell == "":
		return "-"
	case strings.ContainsFunc(cell, func(r rune) bool { return !strconv.IsGraphic(r) }):
		return strconv.QuoteToGraphic(cell)
	}
	return cell
}

// note tells the person something beside a command's output.
func note(format string, args ...any) { fmt.Fprintf(os.Stderr, "multiip: "+format+"\n", args...) }

// say reports what a command did, except to a program that expects JSON.
func (e *env) say(format string, args ...any) {
	if !e.json {
		fmt.Printf(format+"\n", args...)
	}
}

func stamp(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	return t.Local().Format(time.RFC3339)
}

func number[N int | int64 | uint8 | uint16 | uint32](n N) string {
	return strconv.FormatInt(int64(n), 10)
}

func when(condition bool, text string) string {
	if condition {
		return text
	}
	return ""
}

func endpoint(addr netip.Addr, port uint16) string {
	return when(addr.IsValid(), netip.AddrPortFrom(addr, port).String())
}

// count is "1 lease" or "2 leases".
func count(n int, noun string) string { return number(n) + " " + noun + when(n != 1, "s") }

// noteLimit says so if a list may have been cut.
func noteLimit(length, limit int) {
	if length >= limit {
		note("these are the latest %d: raise --limit for more", limit)
	}
}
