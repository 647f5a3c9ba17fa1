package span

import (
	"testing"

	"pgregory.net/rapid"

	"github.com/multiip/multiip/internal/seeded"
)

func TestWithoutIsSetDifference(t *testing.T) {
	// Near both ends, where arithmetic can wrap.
	port := rapid.OneOf(rapid.Uint16Range(0, 20), rapid.Uint16Range(65_515, 65_535))
	spans := rapid.Custom(func(t *rapid.T) Ports {
		a, b := port.Draw(t, "a"), port.Draw(t, "b")
		return Ports{min(a, b), max(a, b)}
	})
	seeded.Check(t, func(t *rapid.T) {
		whole, holes := spans.Draw(t, "whole"), rapid.SliceOfN(spans, 0, 5).Draw(t, "holes")
		rest := whole.Without(holes)
		if merged := Merge(rest); len(merged) != len(rest) {
			t.Fatalf("%v is not merged", rest)
		}
		for _, n := range rapid.SliceOfN(port, 40, 40).Draw(t, "numbers") {
			want := whole.Contains(n)
			for _, hole := range holes {
				want = want && !hole.Contains(n)
			}
			if _, got := Find(rest, n); got != want {
				t.Fatalf("%d in %v: %v", n, rest, got)
			}
		}
	})
}

func FuzzSpanText(f *testing.F) {
	for _, seed := range []string{"22", "60000-61000", "9-1", "65536", "-", ""} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		var first, again Ports
		if first.UnmarshalText([]byte(text)) == nil && (first.First > first.Last || again.UnmarshalText([]byte(first.String())) != nil || again != first) {
			t.Fatalf("%q gives %v, and then %v", text, first, again)
		}
	})
}
