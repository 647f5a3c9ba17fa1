// Package calendar finds where days and months begin in a time zone.
package calendar

import "time"

// Midnight returns the first instant of a day, whose month and day may overflow
// as for [time.Date]. Where daylight saving skips or repeats midnight,
// time.Date may give an hour before or after that.
func Midnight(year int, month time.Month, day int, zone *time.Location) time.Time {
	const step = 5 * time.Minute
	wall := time.Date(year, month, day, 0, 0, 0, 0, time.UTC).Unix()
	t := time.Date(year, month, day, 0, 0, 0, 0, zone).Truncate(step).Add(-2 * time.Hour)
	for Wall(t) < wall {
		t = t.Add(step)
	}
	return t
}

// Wall returns what a clock in t's zone shows, as seconds since it showed 1970.
func Wall(t time.Time) int64 {
	_, offset := t.Zone()
	return t.Unix() + int64(offset)
}

// Day returns the start of t's day, and of the next.
func Day(t time.Time) (start, next time.Time) {
	year, month, day := t.Date()
	return Midnight(year, month, day, t.Location()), Midnight(year, month, day+1, t.Location())
}

// Month returns the start of t's month, and of the next.
func Month(t time.Time) (start, next time.Time) {
	year, month, _ := t.Date()
	return Midnight(year, month, 1, t.Location()), Midnight(year, month+1, 1, t.Location())
}
