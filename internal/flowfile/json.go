package flowfile

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/cespare/xxhash/v2"

	"github.com/multiip/multiip/internal/sheet"
)

// maxObject bounds one record.
const maxObject = 1 << 20

// objects reads the objects in any number of arrays, or one after another.
type objects struct {
	table
	text    *io.LimitedReader
	decoder *json.Decoder
	array   bool
	inside  bool
	n       int
	// places has the column of each key that has been met, or -1.
	places map[string]int
}

func openJSON(text io.Reader, array bool, options Options) (*Reader, error) {
	o := &objects{table: table{Options: options}, text: &io.LimitedReader{R: text}, array: array, places: map[string]int{}}
	o.decoder = json.NewDecoder(o.text)
	return &Reader{JSON: true, Array: array, next: func() (Row, error) {
		row, err := o.next()
		if o.text.N == 0 {
			err = fmt.Errorf("it is longer than the limit of %d MiB", maxObject>>20)
		}
		if err != nil && !errors.Is(err, io.EOF) {
			err = fmt.Errorf("record %d: %w", o.n, err)
		}
		return row, err
	}}, nil
}

func (o *objects) next() (Row, error) {
	o.n, o.text.N = o.n+1, maxObject
	for o.array && (!o.inside || !o.decoder.More()) {
		token, err := o.decoder.Token()
		if errors.Is(err, io.EOF) && o.inside {
			return Row{}, io.ErrUnexpectedEOF
		} else if err != nil {
			return Row{}, err
		}
		if o.inside = token == json.Delim('['); !o.inside && token != json.Delim(']') {
			return Row{}, errors.New("there is something between the arrays")
		}
	}
	row := Row{Line: o.n}
	if err := o.decoder.Decode(&row.Object); err != nil {
		return row, err
	}
	var fields map[string]json.RawMessage
	if json.Unmarshal(row.Object, &fields) != nil || fields == nil {
		return row, errors.New("it is not an object")
	}
	cells := make([]string, len(columns))
	for key, value := range fields {
		if place := o.place(key); place >= 0 && string(value) != "null" {
			cells[place] = strings.Trim(string(value), `" `)
		}
	}
	var err error
	row.Record, err = o.record(cells)
	row.Origin = xxhash.Sum64(row.Object)
	return row, err
}

func (o *objects) place(key string) int {
	place, known := o.places[key]
	if !known {
		place = slices.IndexFunc(columns, func(names sheet.Column) bool { return slices.Contains(names, sheet.Fold(key)) })
		if len(o.places) < 1000 {
			o.places[key] = place
		}
	}
	return place
}
