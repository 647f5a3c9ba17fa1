package collector

import (
	"net/netip"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/multiip/multiip/internal/flowwire"
	"github.com/multiip/multiip/internal/seeded"
	"github.com/multiip/multiip/ipam"
	"github.com/multiip/multiip/mapsync"
	"github.com/multiip/multiip/meter"
)

var (
	noon      = time.Date(2026, 3, 1, 12, 0, 0, 0, time.UTC)
	own, far  = netip.MustParseAddr("10.0.0.1"), netip.MustParseAddr("203.0.113.9")
	testScope = newScope([]ipam.Pool{{Prefix: netip.MustParsePrefix("10.0.0.0/24")}}, nil)
)

func second(n int) time.Time { return noon.Add(time.Duration(n) * time.Second) }

func upload(bytes uint64, from, to int) flowwire.Record {
	return flowwire.Record{Src: own, Dst: far, Forward: flowwire.Count{Bytes: bytes, Packets: 1}, Rate: 1, Start: second(from), End: second(to)}
}

func TestMediation(t *testing.T) {
	type record = flowwire.Record
	plain := meter.Flow{From: second(-9), To: second(-5)}
	estimated := meter.Flow{From: plain.From, To: plain.To, Estimated: true}
	for name, c := range map[string]struct {
		Mediation
		change  func(*record)
		out, in int64
		flow    meter.Flow
	}{
		"outbound":       {change: func(*record) {}, out: 100, flow: plain},
		"inbound":        {change: func(r *record) { r.Src, r.Dst = far, own }, in: 100, flow: plain},
		"two-way":        {change: func(r *record) { r.Src, r.Dst, r.Reverse.Bytes = far, own, 7 }, out: 7, in: 100, flow: plain},
		"un-NATed":       {change: func(r *record) { r.Src, r.Dst, r.Inner = far, far.Next(), own }, in: 100, flow: plain},
		"sampled":        {change: func(r *record) { r.Rate = 2.5 }, out: 250, flow: estimated},
		"a stated rate":  {Mediation{SamplingRate: 3}, func(r *record) { r.Rate = 100 }, 300, 0, estimated},
		"OUT_BYTES":      {change: func(r *record) { r.Out.Bytes = 7 }, out: 100, flow: plain},
		"as the reverse": {Mediation{OutIsReverse: true}, func(r *record) { r.Out.Bytes = 7 }, 100, 7, plain},
		"a clock ahead":  {Mediation{ClockOffset: time.Hour}, func(r *record) { r.Start, r.End = second(3591), second(3595) }, 100, 0, plain},
		"the future":     {change: func(r *record) { r.End = second(3595) }, out: 100, flow: meter.Flow{From: noon, To: noon, Misdated: true}},
		"between users":  {change: func(r *record) { r.Dst = own.Next() }},
		"of others":      {change: func(r *record) { r.Src = far.Next() }},
		"dropped":        {change: func(r *record) { r.Dropped = true }},
		"at the ingress": {Mediation: Mediation{Direction: "egress"}, change: func(*record) {}},
		"beyond belief":  {change: func(r *record) { r.Forward.Bytes, r.Rate = 1<<40, 1<<30 }},
	} {
		r := upload(100, -9, -5)
		c.change(&r)
		u, counts := newMediator(c.Mediation, nil, maxLiveAge).mediate(&r, testScope, noon)
		if u.BytesOut != c.out || u.BytesIn != c.in || u.flow != c.flow || counts != (u.address == own) {
			t.Errorf("%s: got %+v", name, u)
		}
	}
}

func TestASecondWitnessOfAFlowAddsNothing(t *testing.T) {
	m := newMediator(Mediation{}, nil, maxLiveAge)
	for i, c := range []struct {
		witness uint64
		counts  bool
	}{{2, true}, {3, false}, {4, false}, {2, true}} {
		r := upload(100, -9, -5)
		r.Witness = c.witness
		if _, counts := m.mediate(&r, testScope, noon); counts != c.counts {
			t.Errorf("record %d counts: %v", i, counts)
		}
	}
}

func TestTotalsInAnyOrderSumToTheLast(t *testing.T) {
	seeded.Check(t, func(t *rapid.T) {
		var records []flowwire.Record
		var want, got int64
		for flow := range rapid.IntRange(1, 3).Draw(t, "flows") {
			var sum uint64
			for i, more := range rapid.SliceOfN(rapid.Uint64Range(0, 1e6), 1, 6).Draw(t, "deltas") {
				sum += more
				r := upload(sum, -100, i-50)
				r.Totals, r.Flow = true, uint64(flow)
				records = append(records, r, r)
			}
			want += int64(sum)
		}
		m := newMediator(Mediation{}, nil, maxLiveAge)
		for _, r := range rapid.Permutation(records).Draw(t, "order") {
			u, _ := m.mediate(&r, testScope, noon)
			got += u.BytesOut
		}
		if got != want {
			t.Fatalf("counted %d of %d", got, want)
		}
	})
}

func TestAPileNeverJoinsTheFlowsOfTwoHolders(t *testing.T) {
	seeded.Check(t, func(t *rapid.T) {
		handover := noon.Add(time.Duration(rapid.IntRange(0, 900_000).Draw(t, "handover")) * time.Millisecond)
		var leases mapsync.Replica
		leases.Apply(mapsync.Update{Leases: []ipam.Lease{{ID: "new", Address: own, Start: handover}}})
		// A flow is before the handover, across it, or after it.
		place := func(f meter.Flow) [2]bool { return [2]bool{f.From.Before(handover), f.To.Before(handover)} }
		var p pile
		sums := map[[2]bool]int64{}
		for range 30 {
			from := handover.Add(time.Duration(rapid.IntRange(-2000, 2000).Draw(t, "from")) * time.Millisecond)
			u := usage{Counts: meter.Counts{BytesOut: 1}, address: own}
			u.flow = meter.Flow{From: from, To: from.Add(time.Duration(rapid.IntRange(0, 1500).Draw(t, "length")) * time.Millisecond)}
			p.add(u, &survey{leases: &leases})
			sums[place(u.flow)]++
		}
		for _, sample := range p.samples {
			sums[place(*sample.Flow)] -= sample.BytesOut
		}
		for where, left := range sums {
			if left != 0 {
				t.Fatalf("%d bytes have moved from %v", left, where)
			}
		}
	})
}
