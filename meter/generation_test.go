package meter

import (
	"net/netip"
	"testing"
)

func TestAdvanceNeverGainsMoreThanHasFlowed(t *testing.T) {
	addr := netip.MustParseAddr("10.0.0.1")
	for name, c := range map[string]struct {
		before, now       tally
		sealed, backwards bool
		bytes             int64
	}{
		"new":                     {nil, tally{addr: {1, 100}}, true, false, 100},
		"grown":                   {tally{addr: {1, 100}}, tally{addr: {3, 350}}, true, false, 250},
		"rolled over":             {tally{addr: {1, 1<<64 - 40}}, tally{addr: {2, 60}}, true, false, 100},
		"left out of the dump":    {tally{addr: {1, 100}}, tally{}, true, false, 0},
		"flushed":                 {tally{addr: {5, 500}}, tally{addr: {1, 100}}, false, true, 100},
		"the seal left out":       {tally{addr: {5, 500}}, tally{addr: {6, 600}}, false, false, 100},
		"loaded from an old save": {tally{addr: {5, 500}}, tally{addr: {2, 200}}, true, true, 0},
	} {
		var gained int64
		backwards := advance(c.before, c.now, c.sealed, func(_ netip.Addr, _, bytes int64) { gained += bytes })
		if gained != c.bytes || backwards != c.backwards || len(c.now) != 1 {
			t.Errorf("%s: gained %d, backwards %v, and keeps %v", name, gained, backwards, c.now)
		}
	}
}
