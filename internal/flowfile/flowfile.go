// Package flowfile reads flows from files: the CSV and JSON of nfdump and
// pmacct, captures of export traffic, and raw datagrams. Any may be gzipped.
package flowfile

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/multiip/multiip/internal/flowwire"
	"github.com/multiip/multiip/internal/textfile"
)

// Options say how to read files.
type Options struct {
	// Zone is that of times that name none.
	Zone *time.Location
	// From and To date the records that have no time.
	From, To time.Time
	// Decoder reads datagrams, and carries their templates from file to file.
	Decoder *flowwire.Decoder
	// Port, unless it is 0, is the only UDP port of a capture that exports go to.
	Port uint16
	// Skipped, if set, is told of each malformed datagram.
	Skipped func(error)
}

// Row is a flow, and how its file had it.
type Row struct {
	flowwire.Record
	// Line is a row's line in a CSV, and otherwise the number of its object or datagram.
	Line int
	// A row of a CSV has Cells, and one of JSON has Object.
	Cells  []string
	Object json.RawMessage
}

// Reader reads one file.
type Reader struct {
	// A CSV has a Header and a Comma. JSON is an Array, or else one object after another.
	Header      []string
	Comma       rune
	JSON, Array bool

	next func() (Row, error)
}

// Open tells the kind of a file by its content.
func Open(file io.Reader, options Options) (*Reader, error) {
	raw := bufio.NewReaderSize(file, 1<<16)
	if start, _ := raw.Peek(2); string(start) == "\x1f\x8b" {
		unpacked, err := gzip.NewReader(raw)
		if err != nil {
			return nil, fmt.Errorf("it is not a whole gzip file: %w", err)
		}
		raw = bufio.NewReaderSize(unpacked, 1<<16)
	}
	start, err := raw.Peek(4)
	switch {
	case err != nil && !errors.Is(err, io.EOF):
		return nil, explain(err)
	case len(start) == 0:
		return &Reader{next: func() (Row, error) { return Row{}, io.EOF }}, nil
	case isCapture(start):
		return openCapture(raw, options)
	case flowwire.Recognised(start) && start[1] != '\n' || looksLikeIPFIX(raw):
		return openDatagrams(raw, options), nil
	case bytes.HasPrefix(start, []byte("\x0c\xa5")):
		return nil, errors.New("it is in nfcapd's own format: convert it with `nfdump -r FILE -o json`")
	}
	text := bufio.NewReader(textfile.NewReader(raw))
	start, _ = text.Peek(256)
	if start = bytes.TrimSpace(start); len(start) > 0 && (start[0] == '[' || start[0] == '{') {
		return openJSON(text, start[0] == '[', options)
	}
	r, err := openCSV(text, options)
	return r, explain(err)
}

// looksLikeIPFIX tells IPFIX's version from an empty line in UTF-16 by the time that follows it.
func looksLikeIPFIX(raw *bufio.Reader) bool {
	start, _ := raw.Peek(20)
	return len(start) == 20 && string(start[:2]) == "\x00\n" && (start[4] != 0 || start[17] < ' ' && start[17] != '\n')
}

// Next returns the next flow, or [io.EOF].
func (r *Reader) Next() (Row, error) {
	row, err := r.next()
	return row, explain(err)
}

func explain(err error) error {
	if errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, gzip.ErrChecksum) {
		return errors.New("it is cut short or damaged: copy it again, or wait until it has been written")
	}
	return err
}
