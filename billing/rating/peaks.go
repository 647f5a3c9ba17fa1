package rating

import (
	"slices"

	"github.com/multiip/multiip/meter/ledger"
)

// peaks finds a percentile from the buckets above it alone.
type peaks struct {
	// heap has the keep largest buckets so far, the least of them first.
	heap []int64
	keep int
	// hour sums the series of the hour that is being read.
	hour    [ledger.Buckets]int64
	touched bool
}

// newPeaks is for the nearest rank: the least bucket that rank thousandths of all do not exceed.
func newPeaks(buckets, rank int) *peaks {
	return &peaks{keep: buckets - (buckets*rank+999)/1000 + 1}
}

// value counts the buckets that were never added as 0.
func (p *peaks) value() int64 {
	if len(p.heap) < p.keep {
		return 0
	}
	return p.heap[0]
}

func (p *peaks) endHour() {
	for _, n := range &p.hour {
		switch {
		case n <= p.value():
		case len(p.heap) < p.keep:
			if p.heap = append(p.heap, n); len(p.heap) == p.keep {
				slices.Sort(p.heap)
			}
		default:
			p.replaceLeast(n)
		}
	}
	p.hour, p.touched = [ledger.Buckets]int64{}, false
}

func (p *peaks) replaceLeast(n int64) {
	heap, i := p.heap, 0
	for child := 1; child < len(heap); child = 2*i + 1 {
		if child+1 < len(heap) && heap[child+1] < heap[child] {
			child++
		}
		if heap[child] >= n {
			break
		}
		heap[i], i = heap[child], child
	}
	heap[i] = n
}
