package ledger

import (
	"slices"
	"strings"
	"time"

	"github.com/multiip/multiip/internal/calendar"
	"github.com/multiip/multiip/internal/fault"
)

var (
	dimensions = []string{"user", "host", "pool", "class", "meter", "rule_set"}
	units      = []string{"5min", "hour", "day", "week", "month"}
)

// grouping says which row of a report some usage belongs to.
type grouping struct {
	by   map[string]bool
	unit string
	zone *time.Location
}

func newGrouping(by []string, zone *time.Location) (grouping, error) {
	g := grouping{by: map[string]bool{}, zone: zone}
	for _, name := range by {
		switch {
		case slices.Contains(dimensions, name):
			g.by[name] = true
		case slices.Contains(units, name) && g.unit == "":
			g.unit = name
		default:
			return g, fault.Invalid.Errorf("cannot group by %.40q: choose among %s, and one of %s",
				name, strings.Join(dimensions, ", "), strings.Join(units, ", "))
		}
	}
	return g, nil
}

func (g grouping) series(s Series) Series {
	keep := func(name, value string) string {
		if g.by[name] {
			return value
		}
		return ""
	}
	return Series{
		User: keep("user", s.User), Host: keep("host", s.Host), Pool: keep("pool", s.Pool),
		Class: keep("class", s.Class), Meter: keep("meter", s.Meter), RuleSet: keep("rule_set", s.RuleSet),
		Reason: s.Reason, Unbilled: s.Unbilled && g.by["meter"],
	}
}

func (g grouping) time(seconds int64) time.Time { return time.Unix(seconds, 0).In(g.zone) }

// period returns the start of the period that has the time t, and the start of
// the next. Without a unit, there is one period up to end.
func (g grouping) period(t, end int64) (start, next int64) {
	local := g.time(t)
	year, month, day := local.Date()
	switch g.unit {
	case "5min":
		return t, t + bucketSpan
	case "hour":
		start = t - int64(local.Minute()*60+local.Second())
		return start, start + 3600
	case "day":
		return g.midnight(year, month, day), g.midnight(year, month, day+1)
	case "week":
		monday := day - (int(local.Weekday())+6)%7
		return g.midnight(year, month, monday), g.midnight(year, month, monday+7)
	case "month":
		return g.midnight(year, month, 1), g.midnight(year, month+1, 1)
	}
	return 0, end
}

func (g grouping) midnight(year int, month time.Month, day int) int64 {
	return calendar.Midnight(year, month, day, g.zone).Unix()
}
