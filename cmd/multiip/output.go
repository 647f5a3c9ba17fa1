package main

import (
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
	if e.json {
		out := json.NewEncoder(os.Stdout)
		out.SetIndent("", "  ")
		out.SetEscapeHTML(false)
		return out.Encode(append([]T{}, items...))
	}
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, strings.Join(strings.Fields(header), "\t"))
	for _, item := range items {
		row := cells(item)
		for i, cell := range row {
			row[i] = printable(cell)
		}
		fmt.Fprintln(table, strings.Join(row, "\t"))
	}
	return table.Flush()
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
