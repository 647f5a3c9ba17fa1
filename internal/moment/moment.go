// Package moment reads a point in time as people type it.
package moment

import (
	"fmt"
	"strconv"
	"strings"
	"time"
	_ "time/tzdata" // for machines that have no zone files

	"github.com/multiip/multiip/internal/calendar"
	"github.com/multiip/multiip/internal/duration"
)

var (
	zoned = []string{"2006-01-02T15:04:05Z07:00", "2006-01-02T15:04:05Z0700", "2006-01-02T15:04:05Z07", "2006-01-02T15:04Z07:00"}
	local = []string{"2006-01-02T15:04:05", "2006-01-02T15:04", "2006-01-02T3:04:05PM", "2006-01-02T3:04PM", "2006-01-02", "2006-01"}

	spellings = strings.NewReplacer("UTC", "Z", "GMT", "Z", "/", "-")
)

// Parse reads RFC 3339, a date with or without a time in zone, "now", "2h ago",
// or "@" and Unix seconds. Empty text is the zero time. A date may be spelt in
// any way that leaves no doubt about its day and month.
func Parse(text string, now time.Time, zone *time.Location) (time.Time, error) {
	plain := strings.ToUpper(strings.TrimSpace(text))
	if t, ok := relative(plain, now); ok {
		return t, nil
	}
	plain, err := yearFirst(plain)
	if err != nil {
		return time.Time{}, err
	}
	plain = spellings.Replace(strings.ReplaceAll(strings.Replace(plain, " ", "T", 1), " ", ""))
	for _, layout := range zoned {
		if t, err := time.Parse(layout, plain); err == nil {
			return t, nil
		}
	}
	for _, layout := range local {
		if t, err := time.ParseInLocation(layout, plain, zone); err == nil {
			if day, _ := time.Parse(layout, plain); !strings.Contains(layout, "T") {
				return calendar.Midnight(day.Year(), day.Month(), day.Day(), zone), nil
			}
			return t, unambiguous(t, layout, plain)
		}
	}
	return time.Time{}, fmt.Errorf(`%.60q is not a time such as 2026-03-01T14:05:00Z, "2026-03-01 14:05", 2026-03-01 or "2h ago"`, text)
}

func relative(text string, now time.Time) (time.Time, bool) {
	if length, ago := strings.CutSuffix(text, " AGO"); ago {
		var d duration.Duration
		err := d.UnmarshalText([]byte(length))
		return now.Add(-d.Std()), err == nil
	}
	if digits, unix := strings.CutPrefix(text, "@"); unix {
		seconds, err := strconv.ParseUint(digits, 10, 33)
		return time.Unix(int64(seconds), 0), err == nil
	}
	if text == "NOW" {
		return now, true
	}
	return time.Time{}, text == ""
}

// unambiguous refuses a time of day that daylight saving skips or repeats.
func unambiguous(t time.Time, layout, text string) error {
	wall, _ := time.Parse(layout, text) // it has been parsed by this layout
	matches := 0
	for _, shift := range []time.Duration{0, time.Hour, -time.Hour, 30 * time.Minute, -30 * time.Minute} {
		if t.Add(shift).Format(time.DateTime) == wall.Format(time.DateTime) {
			matches++
		}
	}
	if matches != 1 {
		return fmt.Errorf("clocks changed around %s in %s: add its offset, as in %s", text, t.Location(), t.Format(time.RFC3339))
	}
	return nil
}

// Fixed is [Parse] for a text that is stored, and must mean the same whenever it is read.
func Fixed(text string, zone *time.Location) (time.Time, error) {
	t, err := Parse(text, time.Time{}, zone)
	if err == nil && (t.Year() < 1970 || t.Year() > 2200) {
		err = fmt.Errorf("%.60q is not a date from 1970 to 2200, such as 2026-03-01", text)
	}
	return t, err
}

// Zone reads the name of a time zone.
func Zone(name string) (*time.Location, error) {
	zone, err := time.LoadLocation(name)
	if err != nil {
		return nil, fmt.Errorf("%.60q is not a time zone such as UTC or Europe/Berlin", name)
	}
	return zone, nil
}
