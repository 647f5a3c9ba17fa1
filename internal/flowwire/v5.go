package flowwire

import (
	"bytes"
	"encoding/binary"
	"net/netip"
	"time"

	"github.com/netsampler/goflow2/v2/decoders/netflowlegacy"
)

func lengthV5(datagram []byte) int {
	const header, record = 24, 48
	return header + record*int(binary.BigEndian.Uint16(datagram[2:]))
}

func (d *Decoder) decodeV5(a arrival, datagram []byte) error {
	const intervalBits = 1<<14 - 1 // the two above are a mode
	if lengthV5(datagram) > len(datagram) {
		return errShort
	}
	var p netflowlegacy.PacketNetFlowV5
	if err := netflowlegacy.DecodeMessageVersion(bytes.NewBuffer(datagram), &p); err != nil || d.repeated(a) {
		return err
	}
	s := d.stream(streamKey{a.from, version5, uint32(p.EngineType)<<8 | uint32(p.EngineId)})
	s.Sequence.see(p.FlowSequence, len(p.Records), false, a.at)
	exported, blur := time.Unix(int64(p.UnixSecs), int64(p.UnixNSecs%1e9)), 2*time.Millisecond
	if p.UnixNSecs == 0 {
		blur = time.Second
	}
	for i, f := range p.Records {
		r := d.add(s, a.hash+uint64(i))
		r.Src, r.Dst, r.SrcPort, r.DstPort, r.Protocol, r.TOS = addrV5(f.SrcAddr), addrV5(f.DstAddr), f.SrcPort, f.DstPort, f.Proto, f.Tos
		r.Forward, r.Rate = Count{uint64(f.DOctets), uint64(f.DPkts)}, float64(max(1, p.SamplingInterval&intervalBits))
		r.Start, r.End = sinceBoot(exported, p.SysUptime, f.First, f.Last)
		r.Blur, r.Flow = blur, uint64(f.First)
	}
	return nil
}

func addrV5(addr netflowlegacy.IPAddress) netip.Addr {
	var raw [4]byte
	binary.BigEndian.PutUint32(raw[:], uint32(addr))
	return netip.AddrFrom4(raw)
}
