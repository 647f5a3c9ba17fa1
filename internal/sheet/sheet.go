// Package sheet reads and writes CSV as spreadsheets do.
package sheet

import (
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode"
)

// headerSearch is how many rows of titles may come before the header.
const headerSearch = 50

// Column is the names that a column may go by, the proper one first.
type Column []string

// Row is the wanted cells of a row, in the order of the columns asked for.
type Row struct {
	Line  int
	Cells []string
}

// Read returns the rows below the header that has all the columns. It finds the
// delimiter, and passes over titles, empty rows, other columns and repeated headers.
func Read(text string, columns ...Column) ([]Row, error) {
	for _, delimiter := range ",;\t|" {
		r := csv.NewReader(strings.NewReader(text))
		r.Comma, r.FieldsPerRecord, r.LazyQuotes, r.TrimLeadingSpace = delimiter, -1, true, delimiter != '\t'
		for range headerSearch {
			record, err := r.Read()
			if err != nil {
				break
			}
			places, err := locate(record, columns)
			if err != nil {
				return nil, err
			}
			if places != nil {
				return readRows(r, record, places, columns)
			}
		}
	}
	var names []string
	for _, column := range columns {
		names = append(names, column[0])
	}
	return nil, fmt.Errorf("there is no header row: add one with the columns %s", strings.Join(names, ", "))
}

// locate returns where a header has each column, or nil if the record is no header.
func locate(record []string, columns []Column) ([]int, error) {
	places := make([]int, len(columns))
	var twice error
	for i, column := range columns {
		places[i] = -1
		// The proper name counts over any other, and others count only alone.
		for _, names := range []Column{column[:1], column} {
			is := func(cell string) bool { return slices.Contains(names, fold(cell)) }
			if places[i] = slices.IndexFunc(record, is); places[i] >= 0 {
				if slices.ContainsFunc(record[places[i]+1:], is) {
					twice = fmt.Errorf("the header has two columns for %s: remove or rename one", column[0])
				}
				break
			}
		}
		if places[i] < 0 {
			return nil, nil
		}
	}
	return places, twice
}

func fold(cell string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			return unicode.ToLower(r)
		}
		return -1
	}, cell)
}

func readRows(r *csv.Reader, header []string, places []int, columns []Column) ([]Row, error) {
	var rows []Row
	filled := func(cell string) bool { return trim(cell) != "" }
	for {
		record, err := r.Read()
		if errors.Is(err, io.EOF) {
			return rows, nil
		} else if err != nil {
			return nil, err
		}
		if again, _ := locate(record, columns); slices.Equal(again, places) || !slices.ContainsFunc(record, filled) {
			continue
		}
		row := Row{Cells: make([]string, len(places))}
		row.Line, _ = r.FieldPos(0)
		if slices.ContainsFunc(record[min(len(record), len(header)):], filled) {
			return nil, fmt.Errorf("line %d has more cells than the header: put quotes around a cell that has %q", row.Line, r.Comma)
		}
		for i, place := range places {
			if place < len(record) {
				row.Cells[i] = unescape(trim(record[place]))
			}
		}
		rows = append(rows, row)
	}
}

func trim(cell string) string {
	return strings.TrimFunc(cell, func(r rune) bool { return unicode.IsSpace(r) || r == '\u200b' || r == '\ufeff' })
}

// risky cells would be run as a formula, or changed by [Read].
func risky(cell string) bool {
	rest := strings.TrimLeft(cell, "'")
	return rest != "" && (strings.ContainsRune("=+-@", rune(rest[0])) || trim(rest) != rest)
}

func unescape(cell string) string {
	if inner, quoted := strings.CutPrefix(cell, "'"); quoted {
		if padded, closed := strings.CutSuffix(inner, "'"); closed && risky(padded) {
			return padded
		}
	}
	return cell
}

// Write writes rows in which text stays text: a cell that a spreadsheet would
// run as a formula is put between apostrophes, which [Read] takes off again.
func Write(to io.Writer, rows [][]string) error {
	w := csv.NewWriter(to)
	for _, row := range rows {
		cells := slices.Clone(row)
		for i, cell := range cells {
			if risky(cell) {
				cells[i] = "'" + cell + "'"
			}
		}
		if err := w.Write(cells); err != nil {
			return err
		}
	}
	w.Flush()
	return w.Error()
}
