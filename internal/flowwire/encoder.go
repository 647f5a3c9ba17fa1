package flowwire

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"time"
)

const (
	// maxMessage fits the smallest IPv6 link.
	maxMessage = 1200
	// templatePeriod is the longest time between repeats of a template that is in use.
	templatePeriod = 30 * time.Second
)

// Flow is one direction of a user's traffic, for export.
type Flow struct {
	// Src and Dst are of one family.
	Src, Dst netip.AddrPort
	Protocol uint8
	// Inbound says that Dst is the user's.
	Inbound bool
	Count
	Start, End  time.Time
	User, Class string
}

// The values of natEvent (RFC 8158).
const (
	SessionCreated = 4
	SessionDeleted = 5
	BlockAllocated = 16
	BlockReleased  = 17
)

// NATEvent is the beginning or end of an IPv4 translation, or of a port block.
type NATEvent struct {
	Event           uint8
	Time            time.Time
	User            string
	Protocol        uint8
	Private, Public netip.AddrPort
	// LastPort ends a block that starts at Public's port.
	LastPort uint16
	// Remote may be left out.
	Remote netip.AddrPort
}

// Encoder writes the IPFIX messages of one observation domain.
type Encoder struct {
	Domain uint32
	// Sequence counts the records that have been sent.
	Sequence uint32
	// TextLength, unless it is 0, is the fixed length to which names are padded or cut.
	TextLength int
	// Send gets each message, which is valid only during the call.
	Send func(message []byte)

	told    map[uint16]time.Time
	message []byte
	records uint32
	// set is where the open set starts, and id is its template.
	set int
	id  uint16
}

// row is a record under construction, with its template.
type row struct{ fields, data []byte }

func (r *row) bytes(element uint16, value []byte) {
	r.fields = binary.BigEndian.AppendUint32(r.fields, uint32(element)<<16|uint32(len(value)))
	r.data = append(r.data, value...)
}

func (r *row) number(element uint16, size int, n uint64) {
	r.bytes(element, binary.BigEndian.AppendUint64(nil, n)[8-size:])
}

func (r *row) text(element uint16, fixed int, text string) {
	if fixed > 0 {
		r.bytes(element, append([]byte(text), make([]byte, fixed)...)[:fixed])
		return
	}
	r.fields = binary.BigEndian.AppendUint32(r.fields, uint32(element)<<16|variable)
	if len(text) < 255 {
		r.data = append(r.data, byte(len(text)))
	} else {
		r.data = binary.BigEndian.AppendUint16(append(r.data, 255), uint16(len(text)))
	}
	r.data = append(r.data, text...)
}

func (r *row) end(addr, port uint16, end netip.AddrPort) {
	r.bytes(addr, end.Addr().AsSlice())
	r.number(port, 2, uint64(end.Port()))
}

// The ids of the templates.
const (
	templateFlow4 = firstDataSet + iota
	templateFlow6
	templateSession
	templateSessionWithRemote
	templateBlock
)

// Flow adds a flow record.
func (e *Encoder) Flow(f Flow) {
	var id, src, dst uint16 = templateFlow4, sourceIPv4Address, destinationIPv4Address
	if f.Src.Addr().Is6() {
		id, src, dst = templateFlow6, sourceIPv6Address, destinationIPv6Address
	}
	egress := uint64(1)
	if f.Inbound {
		egress = 0
	}
	var r row
	r.number(flowStartMilliseconds, 8, uint64(f.Start.UnixMilli()))
	r.number(flowEndMilliseconds, 8, uint64(f.End.UnixMilli()))
	r.end(src, sourceTransportPort, f.Src)
	r.end(dst, destinationTransportPort, f.Dst)
	r.number(protocolIdentifier, 1, uint64(f.Protocol))
	r.number(flowDirection, 1, egress)
	r.number(octetDeltaCount, 8, f.Bytes)
	r.number(packetDeltaCount, 8, f.Packets)
	r.text(userName, e.TextLength, f.User)
	r.text(className, e.TextLength, f.Class)
	e.add(id, r)
}

// NAT adds a NAT event.
func (e *Encoder) NAT(n NATEvent) {
	var r row
	var id uint16 = templateSession
	r.number(observationTimeMilliseconds, 8, uint64(n.Time.UnixMilli()))
	r.number(natEvent, 1, uint64(n.Event))
	if n.Event == BlockAllocated || n.Event == BlockReleased {
		id = templateBlock
		r.bytes(sourceIPv4Address, n.Private.Addr().AsSlice())
		r.end(postNATSourceIPv4Address, portRangeStart, n.Public)
		r.number(portRangeEnd, 2, uint64(n.LastPort))
	} else {
		r.end(sourceIPv4Address, sourceTransportPort, n.Private)
		r.end(postNATSourceIPv4Address, postNAPTSourceTransportPort, n.Public)
		r.number(protocolIdentifier, 1, uint64(n.Protocol))
	}
	if n.Remote.IsValid() {
		id = templateSessionWithRemote
		r.end(destinationIPv4Address, destinationTransportPort, n.Remote)
	}
	r.text(userName, e.TextLength, n.User)
	e.add(id, r)
}

func (e *Encoder) add(id uint16, r row) {
	const templateSet = 2
	if time.Since(e.told[id]) > templatePeriod {
		if e.told == nil {
			e.told = map[uint16]time.Time{}
		}
		e.told[id] = time.Now()
		e.write(templateSet, slices.Concat(binary.BigEndian.AppendUint32(nil, uint32(id)<<16|uint32(len(r.fields)/4)), r.fields))
	}
	e.write(id, r.data)
	e.records++
}

func (e *Encoder) write(id uint16, record []byte) {
	if len(e.message)+setHeader+len(record) > maxMessage {
		e.Flush()
	}
	if len(e.message) == 0 {
		e.message, e.id = append(e.message, make([]byte, headerIPFIX)...), 0
	}
	if id != e.id {
		e.set, e.id, e.message = len(e.message), id, binary.BigEndian.AppendUint32(e.message, uint32(id)<<16)
	}
	e.message = append(e.message, record...)
	binary.BigEndian.PutUint16(e.message[e.set+2:], uint16(len(e.message)-e.set))
}

// Flush sends the records that have been added.
func (e *Encoder) Flush() {
	if len(e.message) == 0 {
		return
	}
	for i, word := range []uint32{versionIPFIX<<16 | uint32(len(e.message)), uint32(time.Now().Unix()), e.Sequence, e.Domain} {
		binary.BigEndian.PutUint32(e.message[4*i:], word)
	}
	e.Send(e.message)
	e.Sequence, e.records, e.message = e.Sequence+e.records, 0, e.message[:0]
}

// Retell has every template sent again before its next use, as for a receiver that has restarted.
func (e *Encoder) Retell() { clear(e.told) }
