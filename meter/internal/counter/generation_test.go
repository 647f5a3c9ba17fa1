package counter

import (
	"encoding/json"
	"testing"
)

func TestAdvanceNeverGainsMoreThanHasFlowed(t *testing.T) {
	const addr Key = "\x0a\x00\x00\x01"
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
		backwards := advance(c.before, c.now, c.sealed, func(_ Key, _, bytes int64) { gained += bytes })
		if gained != c.bytes || backwards != c.backwards || len(c.now) != 1 {
			t.Errorf("%s: gained %d, backwards %v, and keeps %v", name, gained, backwards, c.now)
		}
	}
}

func TestKeysAreStoredAsAddressesOrInHex(t *testing.T) {
	const stored = `{"10.0.0.1":[1,2],"::ffff:10.0.0.1":[3,4],"ff00":[5,6]}`
	var read tally
	if err := json.Unmarshal([]byte(stored), &read); err != nil || read["\x0a\x00\x00\x01"][1] != 2 || read["\xff\x00"][1] != 6 {
		t.Fatalf("got %v with the error %v", read, err)
	}
	if again, _ := json.Marshal(read); string(again) != stored {
		t.Fatalf("it is written as %s", again)
	}
}
