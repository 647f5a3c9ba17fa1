package ipam

import (
	"container/heap"
	"crypto/rand"
	"math/big"
	"net/netip"
	"time"

	"github.com/multiip/multiip/internal/iprange"
)

// vastBits marks a range as one that can never fill. Such a range is drawn from
// at random, and its rested addresses are forgotten, so that it costs nothing
// but its leases.
const vastBits = 32

// freeList chooses a pool's next address. It only chooses: reserving is the
// commit's job, and the list learns of it from the map that it shares with the state.
type freeList struct {
	usable []Range
	latest map[netip.Addr]Lease
	vast   *Range

	// Every usable address below fresh has been leased. It is invalid once all have.
	fresh netip.Addr
	// rested has every usable address whose lease has ended, and stale entries.
	rested restHeap
}

func newFreeList(usable []Range, latest map[netip.Addr]Lease) *freeList {
	f := &freeList{usable: usable, latest: latest}
	for i, r := range usable {
		if r.Len().BitLen() > vastBits {
			f.vast = &usable[i]
			return f
		}
	}
	if len(usable) > 0 {
		f.fresh = usable[0].First
	}
	f.rebuild()
	return f
}

func (f *freeList) rebuild() {
	f.rested = f.rested[:0]
	for addr, lease := range f.latest {
		if !lease.Held() && f.has(addr) {
			f.rested = append(f.rested, rest{addr, lease.End})
		}
	}
	heap.Init(&f.rested)
}

func (f *freeList) has(addr netip.Addr) bool {
	_, found := iprange.Search(f.usable, addr)
	return found
}

// freed says that addr's lease has ended, or has been forgotten.
func (f *freeList) freed(addr netip.Addr) {
	lease, known := f.latest[addr]
	switch {
	case f.vast != nil || !f.has(addr):
	case !known && (!f.fresh.IsValid() || addr.Less(f.fresh)):
		f.fresh = addr
	case known && len(f.rested) > 2*len(f.latest)+64:
		f.rebuild()
	case known:
		heap.Push(&f.rested, rest{addr, lease.End})
	}
}

// next returns the address that has rested longest, and since when. One that
// was never leased has rested since the zero time.
func (f *freeList) next() (rest, bool) {
	if f.vast != nil {
		return rest{addr: f.random()}, true
	}
	for f.fresh.IsValid() {
		if _, known := f.latest[f.fresh]; !known {
			return rest{addr: f.fresh}, true
		}
		f.fresh = f.after(f.fresh)
	}
	for len(f.rested) > 0 {
		if top := f.rested[0]; f.latest[top.addr].End.Equal(top.since) {
			return top, true
		}
		heap.Pop(&f.rested)
	}
	return rest{}, false
}

func (f *freeList) after(addr netip.Addr) netip.Addr {
	i, _ := iprange.Search(f.usable, addr)
	switch {
	case addr != f.usable[i].Last:
		return addr.Next()
	case i+1 < len(f.usable):
		return f.usable[i+1].First
	}
	return netip.Addr{}
}

func (f *freeList) random() netip.Addr {
	for {
		offset, _ := rand.Int(rand.Reader, f.vast.Len()) // the system's source does not fail
		addr := f.vast.At(offset)
		if _, known := f.latest[addr]; !known {
			return addr
		}
	}
}

func (f *freeList) size() *big.Int {
	total := new(big.Int)
	for _, r := range f.usable {
		total.Add(total, r.Len())
	}
	return total
}

type rest struct {
	addr  netip.Addr
	since time.Time
}

type restHeap []rest

func (h restHeap) Len() int           { return len(h) }
func (h restHeap) Less(i, j int) bool { return h[i].since.Before(h[j].since) }
func (h restHeap) Swap(i, j int)      { h[i], h[j] = h[j], h[i] }
func (h *restHeap) Push(x any)        { *h = append(*h, x.(rest)) }

func (h *restHeap) Pop() any {
	last := (*h)[len(*h)-1]
	*h = (*h)[:len(*h)-1]
	return last
}
