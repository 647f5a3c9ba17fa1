package flowfile

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/cespare/xxhash/v2"

	"github.com/multiip/multiip/internal/sheet"
)

func openCSV(text io.Reader, options Options) (*Reader, error) {
	rows, err := sheet.NewReader(text, 1, columns...)
	if err != nil {
		return nil, fmt.Errorf("%w (this reads the CSV and JSON of nfdump, without -q, and of pmacct, and captures)", err)
	}
	if !slices.ContainsFunc(rows.Header, func(name string) bool {
		return slices.Contains(columns[colSrc], sheet.Fold(name)) || slices.Contains(columns[colDst], sheet.Fold(name))
	}) {
		return nil, errors.New("it has no column of addresses: have the meter aggregate by src_host and dst_host")
	}
	rows.Trailers = []string{"Summary", "No matching flows", "No matched flows"}
	t := table{Options: options}
	return &Reader{Header: rows.Header, Comma: rows.Comma, next: func() (Row, error) {
		row, err := rows.Next()
		if err != nil {
			return Row{}, err
		}
		record, err := t.record(row.Cells)
		if err != nil {
			return Row{}, fmt.Errorf("line %d: %w", row.Line, err)
		}
		record.Origin = xxhash.Sum64String(strings.TrimRight(strings.Join(row.Raw, "\x00"), "\x00"))
		return Row{Record: record, Line: row.Line, Cells: row.Raw}, nil
	}}, nil
}
