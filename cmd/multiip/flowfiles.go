package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"strconv"
	"time"

	"github.com/multiip/multiip/api"
	"github.com/multiip/multiip/internal/duration"
	"github.com/multiip/multiip/internal/flowfile"
	"github.com/multiip/multiip/internal/flowwire"
	"github.com/multiip/multiip/internal/moment"
	"github.com/multiip/multiip/meter/collector"
)

const (
	// waitingRoom is for data in files that comes before its template.
	waitingRoom  = 256 << 20
	maxSkipNotes = 10
)

// fileFlags say how to read files of flows.
type fileFlags struct {
	Zone   string `default:"Local" aliases:"tz" help:"The time zone of times that name none, as nfdump's and pmacct's."`
	Period period `embed:"" prefix:"dated-"`
	Port   uint16 `help:"In a capture, read only datagrams to this UDP port."`
}

// flowReader reads one file after another, with the same templates.
type flowReader struct {
	flowfile.Options
	quiet bool
}

func (f fileFlags) reader() (r *flowReader, err error) {
	r = &flowReader{Options: flowfile.Options{Port: f.Port, Decoder: flowwire.NewDecoder(waitingRoom)}}
	if r.Zone, err = moment.Zone(f.Zone); err == nil {
		r.From, r.To, err = f.Period.parse(r.Zone)
	}
	if err == nil && (r.From.IsZero() != r.To.IsZero() || r.To.Before(r.From)) {
		err = errors.New("--dated-from and --dated-to go together, the earlier first")
	}
	return r, err
}

// read calls begin, unless it is nil, and then each with every flow of a file.
func (r *flowReader) read(ctx context.Context, in input, begin func(*flowfile.Reader), each func(flowfile.Row) error) error {
	r.Skipped = func(err error) {
		if !r.quiet && r.Decoder.Malformed <= maxSkipNotes {
			note("%s: skipping %v", in.name, err)
		}
	}
	rows, err := flowfile.Open(in, r.Options)
	if err == nil && begin != nil {
		begin(rows)
	}
	for err == nil {
		var row flowfile.Row
		if row, err = rows.Next(); err == nil {
			if err := cmp.Or(ctx.Err(), each(row)); err != nil {
				return err
			}
		}
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return fmt.Errorf("%s: %w", in.name, err)
}

// finish says what the datagrams lacked.
func (r *flowReader) finish() {
	d := r.Decoder
	if d.Settle(time.Now().AddDate(100, 0, 0)); d.Unread > 0 {
		note("%s had no template: give the file that has it too", count(int(d.Unread), "set"))
	}
	if d.Lost > 0 {
		note("the exporters' sequence numbers skip %d", d.Lost)
	}
	if d.Malformed > maxSkipNotes {
		note("%s in all were malformed", count(int(d.Malformed), "datagram"))
	}
}

func needTime(in input, row flowfile.Row) error {
	if row.End.IsZero() {
		return fmt.Errorf("%s: the record at %d has no time: have pmacct aggregate by timestamp_start,timestamp_end, or give --dated-from and --dated-to", in.name, row.Line)
	}
	return nil
}

type flowsDecodeCmd struct {
	Files []string  `arg:"" name:"file" help:"Raw datagrams or a capture, or - for standard input. Templates carry over from file to file."`
	Flags fileFlags `embed:""`
}

type decodedFlow struct {
	Src            netip.Addr `json:"src"`
	Dst            netip.Addr `json:"dst"`
	SrcPort        uint16     `json:"src_port"`
	DstPort        uint16     `json:"dst_port"`
	Protocol       uint8      `json:"protocol"`
	Bytes          uint64     `json:"bytes"`
	Packets        uint64     `json:"packets"`
	ReverseBytes   uint64     `json:"reverse_bytes"`
	ReversePackets uint64     `json:"reverse_packets"`
	Totals         bool       `json:"totals,omitempty"`
	SamplingRate   float64    `json:"sampling_rate"`
	// sFlow has no time outside a capture.
	Start *time.Time `json:"start"`
	End   *time.Time `json:"end"`
}

func (c flowsDecodeCmd) Run(ctx context.Context, e *env) error {
	r, err := c.Flags.reader()
	if err != nil {
		return err
	}
	r.Decoder.KeepCopies = true
	out := newListing(e, "START END PROTOCOL SRC DST BYTES PACKETS REVERSE_BYTES REVERSE_PACKETS SAMPLING_RATE", func(f decodedFlow) []string {
		return []string{
			stamp(*cmp.Or(f.Start, new(time.Time))), stamp(*cmp.Or(f.End, new(time.Time))), number(f.Protocol), endpoint(f.Src, f.SrcPort), endpoint(f.Dst, f.DstPort),
			fmt.Sprint(f.Bytes), fmt.Sprint(f.Packets), fmt.Sprint(f.ReverseBytes), fmt.Sprint(f.ReversePackets), strconv.FormatFloat(f.SamplingRate, 'f', -1, 64),
		}
	})
	err = eachInput(c.Files, func(in input) error {
		return r.read(ctx, in, nil, func(row flowfile.Row) error {
			f := decodedFlow{
				row.Src, row.Dst, row.SrcPort, row.DstPort, row.Protocol, row.Forward.Bytes, row.Forward.Packets,
				row.Reverse.Bytes, row.Reverse.Packets, row.Totals, row.Rate, nil, nil,
			}
			if !row.End.IsZero() {
				f.Start, f.End = new(row.Start.UTC()), new(row.End.UTC())
			}
			return out.add(f)
		})
	})
	if err = errors.Join(err, out.close()); err != nil {
		return err
	}
	if r.finish(); r.Decoder.Malformed > 0 && r.Decoder.Malformed == r.Decoder.Datagrams {
		return errors.New("no datagram could be read")
	}
	return nil
}

// offsetFlag is a duration with a sign.
type offsetFlag time.Duration

func (o *offsetFlag) UnmarshalText(text []byte) error {
	d, err := duration.ParseSigned(string(text))
	*o = offsetFlag(d)
	return err
}

type flowsAnnotateCmd struct {
	File        string     `arg:"" optional:"" default:"-" help:"What 'flows import' takes. Standard input, if left out."`
	Flags       fileFlags  `embed:""`
	ClockOffset offsetFlag `placeholder:"90s" help:"How far the meter's clock was ahead."`
}

func (c flowsAnnotateCmd) Run(ctx context.Context, client *api.Client) error {
	const batch = 5000
	r, err := c.Flags.reader()
	if err != nil {
		return err
	}
	r.Decoder.KeepCopies = true
	namer, err := collector.NewNamer(ctx, client, time.Duration(c.ClockOffset))
	if err != nil {
		return err
	}
	var out *flowfile.Annotator
	var rows []flowfile.Row
	var records []flowwire.Record
	flush := func() error {
		users, err := namer.Users(ctx, records)
		for i := 0; i < len(rows) && err == nil; i++ {
			err = out.Write(rows[i], users[i][0], users[i][1])
		}
		rows, records = rows[:0], records[:0]
		return err
	}
	err = eachInput([]string{c.File}, func(in input) error {
		return r.read(ctx, in, func(like *flowfile.Reader) { out = flowfile.NewAnnotator(os.Stdout, like) }, func(row flowfile.Row) error {
			if err := needTime(in, row); err != nil {
				return err
			}
			if rows, records = append(rows, row), append(records, row.Record); len(rows) < batch {
				return nil
			}
			return flush()
		})
	})
	if err != nil {
		return err
	}
	r.finish()
	return cmp.Or(flush(), out.Close())
}
