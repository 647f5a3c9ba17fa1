package ipam

import (
	"net/netip"
	"slices"
)

// Change is what one or more commits did to the pools and leases. The first
// Change after a start has everything.
type Change struct {
	// Epoch and Revision name the state after the change. Within an epoch,
	// revisions rise.
	Epoch    string
	Revision int64
	// Pools is every pool, or nil if none changed.
	Pools []Pool
	// Leases began, changed or ended. An address's ended lease comes before its next.
	Leases []Lease
}

// journal collects what has changed since the state last settled.
type journal struct {
	publish func(Change)
	before  map[netip.Addr]Lease
	pools   bool
}

func (j *journal) touch(addr netip.Addr, old Lease) {
	if _, seen := j.before[addr]; !seen {
		j.before[addr] = old
	}
}

// Settled implements mirror.View.
func (s *state) Settled(revision int64) {
	change := Change{Epoch: s.epoch, Revision: revision}
	if s.journal.pools {
		change.Pools = s.ordered()
	}
	var held []Lease
	for addr, old := range s.journal.before {
		now, isHeld := s.holder(addr)
		if old.ID != "" && old.Held() && (!isHeld || now.ID != old.ID) {
			change.Leases = append(change.Leases, s.endOf(old))
		}
		if isHeld && now != old {
			held = append(held, now)
		}
	}
	slices.SortFunc(held, func(a, b Lease) int { return a.Start.Compare(b.Start) })
	change.Leases = append(change.Leases, held...)
	// A new map, because walking one costs as much as the largest size it has had.
	s.journal.before, s.journal.pools = map[netip.Addr]Lease{}, false
	s.journal.publish(change)
}

// endOf returns a lease that is held no more, with its end as far as it is still known.
func (s *state) endOf(old Lease) Lease {
	if ended, ok := s.ended[old.ID]; ok {
		return ended
	}
	next, known := s.latest[old.Address]
	switch {
	case next.ID == old.ID:
		return next
	case known:
		old.End = next.Start
	default:
		old.End = old.Start
	}
	return old
}
