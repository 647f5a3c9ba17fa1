// Package flowwire reads NetFlow v5, NetFlow v9, IPFIX and sFlow datagrams, and writes IPFIX.
package flowwire

import (
	"encoding/binary"
	"net/netip"
	"time"

	"github.com/cespare/xxhash/v2"
)

// Count is the traffic of one direction of a flow.
type Count struct{ Bytes, Packets uint64 }

// Record is a flow as its exporter told it, before any scaling.
type Record struct {
	// An address that the record lacks is the zero address.
	Src, Dst         netip.Addr
	SrcPort, DstPort uint16
	Protocol, TOS    uint8
	// Inner is the destination after the exporter's own NAT.
	Inner netip.Addr

	// Reverse is from Dst to Src. Out is what NetFlow v9 calls OUT_BYTES and
	// OUT_PKTS: Forward as it left the device, though some probes mean Reverse.
	Forward, Reverse, Out Count
	// Totals says that the counts are since the flow began, not since its last record.
	Totals bool
	// Rate is how many packets one sampled packet stands for.
	Rate float64
	// Scaled says that the counts are estimates already.
	Scaled bool
	// Dropped says that the device did not forward the packets.
	Dropped bool

	Start, End time.Time
	// Blur is how much later than Start and End the true times may be.
	Blur time.Duration
	// Ended says that no later record will tell of the flow.
	Ended bool

	// Flow tells apart the flows that have the same ends, or is 0.
	Flow uint64
	// Witness differs between exporters, and between one's ingress and egress.
	Witness uint64
	// Origin differs between any two records that are not copies.
	Origin uint64
}

// Egress reports whether the exporter says that it saw the flow leave an interface.
func (r *Record) Egress() bool { return r.Witness&1 == 1 }

// Hash digests the record's ends and some numbers. Its results are stored, so they never change.
func (r *Record) Hash(numbers ...uint64) uint64 {
	var room [96]byte
	src, dst := r.Src.As16(), r.Dst.As16()
	text := append(append(room[:0], src[:]...), dst[:]...)
	text = binary.BigEndian.AppendUint64(text, uint64(r.SrcPort)<<24|uint64(r.DstPort)<<8|uint64(r.Protocol))
	for _, n := range numbers {
		text = binary.BigEndian.AppendUint64(text, n)
	}
	return xxhash.Sum64(text)
}

// sinceBoot dates a flow by a device's uptime in milliseconds, which was uptime
// at the time now. The counter wraps after 49.7 days.
func sinceBoot(now time.Time, uptime, first, last uint32) (start, end time.Time) {
	if int32(last-first) < 0 { // some probes swap them
		first, last = last, first
	}
	end = now.Add(-time.Duration(int32(uptime-last)) * time.Millisecond)
	return end.Add(-time.Duration(last-first) * time.Millisecond), end
}
