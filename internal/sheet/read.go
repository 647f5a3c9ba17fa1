package sheet

import (
	"bufio"
	"bytes"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode"
)

const (
	// A header is looked for in this many rows and bytes.
	headerRows, headerBytes = 50, 64 << 10
	maxRow                  = 1 << 20
)

// Column is the names that a column may go by, the proper one first, each as [Fold] gives it.
type Column []string

// Row is a row that is not empty.
type Row struct {
	Line int
	// Cells are in the order of the columns asked for, and Raw is the row as it stands.
	Cells, Raw []string
}

// Reader reads the rows below a header. It finds the delimiter, and passes over
// titles, empty rows, other columns and repeated headers.
type Reader struct {
	Header []string
	Comma  rune
	// From a row whose only cell is one of Trailers, all is passed over until the next header.
	Trailers []string

	text     *meteredReader
	csv      *csv.Reader
	places   []int
	trailing bool
}

// Read returns all rows of a text, which must have the first required columns.
func Read(text string, required int, columns ...Column) ([]Row, error) {
	r, err := NewReader(strings.NewReader(text), required, columns...)
	var rows []Row
	for err == nil {
		var row Row
		if row, err = r.Next(); err == nil {
			rows = append(rows, row)
		}
	}
	if errors.Is(err, io.EOF) {
		return rows, nil
	}
	return nil, err
}

// NewReader reads up to the header that has the first required columns.
func NewReader(text io.Reader, required int, columns ...Column) (*Reader, error) {
	buffered := bufio.NewReaderSize(text, headerBytes)
	start, err := buffered.Peek(headerBytes)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	for _, comma := range ",;\t|" {
		trial := newCSV(bytes.NewReader(start), comma)
		for rows := 1; rows <= headerRows; rows++ {
			header, err := trial.Read()
			if err != nil {
				break
			}
			places, twice := locate(header, columns)
			if slices.Contains(places[:required], -1) {
				continue
			}
			r := &Reader{Header: header, Comma: comma, text: &meteredReader{from: buffered}, places: places}
			r.csv = newCSV(r.text, comma)
			for range rows {
				_, _ = r.csv.Read() // as the trial has
			}
			return r, twice
		}
	}
	var names []string
	for _, column := range columns[:required] {
		names = append(names, column[0])
	}
	return nil, fmt.Errorf("there is no header row: add one with the columns %s", strings.Join(names, ", "))
}

func newCSV(text io.Reader, comma rune) *csv.Reader {
	r := csv.NewReader(text)
	r.Comma, r.FieldsPerRecord, r.LazyQuotes, r.TrimLeadingSpace = comma, -1, true, comma != '\t'
	return r
}

// locate returns where a record has each column's name, or -1.
func locate(record []string, columns []Column) (places []int, twice error) {
	folded := make([]string, len(record))
	for i, cell := range record {
		folded[i] = Fold(cell)
	}
	places = make([]int, len(columns))
	for i, column := range columns {
		// The proper name counts over any other, and others count only alone.
		for _, names := range []Column{column[:1], column} {
			is := func(cell string) bool { return slices.Contains(names, cell) }
			if places[i] = slices.IndexFunc(folded, is); places[i] >= 0 {
				if slices.ContainsFunc(folded[places[i]+1:], is) {
					twice = fmt.Errorf("the header has two columns for %s: remove or rename one", column[0])
				}
				break
			}
		}
	}
	return places, twice
}

// Fold leaves a name's letters and digits, in lower case.
func Fold(name string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			return unicode.ToLower(r)
		}
		return -1
	}, name)
}

// Next returns the next row, or [io.EOF].
func (r *Reader) Next() (Row, error) {
	filled := func(cell string) bool { return trim(cell) != "" }
	for {
		r.text.count = 0
		record, err := r.csv.Read()
		if err != nil {
			return Row{}, err
		}
		switch {
		case r.repeatsHeader(record):
			r.trailing = false
			continue
		case r.trailing || !slices.ContainsFunc(record, filled):
			continue
		case slices.ContainsFunc(r.Trailers, func(t string) bool { return strings.EqualFold(t, trim(record[0])) }) && !slices.ContainsFunc(record[1:], filled):
			r.trailing = true
			continue
		}
		row := Row{Cells: make([]string, len(r.places)), Raw: record}
		row.Line, _ = r.csv.FieldPos(0)
		if slices.ContainsFunc(record[min(len(record), len(r.Header)):], filled) {
			return row, fmt.Errorf("line %d has more cells than the header: put quotes around a cell that has %q", row.Line, r.Comma)
		}
		for i, place := range r.places {
			if place >= 0 && place < len(record) {
				row.Cells[i] = unescape(trim(record[place]))
			}
		}
		return row, nil
	}
}

func (r *Reader) repeatsHeader(record []string) bool {
	return !slices.ContainsFunc(r.places, func(place int) bool {
		return place >= 0 && (place >= len(record) || Fold(record[place]) != Fold(r.Header[place]))
	})
}

// meteredReader keeps a quote that is never closed from filling memory.
type meteredReader struct {
	from  io.Reader
	count int
}

func (m *meteredReader) Read(p []byte) (int, error) {
	if m.count > maxRow {
		return 0, fmt.Errorf("a row is longer than the limit of %d MiB: look for a quote that is not closed", maxRow>>20)
	}
	n, err := m.from.Read(p)
	m.count += n
	return n, err
}
