package flowwire

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"
)

// NetFlow v9 (RFC 3954) and IPFIX (RFC 7011) are a header and then sets.
const (
	headerV9, headerIPFIX = 20, 16
	setHeader             = 4
	firstDataSet          = 256
)

// dataSet is a set, with what its datagram's header said.
type dataSet struct {
	ID       uint16    `json:"id"`
	Body     []byte    `json:"body"`
	Exported time.Time `json:"exported"`
	// Uptime is NetFlow v9's, in milliseconds.
	Uptime uint32 `json:"uptime,omitempty"`
	Origin uint64 `json:"origin"`
}

type message struct {
	version        uint16
	number, domain uint32
	sets           []dataSet
}

func readMessage(datagram []byte, origin uint64) (m message, err error) {
	word := func(at int) uint32 { return binary.BigEndian.Uint32(datagram[at:]) }
	var set dataSet
	var rest []byte
	switch m.version = binary.BigEndian.Uint16(datagram); {
	case m.version == version9 && len(datagram) >= headerV9:
		set.Uptime, set.Exported, m.number, m.domain, rest = word(4), time.Unix(int64(word(8)), 0), word(12), word(16), datagram[headerV9:]
	case m.version == versionIPFIX && len(datagram) >= headerIPFIX:
		length := int(binary.BigEndian.Uint16(datagram[2:]))
		if length < headerIPFIX || length > len(datagram) {
			return m, errShort
		}
		set.Exported, m.number, m.domain, rest = time.Unix(int64(word(4)), 0), word(8), word(12), datagram[headerIPFIX:length]
	default:
		return m, errShort
	}
	for !padding(rest) {
		if len(rest) < setHeader {
			return m, errShort
		}
		length := int(binary.BigEndian.Uint16(rest[2:]))
		if length < setHeader || length > len(rest) {
			return m, fmt.Errorf("a set claims %d bytes, and %d are left", length, len(rest))
		}
		set.ID, set.Body, set.Origin = binary.BigEndian.Uint16(rest), rest[setHeader:length], origin+uint64(len(rest))<<16
		m.sets, rest = append(m.sets, set), rest[length:]
	}
	return m, nil
}

func padding(rest []byte) bool {
	return !slices.ContainsFunc(rest, func(b byte) bool { return b != 0 })
}

func (d *Decoder) decodeSets(a arrival, datagram []byte) error {
	m, err := readMessage(datagram, a.hash)
	if err != nil || d.repeated(a) {
		return err
	}
	s := d.stream(streamKey{a.from, m.version, m.domain})
	records, unknown, err := d.readSets(s, m.sets)
	if err != nil {
		return err
	}
	if s.news && len(d.waiting.sets) > 0 {
		// Waiting data is older, and totals must be taken in order.
		own := len(d.records)
		s.news = d.release(s)
		d.records = slices.Concat(d.records[own:], d.records[:own])
	} else {
		s.news = false
	}
	for _, set := range unknown {
		if owner, t := d.template(s.streamKey, set.ID); t == nil {
			d.wait(waitingSet{s.streamKey, a.at, set})
		} else if _, err := d.readData(owner, t, set); err != nil { // its template came after it in the datagram
			return err
		}
	}
	switch {
	case m.version == version9:
		records = 1
	case len(unknown) > 0:
		records = -1
	}
	s.Sequence.see(m.number, records, m.version == versionIPFIX, a.at)
	return nil
}

// readSets returns the number of data records, and the sets that it has no template for.
func (d *Decoder) readSets(s *stream, sets []dataSet) (records int, unknown []dataSet, err error) {
	for _, set := range sets {
		n := 0
		if set.ID < firstDataSet {
			err = d.learn(s, set)
		} else if owner, t := d.template(s.streamKey, set.ID); t != nil {
			n, err = d.readData(owner, t, set)
		} else {
			unknown = append(unknown, set)
		}
		if records += n; err != nil {
			return 0, nil, fmt.Errorf("set %d: %w", set.ID, err)
		}
	}
	return records, unknown, nil
}

// readData takes in a set's flows or options, and returns how many records it has.
func (d *Decoder) readData(s *stream, t *template, set dataSet) (n int, err error) {
	for rest := set.Body; len(rest) >= t.Least; n++ {
		if t.Least < setHeader && len(rest) < setHeader && padding(rest) {
			break
		}
		var v values
		if rest, err = t.cut(rest, &v); err != nil {
			return n, err
		}
		if t.Options {
			d.noteOptions(s, &v)
		} else {
			v.fill(d.add(s, set.Origin+uint64(n)), s, &set)
		}
	}
	return n, nil
}

var errFull = errors.New("there are too many templates")
