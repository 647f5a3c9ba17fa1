// Package sheet reads and writes CSV as spreadsheets do.
package sheet

import (
	"encoding/csv"
	"io"
	"regexp"
	"strings"
	"unicode"
)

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

// Write writes rows with [Escape]d cells.
func Write(to io.Writer, rows [][]string) error {
	w := csv.NewWriter(to)
	for _, row := range rows {
		cells := make([]string, len(row))
		for i, cell := range row {
			cells[i] = Escape(cell)
		}
		if err := w.Write(cells); err != nil {
			return err
		}
	}
	w.Flush()
	return w.Error()
}

// Escape keeps text as text: a cell that a spreadsheet would run as a formula is
// put between apostrophes, which [Read] takes off again. A negative number stays a number.
func Escape(cell string) string {
	if risky(cell) && !negative.MatchString(cell) {
		return "'" + cell + "'"
	}
	return cell
}

var negative = regexp.MustCompile(`^-[0-9]+(\.[0-9]+)?$`)
