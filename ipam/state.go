package ipam

import (
	"encoding/json"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"github.com/multiip/multiip/internal/iprange"
	"github.com/multiip/multiip/internal/mirror"
)

// The keys, below the store's prefix. No user's text is part of one.
const (
	format = 1

	keyEpoch   = "epoch"    // a random string that changes when a backup is restored
	keyPool    = "pool/"    // + name: a Pool
	keyHost    = "host/"    // + name: a Host
	keyAddress = "address/" // + address: its latest Lease, held or ended
	keyEnded   = "ended/"   // + lease id: an ended Lease that history has yet to take
)

// state is the store in memory. It changes only through Set, so that a failed
// commit undoes the indexes along with the values.
type state struct {
	epoch  string
	pools  map[string]Pool
	hosts  map[string]Host
	latest map[netip.Addr]Lease
	ended  map[string]Lease

	// Indexes of held leases.
	byID   map[string]netip.Addr
	bySeat map[seat]netip.Addr
	inPool map[string]int
	// lastAt is the address that a seat gave up last, while nobody has taken it.
	lastAt map[seat]netip.Addr

	// Derived from pools and hosts on demand, and dropped when those change.
	order []Pool
	taken []Range
	free  map[string]*freeList

	journal journal
}

func newState(publish func(Change)) *state {
	return &state{
		pools: map[string]Pool{}, hosts: map[string]Host{},
		latest: map[netip.Addr]Lease{}, ended: map[string]Lease{},
		byID: map[string]netip.Addr{}, bySeat: map[seat]netip.Addr{}, inPool: map[string]int{},
		lastAt: map[seat]netip.Addr{}, free: map[string]*freeList{},
		journal: journal{publish: publish, before: map[netip.Addr]Lease{}},
	}
}

// Set implements mirror.View.
func (s *state) Set(key string, value []byte) error {
	kind, name, _ := strings.Cut(key, "/")
	switch kind + "/" {
	case keyAddress:
		return s.setAddress(name, value)
	case keyEnded:
		return mirror.SetEntry(s.ended, name, value)
	case keyPool:
		s.order, s.journal.pools = nil, true
		delete(s.free, name)
		return mirror.SetEntry(s.pools, name, value)
	case keyHost:
		s.taken = nil
		clear(s.free)
		return mirror.SetEntry(s.hosts, name, value)
	case keyEpoch + "/":
		if s.epoch = ""; value != nil {
			return json.Unmarshal(value, &s.epoch)
		}
	}
	return nil
}

func (s *state) setAddress(text string, value []byte) error {
	addr, err := netip.ParseAddr(text)
	if err != nil {
		return err
	}
	var lease Lease
	if value != nil {
		if err := json.Unmarshal(value, &lease); err != nil {
			return err
		}
	}
	old, known := s.latest[addr]
	s.journal.touch(addr, old)
	if known {
		s.unindex(old)
	}
	if value != nil {
		s.index(lease)
	}
	if value == nil || !lease.Held() {
		for _, list := range s.free {
			list.freed(addr)
		}
	}
	return nil
}

func (s *state) index(l Lease) {
	s.latest[l.Address] = l
	if l.Held() {
		s.byID[l.ID], s.bySeat[l.seat()] = l.Address, l.Address
		s.inPool[l.Pool]++
	} else if last, ok := s.lastAt[l.seat()]; !ok || s.latest[last].End.Before(l.End) {
		s.lastAt[l.seat()] = l.Address
	}
}

// unindex leaves alone an entry that already points elsewhere: the keys of one
// commit may arrive in any order.
func (s *state) unindex(l Lease) {
	delete(s.latest, l.Address)
	seats := s.lastAt
	if l.Held() {
		seats = s.bySeat
		delete(s.byID, l.ID)
		s.inPool[l.Pool]--
	}
	if seats[l.seat()] == l.Address {
		delete(seats, l.seat())
	}
}

// holder returns the lease that holds addr.
func (s *state) holder(addr netip.Addr) (Lease, bool) {
	lease, known := s.latest[addr]
	return lease, known && lease.Held()
}

// held returns the held leases that keep accepts, in the order of their addresses.
func (s *state) held(keep func(Lease) bool) []Lease {
	leases := []Lease{}
	for _, lease := range s.latest {
		if lease.Held() && keep(lease) {
			leases = append(leases, lease)
		}
	}
	slices.SortFunc(leases, func(a, b Lease) int { return a.Address.Compare(b.Address) })
	return leases
}

// ordered returns the pools in the order that logins try them. Callers must not change it.
func (s *state) ordered() []Pool {
	if s.order == nil {
		s.order = slices.AppendSeq([]Pool{}, maps.Values(s.pools))
		slices.SortFunc(s.order, comparePools)
	}
	return s.order
}

func (s *state) poolOf(addr netip.Addr) (Pool, bool) {
	for _, pool := range s.ordered() {
		if pool.Prefix.Contains(addr) {
			return pool, true
		}
	}
	return Pool{}, false
}

// machines returns the addresses that hosts have or route through, merged.
func (s *state) machines() []Range {
	if s.taken == nil {
		for _, host := range s.hosts {
			for _, addr := range host.Addresses {
				s.taken = append(s.taken, iprange.One(addr))
			}
		}
		s.taken = iprange.Merge(s.taken)
	}
	return s.taken
}

func (s *state) freeList(pool Pool) *freeList {
	list := s.free[pool.Name]
	if list == nil {
		list = newFreeList(pool.usable(s.machines()), s.latest)
		s.free[pool.Name] = list
	}
	return list
}
