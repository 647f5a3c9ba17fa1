package collector

import (
	"maps"
	"time"

	"github.com/multiip/multiip/internal/flowwire"
	"github.com/multiip/multiip/internal/recent"
)

// recentTotals is the least number of flows whose totals a meter remembers.
const recentTotals = 1 << 16

// totals turns counts since a flow began into counts since its last record.
type totals struct {
	Flows recent.Map[total] `json:"flows"`
	// Horizon is when the latest forgotten flow was last told of, in milliseconds since 1970.
	Horizon int64 `json:"horizon,omitempty"`
}

// total is the bytes and packets forward, those in reverse, and when they had flowed.
type total struct {
	Counts [4]uint64 `json:"n"`
	End    int64     `json:"t"`
}

func (t totals) clone() totals {
	t.Flows.New, t.Flows.Old = maps.Clone(t.Flows.New), maps.Clone(t.Flows.Old)
	return t
}

// difference leaves in a record what is new in it, and reports whether anything is.
func (t *totals) difference(r *flowwire.Record) bool {
	counts := [4]*uint64{&r.Forward.Bytes, &r.Forward.Packets, &r.Reverse.Bytes, &r.Reverse.Packets}
	key, now := r.Hash(r.Flow), total{End: r.End.UnixMilli()}
	before, known := t.Flows.Get(key)
	grown := true
	for i, n := range counts {
		now.Counts[i], grown = *n, grown && *n >= before.Counts[i]
	}
	switch start := r.Start.UnixMilli(); {
	case known && !grown && now.End <= before.End: // a later record has come first
		return false
	case known && !grown: // the count has started again
		before.Counts = [4]uint64{}
	case !known && start < t.Horizon: // it may have been counted up to then
		counted := min(1, float64(t.Horizon-start)/float64(max(1, now.End-start)))
		for i, n := range now.Counts {
			before.Counts[i] = min(n, uint64(float64(n)*counted))
		}
		before.End, r.Scaled = t.Horizon, true
	}
	if r.Ended {
		t.Flows.Delete(key)
	} else {
		for _, forgotten := range t.Flows.Put(key, now) {
			t.Horizon = max(t.Horizon, forgotten.End)
		}
	}
	for i, n := range counts {
		*n -= before.Counts[i]
	}
	if since := time.UnixMilli(min(before.End, now.End)); since.After(r.Start) {
		r.Start = since
	}
	return now.Counts != before.Counts
}
