package flowlog

import (
	"net/netip"
	"time"

	"github.com/multiip/multiip/internal/conns"
	"github.com/multiip/multiip/meter"
)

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

// tracker turns events and dumps into flows.
type tracker struct {
	*outbox
	open  map[connKey]*tracked
	sweep int
	// overflowed says that a connection was passed over for lack of room.
	overflowed bool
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
		flow.Start = since
		f = t.track(flow)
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
