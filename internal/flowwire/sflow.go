package flowwire

import (
	"bytes"
	"encoding/binary"
	"net/netip"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/netsampler/goflow2/v2/decoders/sflow"

	"github.com/multiip/multiip/internal/ipproto"
)

// sampleDelay is the longest that an agent may keep a sample.
const sampleDelay = time.Second

// xdr reads sFlow's framing. The library's own walk refuses a datagram over any
// sample that it does not know, and allocates as many records as a sample claims.
type xdr struct {
	rest  []byte
	short bool
}

func (x *xdr) take(n uint32) []byte {
	if uint64(n) > uint64(len(x.rest)) {
		x.rest, x.short = nil, true
		return nil
	}
	taken := x.rest[:n]
	x.rest = x.rest[n:]
	return taken
}

func (x *xdr) word() uint32 { return uint32(number(x.take(4))) }

// list calls each with the format and body of every item of a list.
func (x *xdr) list(each func(format uint32, body []byte)) {
	for n := x.word(); n > 0 && !x.short; n-- {
		format := x.word()
		if body := x.take(x.word()); !x.short {
			each(format, body)
		}
	}
}

// header reads up to a datagram's samples.
func (x *xdr) header() (agent, number uint32) {
	x.word()
	address := x.take(map[uint32]uint32{1: 4, 2: 16}[x.word()])
	agent, number = x.word(), x.word()
	if len(address) > 0 { // a relay sends for several
		agent += binary.BigEndian.Uint32(address[len(address)-4:]) << 4
	}
	x.word()
	return agent, number
}

func (d *Decoder) decodeSFlow(a arrival, datagram []byte) error {
	x := xdr{rest: datagram}
	agent, number := x.header()
	var samples []Record
	whole := true
	x.list(func(format uint32, body []byte) {
		if format == sflow.SAMPLE_FORMAT_FLOW || format == sflow.SAMPLE_FORMAT_EXPANDED_FLOW {
			r, ok := readSample(body, format == sflow.SAMPLE_FORMAT_EXPANDED_FLOW)
			samples, whole = append(samples, r), whole && ok
		}
	})
	if x.short || !whole {
		return errShort
	}
	if d.repeated(a) {
		return nil
	}
	d.stream(streamKey{a.from, versionSFlow, agent}).Sequence.see(number, 1, false, a.at)
	for i, r := range samples { // sFlow has no clock
		r.Start, r.End, r.Origin = a.at.Add(-sampleDelay), a.at, a.hash+uint64(i)
		d.records = append(d.records, r)
	}
	return nil
}

func readSample(body []byte, expanded bool) (r Record, whole bool) {
	const outputDiscarded = 1
	x := xdr{rest: body}
	width := uint32(4)
	if expanded {
		width = 8
	}
	x.take(4 + width) // its number and source
	r.Rate, r.Forward.Packets = float64(max(1, x.word())), 1
	x.take(8 + width) // the pool, drops and input
	if output := x.word(); expanded {
		r.Dropped = output == outputDiscarded
		x.word()
	} else {
		r.Dropped = output>>30 == outputDiscarded
	}
	x.list(func(format uint32, body []byte) {
		if r.Src.IsValid() || format != sflow.FLOW_TYPE_RAW && format != sflow.FLOW_TYPE_IPV4 && format != sflow.FLOW_TYPE_IPV6 {
			return
		}
		record, err := sflow.DecodeFlowRecord(&sflow.RecordHeader{DataFormat: format}, bytes.NewBuffer(body))
		x.short = err != nil
		switch data := record.Data.(type) {
		case sflow.SampledHeader:
			r.readHeader(data)
		case sflow.SampledIPv4:
			r.readIP(data.SampledIPBase, data.Tos)
		case sflow.SampledIPv6:
			r.readIP(data.SampledIPBase, data.Priority)
		}
	})
	return r, !x.short
}

func (r *Record) readIP(ip sflow.SampledIPBase, tos uint32) {
	r.Src, _ = netip.AddrFromSlice(ip.SrcIP)
	r.Dst, _ = netip.AddrFromSlice(ip.DstIP)
	r.SrcPort, r.DstPort, r.Protocol, r.TOS, r.Forward.Bytes = uint16(ip.SrcPort), uint16(ip.DstPort), uint8(ip.Protocol), uint8(tos), uint64(ip.Length)
}

var headerProtocols = map[uint32]gopacket.LayerType{1: layers.LayerTypeEthernet, 11: layers.LayerTypeIPv4, 12: layers.LayerTypeIPv6, 13: layers.LayerTypeMPLS}

// readHeader reads the outermost IP header of a sampled packet, and the ports after it.
func (r *Record) readHeader(h sflow.SampledHeader) {
	r.Forward.Bytes = uint64(h.FrameLength)
	first, known := headerProtocols[h.Protocol]
	if !known {
		return
	}
	var transport []byte
	for _, layer := range gopacket.NewPacket(h.HeaderData, first, gopacket.NoCopy).Layers() {
		switch ip := layer.(type) {
		case *layers.IPv4:
			r.readIP(sflow.SampledIPBase{SrcIP: []byte(ip.SrcIP), DstIP: []byte(ip.DstIP), Protocol: uint32(ip.Protocol), Length: uint32(ip.Length)}, uint32(ip.TOS))
			if ip.FragOffset == 0 {
				transport = ip.Payload
			}
		case *layers.IPv6:
			next := ip.NextHeader
			if ip.HopByHop != nil {
				next = ip.HopByHop.NextHeader
			}
			r.readIP(sflow.SampledIPBase{SrcIP: []byte(ip.SrcIP), DstIP: []byte(ip.DstIP), Protocol: uint32(next), Length: 40 + uint32(ip.Length)}, uint32(ip.TrafficClass))
			transport = ip.Payload
		default:
			continue
		}
		break
	}
	if ipproto.HasPorts(r.Protocol) && len(transport) >= 4 {
		r.SrcPort, r.DstPort = binary.BigEndian.Uint16(transport), binary.BigEndian.Uint16(transport[2:])
	}
}
