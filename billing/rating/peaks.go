package rating

import (
	"slices"

	"github.com/multiip/multiip/meter/ledger"
)

// peakBatch is how many buckets are merged at once. Thousands of accounts' peaks do not
// fit in the processor's cache, so a heap, which jumps about for each bucket, is slower.
const peakBatch = 64

// peaks finds a percentile from the buckets above it alone.
type peaks struct {
	// top has the keep largest buckets that are merged, the largest first. Once it is full, floor is its last.
	top   []int64
	keep  int
	floor int64
	// fresh has buckets above the floor that are yet to be merged.
	fresh []int64
	// hour sums the series of the hour that is being read.
	hour    [ledger.Buckets]int64
	touched bool
}

// newPeaks is for the nearest rank: the least bucket that rank thousandths of all do not exceed.
func newPeaks(buckets, rank int) *peaks {
	return &peaks{keep: buckets - (buckets*rank+999)/1000 + 1}
}

// clone is for use between hours.
func (p *peaks) clone() *peaks {
	return &peaks{top: slices.Clone(p.top), keep: p.keep, floor: p.floor, fresh: slices.Clone(p.fresh)}
}

// value counts the buckets that were never added as 0.
func (p *peaks) value() int64 {
	merged := p.clone()
	merged.merge()
	return merged.floor
}

func (p *peaks) endHour() {
	for _, n := range &p.hour {
		if n > p.floor {
			if p.fresh = append(p.fresh, n); len(p.fresh) == peakBatch {
				p.merge()
			}
		}
	}
	p.hour, p.touched = [ledger.Buckets]int64{}, false
}

// merge fills top from its end, the least bucket first.
func (p *peaks) merge() {
	slices.Sort(p.fresh)
	from, top := len(p.top)-1, slices.Grow(p.top, len(p.fresh))[:len(p.top)+len(p.fresh)]
	to := len(top) - 1
	for _, n := range p.fresh {
		for ; from >= 0 && top[from] < n; from, to = from-1, to-1 {
			top[to] = top[from]
		}
		top[to], to = n, to-1
	}
	if p.top, p.fresh = top, p.fresh[:0]; len(top) >= p.keep {
		p.top, p.floor = top[:p.keep], top[p.keep-1]
	}
}
