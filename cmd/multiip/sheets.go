package main

import (
	"context"
	"fmt"
	"os"
	"strings"
	"time"

	"golang.org/x/text/unicode/norm"

	"github.com/multiip/multiip/internal/accounts"
	"github.com/multiip/multiip/internal/sheet"
	"github.com/multiip/multiip/internal/textfile"
)

const (
	maxImportFile = 32 << 20
	// maxRowErrors is how many bad rows are worth reading at once.
	maxRowErrors = 50
)

// sheetFile is the arguments of a command that imports a CSV.
type sheetFile struct {
	File   string `arg:"" help:"The CSV, or - for standard input."`
	DryRun bool   `help:"Check the file, and change nothing."`
}

func (f sheetFile) verb(done, would string) string {
	if f.DryRun {
		return "Would " + would
	}
	return done
}

// readText reads a file that a person has saved.
func readText(file string, limit int64) (string, error) {
	path := file
	if path == "-" {
		path = "/dev/stdin"
	}
	text, guessed, err := textfile.Read(path, limit)
	if guessed && err == nil {
		note("%s is not UTF-8, so it is read as Windows-1252: if names look wrong, save it as UTF-8", file)
	}
	return text, err
}

// importSheet parses each row and submits them all. Submit returns refusals by the index of the item.
func importSheet[T any](f sheetFile, required int, columns []sheet.Column, parse func(cells []string) (T, error),
	submit func(items []T, dryRun bool) (map[int]string, error),
) error {
	text, err := readText(f.File, maxImportFile)
	if err != nil {
		return err
	}
	rows, err := sheet.Read(text, required, columns...)
	if err != nil {
		return fmt.Errorf("%s: %w", f.File, err)
	}
	var items []T
	var lines []int
	problems := map[int]string{}
	for _, row := range rows {
		if item, err := parse(row.Cells); err != nil {
			problems[row.Line] = err.Error()
		} else {
			items, lines = append(items, item), append(lines, row.Line)
		}
	}
	// With bad rows, the rest are still checked, so that one run shows every error.
	refusals, err := submit(items, f.DryRun || len(problems) > 0)
	for i, reason := range refusals {
		problems[lines[i]] = reason
	}
	if err != nil || len(problems) == 0 {
		return err
	}
	shown := 0
	for _, row := range rows {
		if problem, bad := problems[row.Line]; bad && shown < maxRowErrors {
			fmt.Fprintf(os.Stderr, "%s: line %d: %s\n", f.File, row.Line, problem)
			shown++
		}
	}
	return fmt.Errorf("nothing was imported: correct %s%s", count(len(problems), "row"), when(shown < len(problems), ", of which these are the first"))
}

// userName returns a name as its account has it. Spreadsheets like to start a
// name with a capital, and logins tell the cases apart.
func userName(text string) string {
	name := norm.NFC.String(text)
	lower := strings.ToLower(name)
	if lower == name {
		return name
	}
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Second)
	defer cancel()
	for _, spelling := range []string{name, lower} {
		if _, err := accounts.ByName(ctx, spelling); err == nil {
			return spelling
		}
	}
	note("this machine has no user %s: the name is taken as written, so check its capitals", printable(name))
	return name
}
