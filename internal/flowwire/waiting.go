package flowwire

import (
	"slices"
	"time"
)

const (
	// patience outlasts the 30 minutes after which most devices repeat a template.
	patience = 35 * time.Minute
	// setOverhead is about what keeping a set costs besides its bytes.
	setOverhead = 200
)

// waitingSet is data whose template has yet to come.
type waitingSet struct {
	Stream   streamKey `json:"stream"`
	Received time.Time `json:"received"`
	dataSet
}

// waitingRoom has the sets in the order that they came.
type waitingRoom struct {
	sets        []waitingSet
	bytes, room int
}

// Waiting returns the number of sets that wait for a template.
func (d *Decoder) Waiting() int { return len(d.waiting.sets) }

func (d *Decoder) wait(set waitingSet) {
	set.Body = slices.Clone(set.Body)
	d.waiting.sets, d.waiting.bytes = append(d.waiting.sets, set), d.waiting.bytes+len(set.Body)+setOverhead
	d.giveUp(set.Received)
}

func (d *Decoder) giveUp(now time.Time) {
	for w := &d.waiting; len(w.sets) > 0 && (w.bytes > w.room || now.Sub(w.sets[0].Received) > patience); {
		d.Unread++
		d.lose(w.sets[0].Received)
		w.bytes -= len(w.sets[0].Body) + setOverhead
		w.sets[0], w.sets = waitingSet{}, w.sets[1:]
	}
}

// maxReleased bounds the records of one call. Sets beyond it go with the next datagram.
const maxReleased = 20_000

// release decodes the sets that a stream's templates now explain, and reports whether it left any.
func (d *Decoder) release(s *stream) (more bool) {
	d.waiting.sets = slices.DeleteFunc(d.waiting.sets, func(set waitingSet) bool {
		if set.Stream.From.Addr() != s.From.Addr() || set.Stream.Domain != s.Domain || set.Stream.Version != s.Version {
			return false
		}
		owner, t := d.template(set.Stream, set.ID)
		if t == nil || len(d.records) > maxReleased {
			more = more || t != nil
			return false
		}
		before := len(d.records)
		if _, err := d.readData(owner, t, set.dataSet); err != nil {
			d.Malformed, d.records = d.Malformed+1, d.records[:before]
		}
		d.waiting.bytes -= len(set.Body) + setOverhead
		return true
	})
	return more
}
