package collector

import (
	"net/netip"
	"time"

	"github.com/multiip/multiip/mapsync"
	"github.com/multiip/multiip/meter"
	"github.com/multiip/multiip/natgw/portblock"
)

const (
	// bucket is the ledger's, in seconds.
	bucket = 300
	// A reading is taken early at fullSamples, or at fullCount bytes or packets.
	// At twice either, flows are dropped.
	fullSamples = 50_000
	fullCount   = 1 << 51
)

// pile is one meter's samples since the last reading. The controller says whose
// each is. The collector only adds up flows that it knows to have one holder.
type pile struct {
	samples []meter.Sample
	places  map[pileKey]int
	count   int64
}

type pileKey struct {
	address             [16]byte
	since, first, last  int64
	class               string
	estimated, misdated bool
}

// survey is what the collector knows of the site at some instant.
type survey struct {
	scope
	// leases is nil while the map may be out of date.
	leases *mapsync.Replica
	// layouts were all there are at the time asked.
	layouts []portblock.Layout
	asked   time.Time
}

func (p *pile) add(u usage, s *survey) {
	if u.shared && u.flow.To.Before(s.asked) {
		layouts := portblock.During(s.layouts, u.address, u.flow.From, u.flow.To)
		if private, found := portblock.OwnerIn(layouts, netip.AddrPortFrom(u.address, u.port.Number)); found {
			u.address, u.shared = private, false
		}
	}
	p.count += max(u.BytesOut, u.BytesIn, u.PacketsOut, u.PacketsIn)
	if u.shared && !u.flow.Misdated {
		p.samples = append(p.samples, u.sample())
		return
	}
	key := keyOf(&u, s.leases)
	i, found := p.places[key]
	if !found {
		if p.places == nil {
			p.places = map[pileKey]int{}
		}
		p.places[key], p.samples = len(p.samples), append(p.samples, u.sample())
		return
	}
	sum := &p.samples[i]
	sum.Counts = sum.Plus(u.Counts)
	if u.flow.From.Before(sum.Flow.From) {
		sum.Flow.From = u.flow.From
	}
	if u.flow.To.After(sum.Flow.To) {
		sum.Flow.To = u.flow.To
	}
}

// keyOf joins the flows of a lease by the ledger's buckets, and other flows by the second.
func keyOf(u *usage, leases *mapsync.Replica) pileKey {
	key := pileKey{u.address.As16(), 0, u.flow.From.Unix(), u.flow.To.Unix(), u.class, u.flow.Estimated, u.flow.Misdated}
	if leases == nil {
		return key
	}
	switch lease, held := leases.Holder(u.address); {
	case held && !lease.Start.After(u.flow.From):
		key.since, key.first, key.last = lease.Start.UnixMicro(), key.first/bucket, key.last/bucket
	case held && !lease.Start.After(u.flow.To):
		key.since = -1
	}
	return key
}
