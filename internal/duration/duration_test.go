package duration

import (
	"testing"
	"time"
)

func TestText(t *testing.T) {
	for text, want := range map[string]time.Duration{"0s": 0, "1m30s": 90 * time.Second, "10m": 10 * time.Minute, "1h": time.Hour, "1h10m": 70 * time.Minute, "90d": 90 * day} {
		var d Duration
		if err := d.UnmarshalText([]byte(text)); err != nil || d.Std() != want || d.String() != text {
			t.Errorf("%q gives %s, %v", text, d, err)
		}
	}
	for _, text := range []string{"", "60", "-1s", "1.5d", "99999999d", "soon"} {
		if new(Duration).UnmarshalText([]byte(text)) == nil {
			t.Errorf("%q is taken", text)
		}
	}
}

func FuzzDuration(f *testing.F) {
	f.Add("1h0m")
	f.Fuzz(func(t *testing.T, text string) {
		var first, again Duration
		if first.UnmarshalText([]byte(text)) == nil && (again.UnmarshalText([]byte(first.String())) != nil || again != first) {
			t.Fatalf("%q gives %v, and then %v", text, first, again)
		}
	})
}
