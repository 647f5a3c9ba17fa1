package moment

import (
	"strings"
	"testing"
	"time"
	_ "time/tzdata"
)

var now = time.Date(2026, 3, 1, 12, 0, 0, 0, time.UTC)

func TestParse(t *testing.T) {
	berlin, _ := time.LoadLocation("Europe/Berlin")
	for text, want := range map[string]string{
		"2026-03-01T14:05:06.5Z":    "2026-03-01T14:05:06.5Z",
		"2026-03-01t14:05:06+02:00": "2026-03-01T12:05:06Z",
		"2026-03-01 14:05:06 +0200": "2026-03-01T12:05:06Z",
		"2026-03-01 14:05 UTC":      "2026-03-01T14:05:00Z",
		"2026/03/01 14:05":          "2026-03-01T13:05:00Z",
		"2026-07-01":                "2026-06-30T22:00:00Z",
		"2026-07":                   "2026-06-30T22:00:00Z",
		"2h ago":                    "2026-03-01T10:00:00Z",
		"now":                       "2026-03-01T12:00:00Z",
		"@86400":                    "1970-01-02T00:00:00Z",
		"03/01/2026":                "write 2026-03-01 or 2026-01-03",
		"1.3.2026 14:05":            "2026-03-01T13:05:00Z",
		"3/15/2026 2:05 PM":         "2026-03-15T13:05:00Z",
		"15/03/2026":                "2026-03-14T23:00:00Z",
		"15-Mar-2026":               "2026-03-14T23:00:00Z",
		"March 15, 2026":            "2026-03-14T23:00:00Z",
		"31.2.2026":                 "not a time",
		"2026-03-29 02:30":          "clocks changed",
		"2026-10-25 02:30":          "clocks changed",
	} {
		parsed, err := Parse(text, now, berlin)
		got := parsed.UTC().Format(time.RFC3339Nano)
		if err != nil {
			got = err.Error()
		}
		if !strings.Contains(got, want) {
			t.Errorf("%q gives %s, want %s", text, got, want)
		}
	}
}

func FuzzMoment(f *testing.F) {
	f.Add("2026-03-01 14:05")
	f.Fuzz(func(t *testing.T, text string) {
		if first, err := Parse(text, now, time.UTC); err == nil {
			if again, err := Parse(first.Format(time.RFC3339Nano), now, time.UTC); err != nil || !again.Equal(first) {
				t.Fatalf("%q gives %v, and then %v, %v", text, first, again, err)
			}
		}
	})
}
