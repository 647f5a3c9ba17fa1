package flowwire

import (
	"cmp"
	"math"
	"time"
)

// fill makes a record of a data record's values.
func (v *values) fill(r *Record, s *stream, set *dataSet) {
	const (
		statusDropped             = 2
		eventDeleted, eventDenied = 2, 3
		reasonEnded               = 3
	)
	r.Src, r.Dst, r.Inner = v.addr(srcAddr), v.addr(dstAddr), v.addr(innerAddr)
	r.SrcPort, r.DstPort = uint16(v.n[srcPort]), uint16(v.n[dstPort])
	r.Protocol, r.TOS = uint8(v.n[protocol]), uint8(cmp.Or(v.n[tos], v.n[dscp]<<2))
	r.Dropped = v.n[forwarding]>>6&3 == statusDropped || v.n[firewall] == eventDenied
	r.Ended = v.n[firewall] == eventDeleted || v.n[endReason] == reasonEnded
	r.Witness |= v.n[direction] & 1
	r.Flow = v.n[connection]<<20 + cmp.Or(v.n[startMillis], v.n[startNTP], v.n[startSeconds], v.n[startUptime])
	r.Rate = v.rate()
	if r.Rate == 0 {
		r.Rate = s.rate(v)
	}
	v.count(r)
	v.date(r, s, set)
}

// count prefers deltas to totals, and IP bytes to those after the device or of frames.
func (v *values) count(r *Record) {
	pair := func(bytes, packets slot) Count { return Count{v.n[bytes], v.n[packets]} }
	r.Out = pair(outBytes, outPackets)
	switch {
	case v.has(deltaBytes):
		r.Forward, r.Reverse = pair(deltaBytes, deltaPackets), pair(backBytes, backPackets)
	case v.has(totalBytes):
		r.Forward, r.Reverse, r.Totals = pair(totalBytes, totalPackets), pair(backTotalBytes, backTotalPackets), true
	case v.has(outBytes):
		r.Forward, r.Out = r.Out, Count{}
	case v.has(outTotalBytes):
		r.Forward, r.Totals = pair(outTotalBytes, outTotalPackets), true
	case v.has(frameTotalBytes) && !v.has(frameBytes):
		r.Forward, r.Totals, r.Scaled = pair(frameTotalBytes, totalPackets), true, true
	default:
		r.Forward, r.Reverse, r.Scaled = pair(frameBytes, deltaPackets), pair(backBytes, backPackets), v.has(frameBytes)
	}
	if r.Forward.Packets == 0 && r.Forward.Bytes > 0 { // a template may mix the two kinds
		r.Forward.Packets = cmp.Or(v.n[deltaPackets], v.n[totalPackets])
	}
}

func (v *values) date(r *Record, s *stream, set *dataSet) {
	var startBlur time.Duration
	r.Start, startBlur = v.instant(startSeconds, startMillis, startNTP)
	r.End, r.Blur = v.instant(endSeconds, endMillis, endNTP)
	lasted := time.Duration(uint32(v.n[lastedMillis]))*time.Millisecond + time.Duration(uint32(v.n[lastedMicros]))*time.Microsecond
	ago := func(s slot) time.Time { return set.Exported.Add(-time.Duration(uint32(v.n[s])) * time.Microsecond) }
	switch {
	case !r.End.IsZero():
	case !r.Start.IsZero() && (v.has(lastedMillis) || v.has(lastedMicros)):
		r.End, r.Blur = r.Start.Add(lasted), startBlur
	case v.has(endUptime):
		v.dateByUptime(r, s, set)
	case v.has(endAgo) || v.has(startAgo):
		if r.End, r.Blur = ago(endAgo), time.Second; v.has(startAgo) {
			r.Start = ago(startAgo)
		}
	default:
		if r.End, r.Blur = v.instant(seenSeconds, seenMillis, seenNTP); r.End.IsZero() {
			r.End, r.Blur = set.Exported, time.Second
		}
	}
	if r.Start.IsZero() {
		r.Start = r.End.Add(-lasted)
	}
	if r.End.Before(r.Start) {
		r.Start, r.End = r.End, r.Start
	}
}

func (v *values) dateByUptime(r *Record, s *stream, set *dataSet) {
	first, last := uint32(v.n[startUptime]), uint32(v.n[endUptime])
	if !v.has(startUptime) {
		first = last
	}
	// The header's time is in whole seconds. An IPFIX exporter that has not said
	// when it started is taken to export a flow as it ends.
	uptime := last
	r.Blur = time.Second
	if boot := cmp.Or(v.n[booted], s.Booted); s.Version == version9 {
		uptime = set.Uptime
	} else if boot != 0 {
		uptime, r.Blur = uint32(uint64(set.Exported.UnixMilli())-boot), time.Millisecond
	}
	r.Start, r.End = sinceBoot(set.Exported, uptime, first, last)
}

// instant returns the finest form that a time is given in, and its resolution.
func (v *values) instant(seconds, millis, ntp slot) (time.Time, time.Duration) {
	const ntpEpoch = 2208988800
	switch {
	case v.n[ntp] != 0: // its seconds wrap in 2036
		return time.Unix(int64(uint32(v.n[ntp]>>32)-ntpEpoch), int64(v.n[ntp]&math.MaxUint32*1e9>>32)), time.Microsecond
	case v.n[millis] != 0:
		return time.UnixMilli(int64(min(v.n[millis], math.MaxUint32*1000))), time.Millisecond
	case v.n[seconds] != 0:
		return time.Unix(int64(uint32(v.n[seconds])), 0), time.Second
	}
	return time.Time{}, 0
}

// maxRate is above any real sampling rate.
const maxRate = 1 << 32

// rate returns the sampling rate that the values state, or 0.
func (v *values) rate() (rate float64) {
	switch n := &v.n; {
	case n[taken] > 0 && v.has(skipped):
		rate = (float64(n[taken]) + float64(n[skipped])) / float64(n[taken])
	case n[size] > 0:
		rate = float64(n[population]) / float64(n[size])
	case n[probability] > math.MaxUint32:
		rate = 1 / math.Float64frombits(n[probability])
	case n[probability] > 0:
		rate = 1 / float64(math.Float32frombits(uint32(n[probability])))
	default:
		rate = float64(cmp.Or(n[interval], n[taken]))
	}
	if rate >= 1 && rate <= maxRate {
		return math.Round(rate*1000) / 1000
	}
	return 0
}

// sampler is what an options record states a rate for: a kind in the top bits, and a number.
type sampler uint64

const (
	// latestSampler has the rate that was stated last, for records that match no other.
	latestSampler sampler = iota << 62
	byID
	byInterface
)

func (v *values) sampler(kind sampler, s slot) sampler { return kind | sampler(v.n[s]<<2>>2) }

func (s *stream) rate(v *values) float64 {
	if len(s.Rates) == 0 {
		return 1
	}
	return cmp.Or(s.Rates[v.sampler(byID, selector)], s.Rates[v.sampler(byInterface, ingress)], s.Rates[latestSampler])
}

func (d *Decoder) noteOptions(s *stream, v *values) {
	s.Booted = cmp.Or(v.n[booted], s.Booted)
	rate := v.rate()
	if rate == 0 {
		return
	}
	keys := []sampler{latestSampler}
	if v.has(selector) {
		keys = append(keys, v.sampler(byID, selector))
	} else if v.has(ingress) {
		keys = append(keys, v.sampler(byInterface, ingress))
	}
	if s.Rates == nil {
		s.Rates = map[sampler]float64{}
	}
	for _, key := range keys {
		if s.Rates[key] != 0 || d.makeRoom(s, 1) {
			s.Rates[key] = rate
		}
	}
}
