package flowlog

import (
	"crypto/rand"
	"net/netip"
	"strconv"
	"time"

	"github.com/multiip/multiip/internal/conns"
	"github.com/multiip/multiip/meter"
)

// maxOpen bounds the flows that are followed at once, and with it memory.
const maxOpen = 1 << 18

// Scope says which connections to record, and how much of them.
type Scope struct {
	Pools []netip.Prefix
	// Detail records every connection that leaves the pools, with its counts.
	Detail bool
	// Logged, if set, says whether a translation needs a record of its own.
	Logged func(private netip.Addr, public netip.AddrPort) bool
	// Destinations keeps the remote end of logged translations.
	Destinations bool
}

func (s Scope) inPool(addr netip.Addr) bool {
	for _, pool := range s.Pools {
		if pool.Contains(addr) {
			return true
		}
	}
	return false
}

// flowOf returns a connection as its pool's end sees it, if it is to be recorded.
func (s Scope) flowOf(c conns.Conn) (Flow, bool) {
	own, other := c.Original, c.Reply
	if !s.inPool(own.Source.Addr()) {
		own, other = other, own
	}
	local, public, remote := own.Source, other.Destination, other.Source
	if !s.inPool(local.Addr()) || s.inPool(remote.Addr()) || remote.Addr().IsLoopback() {
		return Flow{}, false
	}
	flow := Flow{Protocol: c.Protocol, Address: local.Addr(), Port: local.Port()}
	translated := public.Addr() != local.Addr()
	if translated {
		flow.Public, flow.PublicPort = public.Addr(), public.Port()
	}
	if s.Detail || s.Destinations {
		flow.Remote, flow.RemotePort = remote.Addr(), remote.Port()
	}
	if s.Detail {
		flow.Counts = meter.Counts{BytesOut: own.Bytes, BytesIn: other.Bytes, PacketsOut: own.Packets, PacketsIn: other.Packets}
	}
	return flow, s.Detail || translated && s.Logged != nil && s.Logged(local.Addr(), public)
}

// connKey tells live connections apart. Conntrack's id alone may repeat.
type connKey struct {
	id   uint32
	port uint16
}

type tracked struct {
	Flow
	// earlier is what the connection had carried before it was found.
	earlier meter.Counts
	sweep   int
	queued  bool
}

// tracker turns events and dumps into flows.
type tracker struct {
	prefix  string
	serial  int64
	open    map[connKey]*tracked
	changed []*tracked
	sweep   int
	// overflowed says that a connection was passed over for lack of room.
	overflowed bool
}

func newTracker() *tracker {
	return &tracker{prefix: strconv.FormatInt(time.Now().Unix(), 36) + rand.Text()[:8], open: map[connKey]*tracked{}}
}

// sighting is how a connection came to be seen.
type sighting int

const (
	began sighting = iota
	ended
	listed
)

// see takes in a connection, which got to its state between since and now.
func (t *tracker) see(scope Scope, c conns.Conn, how sighting, since, now time.Time) {
	flow, wanted := scope.flowOf(c)
	key := connKey{c.ID, c.Original.Source.Port()}
	f, known := t.open[key]
	switch {
	case known && how == began: // a dump has shown it first
		f.sweep = t.sweep
		return
	case !known && !wanted:
		return
	case !known && len(t.open) >= maxOpen:
		t.overflowed = true
		return
	case !known:
		t.serial++
		// Ids that rise keep the database's index compact.
		flow.ID, flow.Start = t.prefix+"-"+strconv.FormatInt(1<<52+t.serial, 32), since
		f = &tracked{Flow: flow}
		if f.Incomplete = how != began; f.Incomplete {
			f.Start, f.earlier = now, flow.Counts
		}
		t.open[key] = f
	}
	if wanted {
		f.Counts = flow.Minus(f.earlier)
	}
	f.End, f.Open, f.sweep = now, how != ended, t.sweep
	if how == ended {
		delete(t.open, key)
	}
	t.queue(f)
}

// closeUnseen ends the flows that have not been seen since the sweep counter last moved.
func (t *tracker) closeUnseen() {
	for key, f := range t.open {
		if f.sweep != t.sweep {
			f.Open, f.Incomplete = false, true
			delete(t.open, key)
			t.queue(f)
		}
	}
}

func (t *tracker) queue(f *tracked) {
	if !f.queued {
		f.queued, t.changed = true, append(t.changed, f)
	}
}

// take returns up to a batch of the flows that have changed.
func (t *tracker) take() []Flow {
	flows := make([]Flow, min(len(t.changed), maxBatch))
	for i := range flows {
		flows[i], t.changed[i].queued = t.changed[i].Flow, false
	}
	if t.changed = t.changed[len(flows):]; len(t.changed) == 0 {
		t.changed = nil
	}
	return flows
}
