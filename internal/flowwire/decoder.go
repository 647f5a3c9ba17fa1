package flowwire

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/multiip/multiip/internal/recent"
)

// The first 16 bits of a datagram. sFlow's version is in the 16 after.
const (
	versionSFlow = 0
	version5     = 5
	version9     = 9
	versionIPFIX = 10
)

// Limits of a decoder, well above real use.
const (
	maxStreams = 1024
	// recentDatagrams is how far back a copy of a datagram is recognised.
	recentDatagrams = 8192
)

var errShort = errors.New("it is cut short")

// Stats count what a decoder has met.
type Stats struct {
	Datagrams, Malformed, Duplicates int64
	// Lost is in the unit of the exporters' sequence numbers: records for
	// NetFlow v5 and IPFIX, and datagrams for the others.
	Lost int64
	// Unread counts the sets of data that were given up without their template.
	Unread int64
}

// Decoder reads the datagrams of some exporters. It is not safe for concurrent use.
type Decoder struct {
	Stats
	// LostSince is when the earliest loss began, until the caller clears it.
	LostSince time.Time
	// KeepCopies decodes a datagram as often as it comes.
	KeepCopies bool

	streams map[streamKey]*stream
	seen    recent.Map[struct{}]
	fields  int // in all templates
	waiting waitingRoom
	records []Record
}

// NewDecoder returns a decoder that holds up to room bytes of data whose template has yet to come.
func NewDecoder(room int) *Decoder {
	return &Decoder{streams: map[streamKey]*stream{}, seen: recent.Map[struct{}]{Limit: recentDatagrams}, waiting: waitingRoom{room: room}}
}

// arrival is a datagram's way to the decoder.
type arrival struct {
	from netip.AddrPort
	at   time.Time
	hash uint64
}

// Decode returns the flows in a datagram, and those that waited for a template
// in it. They are valid until the next call. A malformed datagram gives none.
func (d *Decoder) Decode(from netip.AddrPort, received time.Time, datagram []byte) ([]Record, error) {
	d.Datagrams++
	a := arrival{from, received, xxhash.Sum64(datagram) + hashAddr(from.Addr())}
	d.records = d.records[:0]
	if err := d.decode(a, datagram); err != nil {
		d.Malformed++
		return nil, err
	}
	return d.records, nil
}

// Recognised reports whether some bytes start as a datagram of a known protocol does.
func Recognised(start []byte) bool {
	if len(start) < 4 {
		return false
	}
	version := binary.BigEndian.Uint16(start)
	return version == version5 || version == version9 || version == versionIPFIX || binary.BigEndian.Uint32(start) == 5
}

func (d *Decoder) decode(a arrival, datagram []byte) error {
	if !Recognised(datagram) {
		return errors.New("it is not NetFlow v5, v9, IPFIX or sFlow v5")
	}
	switch binary.BigEndian.Uint16(datagram) {
	case version5:
		return d.decodeV5(a, datagram)
	case versionSFlow:
		return d.decodeSFlow(a, datagram)
	}
	return d.decodeSets(a, datagram)
}

// repeated reports whether the datagram is a copy of a recent one.
func (d *Decoder) repeated(a arrival) bool {
	if d.KeepCopies {
		return false
	}
	_, again := d.seen.Get(a.hash)
	if again {
		d.Duplicates++
	} else {
		d.seen.Put(a.hash, struct{}{})
	}
	return again
}

func hashAddr(addr netip.Addr) uint64 {
	raw := addr.As16()
	return xxhash.Sum64(raw[:])
}

// add makes room for one more record.
func (d *Decoder) add(s *stream, origin uint64) *Record {
	d.records = append(d.records, Record{Rate: 1, Witness: s.witness, Origin: origin})
	return &d.records[len(d.records)-1]
}

// Settle counts as lost what has been missing for too long at the time now.
// With a time far ahead, that is all that is missing.
func (d *Decoder) Settle(now time.Time) {
	for _, s := range d.streams {
		if q := &s.Sequence; q.Missing > 0 && now.Sub(q.Noticed) > reorderTime {
			d.Lost, q.Missing = d.Lost+q.Missing, 0
			d.lose(q.Before)
		}
	}
	d.giveUp(now)
}

func (d *Decoder) lose(since time.Time) {
	if d.LostSince.IsZero() || since.Before(d.LostSince) {
		d.LostSince = since
	}
}
