package export

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/multiip/multiip/ipam"
	"github.com/multiip/multiip/meter"
	"github.com/multiip/multiip/natgw/portblock"
)

const (
	// stoppedTime is how long a lease is remembered after its Stop, so that news of it starts nothing.
	stoppedTime = time.Hour
	// strayTime is how long the map and the journal may disagree about a lease.
	strayTime = time.Minute
)

// The kinds of event. The first three are RADIUS's Acct-Status-Type.
const (
	started, stopped, updated = 1, 2, 3
	blockGiven, blockTaken    = 4, 5
)

// event is news of a lease.
type event struct {
	Kind   uint32       `json:"kind"`
	Time   time.Time    `json:"time"`
	Lease  ipam.Lease   `json:"lease"`
	Counts meter.Counts `json:"counts,omitzero"`
	block  portblock.Block
}

// session is a lease that has been announced, or whose usage has come before it.
type session struct {
	Lease  ipam.Lease        `json:"lease,omitzero"`
	Counts meter.Counts      `json:"counts,omitzero"`
	Blocks []portblock.Block `json:"blocks,omitempty"`
	Told   time.Time         `json:"told"`
	// Stray is since when the map has not had the lease, though it is not known to have ended.
	Stray time.Time `json:"stray,omitzero"`
}

// sessions turns leases and usage into events: for each lease one start,
// updates, and one stop, which comes before the start of its address's next lease.
type sessions struct {
	Open    map[string]*session  `json:"open"`
	Stopped map[string]time.Time `json:"stopped"`

	at      map[netip.Addr]*session
	layouts []portblock.Layout
	events  []event
}

func (ss *sessions) index() {
	if ss.Open == nil {
		ss.Open, ss.Stopped = map[string]*session{}, map[string]time.Time{}
	}
	ss.at = map[netip.Addr]*session{}
	for _, s := range ss.Open {
		if s.Lease.ID != "" {
			ss.at[s.Lease.Address] = s
		}
	}
}

// session returns a lease's session, or nil if that is over.
func (ss *sessions) session(id string, now time.Time) *session {
	if _, over := ss.Stopped[id]; over || id == "" {
		return nil
	}
	if ss.Open[id] == nil {
		ss.Open[id] = &session{Told: now, Stray: now}
	}
	return ss.Open[id]
}

func (ss *sessions) take(entry Entry, now time.Time) {
	for _, usage := range entry.Usage {
		if s := ss.session(usage.Lease, now); s != nil {
			s.Counts = s.Counts.Plus(usage.Counts)
		}
	}
	for _, lease := range slices.SortedFunc(slices.Values(entry.Ended), func(a, b ipam.Lease) int { return a.Start.Compare(b.Start) }) {
		ss.see(lease, now)
	}
}

// list takes the leases that are held.
func (ss *sessions) list(held []ipam.Lease, now time.Time) {
	for _, s := range ss.Open {
		s.Stray = cmp.Or(s.Stray, now)
	}
	for _, lease := range held {
		ss.see(lease, now)
	}
}

func (ss *sessions) see(lease ipam.Lease, now time.Time) {
	s := ss.session(lease.ID, now)
	if s == nil {
		return
	}
	if s.Stray = (time.Time{}); s.Lease.ID != "" {
		s.Lease.End = cmp.Or(s.Lease.End, lease.End)
		return
	}
	s.Lease, s.Told = lease, now
	other := ss.at[lease.Address]
	if other != nil && other.Lease.Start.After(lease.Start) {
		// The news comes late. A listener who goes by address must end up with the present holder.
		defer ss.tell(started, other, other.Lease.Start)
		defer ss.stop(s, other.Lease.Start, now)
	} else {
		if other != nil {
			ss.stop(other, lease.Start, now)
		}
		ss.at[lease.Address] = s
	}
	ss.tell(started, s, lease.Start)
	ss.give(s, ss.blocksOf(lease.Address), lease.Start)
}

// stop ends a session at its lease's end, or else at latest.
func (ss *sessions) stop(s *session, latest, now time.Time) {
	s.Lease.End = cmp.Or(s.Lease.End, latest)
	ss.give(s, nil, s.Lease.End)
	ss.tell(stopped, s, s.Lease.End)
	delete(ss.Open, s.Lease.ID)
	if ss.Stopped[s.Lease.ID] = now; ss.at[s.Lease.Address] == s {
		delete(ss.at, s.Lease.Address)
	}
}

func (ss *sessions) tick(now time.Time, interim, stopDelay time.Duration) {
	for id, s := range ss.Open {
		switch stray := !s.Stray.IsZero() && now.Sub(s.Stray) > strayTime; {
		case s.Lease.ID == "":
			if stray {
				delete(ss.Open, id)
			}
		case !s.Lease.Held():
			if now.Sub(s.Lease.End) >= stopDelay {
				ss.stop(s, now, now)
			}
		case stray:
			ss.stop(s, s.Stray, now)
		case now.Sub(s.Told) >= interim:
			s.Told = now
			ss.tell(updated, s, now)
		}
	}
	maps.DeleteFunc(ss.Stopped, func(_ string, at time.Time) bool { return now.Sub(at) > stoppedTime })
}

func (ss *sessions) tell(kind uint32, s *session, at time.Time) {
	ss.events = append(ss.events, event{Kind: kind, Time: at, Lease: s.Lease, Counts: s.Counts})
}

// lay takes the gateways' present layouts.
func (ss *sessions) lay(layouts []portblock.Layout) {
	layouts = slices.DeleteFunc(slices.Clone(layouts), portblock.Layout.OfAgent)
	if slices.EqualFunc(layouts, ss.layouts, portblock.Layout.Same) {
		return
	}
	ss.layouts = layouts
	var since time.Time
	for _, layout := range layouts {
		since = slices.MaxFunc([]time.Time{since, layout.Since}, time.Time.Compare)
	}
	for _, s := range ss.at {
		if s.Lease.Held() {
			ss.give(s, ss.blocksOf(s.Lease.Address), since)
		}
	}
}

func (ss *sessions) blocksOf(addr netip.Addr) (blocks []portblock.Block) {
	for _, layout := range ss.layouts {
		if block, has := layout.BlockOf(addr); has {
			blocks = append(blocks, block)
		}
	}
	return blocks
}

func (ss *sessions) give(s *session, blocks []portblock.Block, at time.Time) {
	tell := func(kind uint32, some, but []portblock.Block) {
		for _, block := range some {
			if !slices.Contains(but, block) {
				ss.events = append(ss.events, event{Kind: kind, Time: at, Lease: s.Lease, block: block})
			}
		}
	}
	tell(blockTaken, s.Blocks, blocks)
	tell(blockGiven, blocks, s.Blocks)
	s.Blocks = blocks
}
