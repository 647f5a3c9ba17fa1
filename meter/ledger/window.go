package ledger

import (
	"iter"
	"math/bits"
	"time"

	"github.com/multiip/multiip/meter"
)

// clockSlack is how far the two datings of a reading may differ, by delay on
// the way, before a clock is taken to have stepped.
const clockSlack = 2 * time.Second

// window is the time from from to to.
type window struct{ from, to time.Time }

// with returns the least window that has both.
func (w window) with(other window) window {
	if other.from.Before(w.from) {
		w.from = other.from
	}
	if other.to.After(w.to) {
		w.to = other.to
	}
	return w
}

// date returns when a reading's traffic flowed, and the wider window in which a
// user must have been the only holder to be charged for it.
//
// A reading is dated twice: forwards from the last time its meter heard the
// controller's clock, and backwards from now by its age. If the two differ, the
// controller's clock has stepped, and leases may be dated by either.
func date(r meter.Reading, now time.Time) (flowed, doubt window) {
	flowed = window{r.From, r.To}
	shift := now.Add(-r.Age).Sub(r.To)
	if r.Age == 0 || shift.Abs() <= clockSlack {
		return flowed, flowed
	}
	shifted := window{r.From.Add(shift), r.To.Add(shift)}
	if shift < 0 {
		return shifted, window{shifted.from, flowed.to}
	}
	return flowed, window{flowed.from, shifted.to}
}

// maxSpread bounds the rows that one sample becomes.
const maxSpread = 300

// spread yields the buckets of a sample by their start. A window longer than a
// bucket, as after a gateway was down, is shared out by time, exactly.
func spread(counts meter.Counts, w window) iter.Seq2[int64, meter.Counts] {
	from, to := w.from.Unix(), w.to.Unix()
	return func(yield func(int64, meter.Counts) bool) {
		if to-from <= bucketSpan {
			yield(floor((from+to)/2, bucketSpan), counts)
			return
		}
		step := ceil((to-from)/maxSpread+1, bucketSpan)
		var given meter.Counts
		for start := floor(from, bucketSpan); start < to; start += step {
			due := share(counts, min(start+step, to)-from, to-from)
			part := due.Minus(given)
			if given = due; part != (meter.Counts{}) && !yield(start, part) {
				return
			}
		}
	}
}

// share returns part/whole of counts, rounded down.
func share(c meter.Counts, part, whole int64) meter.Counts {
	of := func(n int64) int64 {
		hi, lo := bits.Mul64(uint64(n), uint64(part))
		quotient, _ := bits.Div64(hi, lo, uint64(whole))
		return int64(quotient)
	}
	return meter.Counts{BytesOut: of(c.BytesOut), BytesIn: of(c.BytesIn), PacketsOut: of(c.PacketsOut), PacketsIn: of(c.PacketsIn)}
}

func floor(t, span int64) int64 { return t - t%span }
func ceil(t, span int64) int64  { return floor(t+span-1, span) }
