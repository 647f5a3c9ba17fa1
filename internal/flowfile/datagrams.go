package flowfile

import (
	"bufio"
	"cmp"
	"fmt"
	"io"
	"net/netip"
	"time"

	"github.com/multiip/multiip/internal/flowwire"
)

// datagram is the payload of one export.
type datagram struct {
	from    netip.AddrPort
	at      time.Time
	payload []byte
}

// decoding returns a reader of the flows in some datagrams.
func decoding(options Options, next func() (datagram, error)) *Reader {
	var records []flowwire.Record
	n := 0
	return &Reader{next: func() (Row, error) {
		for len(records) == 0 {
			d, err := next()
			if err != nil {
				return Row{}, err
			}
			n++
			if records, err = options.Decoder.Decode(d.from, d.at, d.payload); err != nil && options.Skipped != nil {
				options.Skipped(fmt.Errorf("datagram %d: %w", n, err))
			}
		}
		row := Row{Record: records[0], Line: n}
		if records = records[1:]; row.End.IsZero() { // sFlow, outside a capture
			row.Start, row.End = options.From, options.To
		}
		return row, nil
	}}
}

func openDatagrams(raw io.Reader, options Options) *Reader {
	scanner := bufio.NewScanner(raw)
	scanner.Buffer(make([]byte, 16*flowwire.MaxDatagram), 0)
	scanner.Split(flowwire.Split)
	return decoding(options, func() (datagram, error) {
		if !scanner.Scan() {
			return datagram{}, cmp.Or(scanner.Err(), io.EOF)
		}
		return datagram{payload: scanner.Bytes()}, nil
	})
}
