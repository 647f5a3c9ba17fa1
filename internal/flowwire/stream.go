package flowwire

import (
	"maps"
	"net/netip"
	"slices"
	"time"
)

// streamKey is what templates and sequence numbers are scoped by.
type streamKey struct {
	From    netip.AddrPort `json:"from"`
	Version uint16         `json:"version"`
	Domain  uint32         `json:"domain"`
}

// stream is all that is known of one observation domain of one exporting process.
type stream struct {
	streamKey
	Templates map[uint16]*template `json:"templates,omitempty"`
	// Rates are the sampling rates that options records have stated.
	Rates map[sampler]float64 `json:"rates,omitempty"`
	// Booted is the exporter's start in milliseconds since 1970, if it has said.
	Booted   uint64   `json:"booted,omitempty"`
	Sequence sequence `json:"sequence"`

	witness uint64
	// news says that it has a template that waiting data has not been tried with.
	news bool
}

// stream returns the stream of a datagram, in place of the one that has been silent longest if need be.
func (d *Decoder) stream(key streamKey) *stream {
	s := d.streams[key]
	if s == nil {
		if len(d.streams) >= maxStreams {
			d.evict(nil)
		}
		s = &stream{streamKey: key}
		d.adopt(s)
	}
	return s
}

func (d *Decoder) adopt(s *stream) {
	s.witness = hashAddr(s.From.Addr()) &^ 1
	d.streams[s.streamKey] = s
	d.fields += s.weight()
}

// evict forgets the stream that has been silent longest, and reports whether there was one.
func (d *Decoder) evict(spared *stream) bool {
	var oldest *stream
	for _, s := range d.streams {
		if s != spared && (oldest == nil || s.Sequence.Heard.Before(oldest.Sequence.Heard)) {
			oldest = s
		}
	}
	if oldest != nil {
		d.fields -= oldest.weight()
		delete(d.streams, oldest.streamKey)
	}
	return oldest != nil
}

func (s *stream) weight() int {
	fields := len(s.Rates)
	for _, t := range s.Templates {
		fields += t.weight()
	}
	return fields
}

// State is what a decoder needs to go on after a restart. It is for storing as JSON.
type State struct {
	Streams []stream     `json:"streams,omitempty"`
	Waiting []waitingSet `json:"waiting,omitempty"`
}

// State returns a copy of the decoder's state, with the data that waits for templates if asked.
func (d *Decoder) State(withWaiting bool) State {
	var state State
	for _, s := range d.streams {
		copied := *s
		copied.Templates, copied.Rates = maps.Clone(s.Templates), maps.Clone(s.Rates)
		state.Streams = append(state.Streams, copied)
	}
	if withWaiting {
		state.Waiting = slices.Clone(d.waiting.sets)
	}
	return state
}

// Restore takes the state of an earlier decoder.
func (d *Decoder) Restore(state State) {
	for _, s := range state.Streams {
		d.adopt(&s)
	}
	for _, set := range state.Waiting {
		d.wait(set)
	}
}

// reorderTime is how long a missing datagram may still come.
const reorderTime = 2 * time.Second

// sequence finds the gaps in a stream's numbers.
type sequence struct {
	// Last is the latest datagram's number, and Step is what it had, or -1 if that is unknown.
	Last  uint32    `json:"last"`
	Step  int       `json:"step"`
	Heard time.Time `json:"heard"`

	// Missing went astray after the number Hole and the time Before.
	Missing int64     `json:"missing,omitempty"`
	Hole    uint32    `json:"hole,omitempty"`
	Before  time.Time `json:"before,omitzero"`
	Noticed time.Time `json:"noticed,omitzero"`
}

// see takes the number of a datagram that has step of what is numbered. A loose
// exporter may number by the end of a datagram, or count datagrams for records.
func (q *sequence) see(number uint32, step int, loose bool, at time.Time) {
	ahead := int64(int32(number - q.Last))
	missing := ahead - int64(q.Step)
	switch {
	case q.Heard.IsZero():
	case ahead < 0 && q.Missing > 0 && int32(number-q.Hole) >= 0: // it comes late
		q.Missing = max(0, q.Missing-int64(max(step, 0)))
		return
	case missing <= 0 || q.Step < 0: // in order, or the exporter has started again
	case loose && (ahead == 1 || step < 0 || ahead <= int64(step)):
	default:
		if q.Missing == 0 {
			q.Hole, q.Before, q.Noticed = q.Last, q.Heard, at
		}
		q.Missing += missing
	}
	q.Last, q.Step, q.Heard = number, step, at
}
