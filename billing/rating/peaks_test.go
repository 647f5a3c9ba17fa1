package rating

import (
	"math/rand/v2"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/multiip/multiip/internal/seeded"
	"github.com/multiip/multiip/meter/ledger"
)

func TestPeaksAgreeWithSortingEveryBucket(t *testing.T) {
	seeded.Check(t, func(t *rapid.T) {
		hours, rank := rapid.IntRange(1, 100).Draw(t, "hours"), rapid.IntRange(1, 1000).Draw(t, "rank")
		spread := rapid.SampledFrom([]int64{2, 50, 1 << 50}).Draw(t, "spread")
		random := rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0))
		all := make([]int64, hours*ledger.Buckets)
		p := newPeaks(len(all), rank)
		for hour := range slices.Chunk(all, ledger.Buckets) {
			// A clone that goes on must leave the original alone.
			apart := p.clone()
			apart.hour[0] = 1 << 60
			apart.endHour()
			apart.merge()

			for i := range hour {
				hour[i] = random.Int64N(spread)
			}
			copy(p.hour[:], hour)
			p.endHour()
			sorted := slices.Sorted(slices.Values(all))
			nearest := 1
			for nearest*1000 < len(all)*rank {
				nearest++
			}
			if got, want := p.value(), sorted[nearest-1]; got != want {
				t.Fatalf("the percentile is %d, want %d", got, want)
			}
		}
	})
}
