package collector

import (
	"cmp"
	"math"
	"net/netip"
	"time"

	"github.com/multiip/multiip/internal/flowwire"
	"github.com/multiip/multiip/internal/iprange"
	"github.com/multiip/multiip/internal/recent"
	"github.com/multiip/multiip/ipam"
	"github.com/multiip/multiip/meter"
	"github.com/multiip/multiip/natgw/portblock"
)

// Mediation says how to take the records of one exporter or file.
type Mediation struct {
	// SamplingRate, unless it is 0, counts over the rate that records state.
	SamplingRate uint32
	// ClockOffset is how far the exporter's clock is ahead.
	ClockOffset time.Duration
	// Direction, if set, is "ingress" or "egress": the only records that count.
	Direction string
	// OutIsReverse takes NetFlow v9's OUT_BYTES and OUT_PKTS for the reverse direction.
	OutIsReverse bool
}

// Limits of a record that can be true.
const (
	// maxCount keeps the sum of a reading within what the ledger takes.
	maxCount = 1 << 46
	// maxAhead is how far a record may be dated after its arrival.
	maxAhead = time.Minute
	// recentRecords is how far back a second witness of a flow is recognised.
	recentRecords = 1 << 15
)

// scope tells users' addresses from the rest of the world.
type scope struct{ pools, shared []iprange.Range }

func newScope(pools []ipam.Pool, layouts []portblock.Layout) scope {
	var s scope
	for _, pool := range pools {
		s.pools = append(s.pools, iprange.Of(pool.Prefix))
	}
	for _, layout := range layouts {
		s.shared = append(s.shared, layout.Public...)
	}
	return scope{iprange.Merge(s.pools), iprange.Merge(s.shared)}
}

// side is what an end of a flow is to the site. Users' own addresses rank highest.
type side int

const (
	foreign side = iota
	shared
	pooled
)

func (s scope) side(addr netip.Addr) side {
	if _, in := iprange.Search(s.pools, addr); in {
		return pooled
	}
	if _, in := iprange.Search(s.shared, addr); in {
		return shared
	}
	return foreign
}

// Tally counts records by what became of them.
type Tally struct {
	// Counted are those of users' addresses. Foreign ones have none, have one at
	// both ends, carry nothing, or were dropped by the device.
	Counted, Foreign, Duplicates, Invalid int64
}

// mediator turns the records of one meter into samples.
type mediator struct {
	Mediation
	Tally
	sort      func(remote netip.AddrPort, protocol, dscp uint8) string
	maxAge    time.Duration
	totals    totals
	witnesses recent.Map[uint64]
}

func newMediator(m Mediation, classes meter.RuleSet, maxAge time.Duration) *mediator {
	return &mediator{
		Mediation: m, sort: classes.Sorter(), maxAge: maxAge,
		totals: totals{Flows: recent.Map[total]{Limit: recentTotals}}, witnesses: recent.Map[uint64]{Limit: recentRecords},
	}
}

// usage is a sample with room for its parts, so that making one allocates nothing.
type usage struct {
	meter.Counts
	address netip.Addr
	class   string
	flow    meter.Flow
	port    meter.Port
	shared  bool
}

func (u usage) sample() meter.Sample {
	flow := u.flow
	if u.shared {
		flow.Port = new(u.port)
	}
	return meter.Sample{Address: u.address, Class: u.class, Counts: u.Counts, Flow: &flow}
}

// mediate returns what a record, which it may change, adds to a user's address.
func (m *mediator) mediate(r *flowwire.Record, s scope, now time.Time) (u usage, counts bool) {
	if m.OutIsReverse && r.Reverse == (flowwire.Count{}) {
		r.Reverse = r.Out
	}
	if r.Inner.IsValid() && s.side(r.Inner) == pooled {
		r.Dst = r.Inner
	}
	src, dst := s.side(r.Src), s.side(r.Dst)
	switch {
	case src == dst || src != foreign && dst != foreign || r.Dropped || r.Forward.Bytes == 0 && r.Reverse.Bytes == 0,
		m.Direction != "" && r.Egress() != (m.Direction == "egress"):
		m.Foreign++
		return u, false
	case m.seenByAnother(r) || r.Totals && !m.totals.difference(r):
		m.Duplicates++
		return u, false
	}
	out, in, rate := r.Forward, r.Reverse, cmp.Or(float64(m.SamplingRate), r.Rate)
	if float64(max(out.Bytes, in.Bytes, out.Packets, in.Packets))*rate > maxCount {
		m.Invalid++
		return u, false
	}
	own, remote := netip.AddrPortFrom(r.Src, r.SrcPort), netip.AddrPortFrom(r.Dst, r.DstPort)
	if dst != foreign {
		own, remote, out, in = remote, own, in, out
	}
	scale := func(n uint64) int64 { return int64(math.Round(float64(n) * rate)) }
	u.Counts = meter.Counts{BytesOut: scale(out.Bytes), BytesIn: scale(in.Bytes), PacketsOut: scale(out.Packets), PacketsIn: scale(in.Packets)}
	u.address, u.class = own.Addr(), m.sort(remote, r.Protocol, r.TOS>>2)
	u.shared, u.port = max(src, dst) == shared, meter.Port{Protocol: r.Protocol, Number: own.Port(), Remote: remote}
	u.flow = m.date(r, now)
	u.flow.Estimated = rate > 1 || r.Scaled
	m.Counted++
	return u, true
}

func (m *mediator) date(r *flowwire.Record, now time.Time) meter.Flow {
	from, to := r.Start.Add(-m.ClockOffset), r.End.Add(r.Blur-m.ClockOffset)
	if to.Sub(now) > maxAhead+r.Blur || now.Sub(from) > m.maxAge || from.Unix() <= 0 {
		return meter.Flow{From: now, To: now, Misdated: true}
	}
	return meter.Flow{From: from, To: to}
}

// seenByAnother reports whether another exporter, or the other side of this one, has told of the very same flow.
func (m *mediator) seenByAnother(r *flowwire.Record) bool {
	if r.Witness == 0 {
		return false
	}
	key := r.Hash(uint64(r.Start.UnixMilli()), uint64(r.End.UnixMilli()), r.Forward.Bytes, r.Forward.Packets)
	witness, seen := m.witnesses.Get(key)
	if !seen {
		m.witnesses.Put(key, r.Witness)
	}
	return seen && witness != r.Witness
}
