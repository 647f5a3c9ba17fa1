package accounts

import (
	"fmt"
	"testing"
)

func TestSubUIDs(t *testing.T) {
	s := parseSubUIDs("# comment\nann:100000:65536\r\n1001:300000:10\nann:165536:4\nbob:400000:100\ncat:400099:5\ndan:0:2000\neve:4294967290:10\nbad:x:1\n", 1000)
	if got := fmt.Sprint(s.Of(User{"ann", 1001}), s.Of(User{"bob", 1002}), s.Disputed); got != "[100000-165539 300000-300009] [] [0-1999 400000-400099 400099-400103]" {
		t.Fatal(got)
	}
}

func TestMinUID(t *testing.T) {
	for text, want := range map[string]uint32{"": 1000, "#UID_MIN 5\nSYS_UID_MIN 100\n UID_MIN\t\t500\n": 500, "UID_MIN 0": 1000} {
		if got := parseMinUID(text); got != want {
			t.Errorf("%q gives %d", text, got)
		}
	}
}

func FuzzSubUIDsNeverOverlapOrReachRoot(f *testing.F) {
	f.Add("a:1000:10\nb:1005:1\nc:1009:5\nd:2000:1")
	f.Fuzz(func(t *testing.T, text string) {
		least := uint64(parseMinUID(text))
		for _, uids := range parseSubUIDs(text, uint32(least)).spans {
			if uint64(uids.First) < least || least == 0 || uids.Last < uids.First {
				t.Fatalf("%q gives %v", text, uids)
			}
			least = uint64(uids.Last) + 1
		}
	})
}
