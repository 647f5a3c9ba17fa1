package tariff

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/multiip/multiip/internal/tomldoc"
)

// otherBand has the times that no band matches.
const otherBand = "other"

const minutesPerDay = 24 * 60

// band is some hours of some weekdays. Hours past midnight belong to the day on which they began.
type band struct {
	name string
	days [7]bool
	hours
}

// hours are minutes after midnight.
type hours struct{ from, to int }

func (b band) has(day time.Weekday, minute int) bool {
	if b.from < b.to {
		return b.days[day] && b.from <= minute && minute < b.to
	}
	return b.days[day] && minute >= b.from || b.days[(day+6)%7] && minute < b.to
}

// Band returns the name of the first band that has a time, by the clock of the tariff's zone.
func (t *Tariff) Band(at time.Time) string {
	local := at.In(t.zone)
	for _, b := range t.bands {
		if b.has(local.Weekday(), local.Hour()*60+local.Minute()) {
			return b.name
		}
	}
	return otherBand
}

func readBand(t *tomldoc.Table) band {
	b := band{name: tomldoc.Value(t, "name", "", title), hours: tomldoc.Value(t, "hours", hours{0, minutesPerDay}, parseHours)}
	days := slices.Concat(tomldoc.List(t, "days", parseDays)...)
	for day := range b.days {
		b.days[day] = len(days) == 0 || slices.Contains(days, day)
	}
	t.Check(b.name != "", "name", `is missing: give one such as "peak"`)
	return b
}

func ends(text string) (first, last string, both bool) {
	first, last, both = strings.Cut(strings.NewReplacer("–", "-", " ", "").Replace(strings.ToLower(text)), "-")
	return first, last, both
}

func parseDays(text string) ([]int, error) {
	weekday := func(name string) int {
		return slices.IndexFunc([]string{"sunday", "monday", "tuesday", "wednesday", "thursday", "friday", "saturday"},
			func(day string) bool { return len(name) >= 3 && strings.HasPrefix(day, name) })
	}
	first, last, both := ends(text)
	if !both {
		last = first
	}
	days, end := []int{weekday(first)}, weekday(last)
	if days[0] < 0 || end < 0 {
		return nil, fmt.Errorf(`%.40q is not a weekday such as "sat", or several such as "mon-fri"`, text)
	}
	for days[len(days)-1] != end {
		days = append(days, (days[len(days)-1]+1)%7)
	}
	return days, nil
}

func parseHours(text string) (hours, error) {
	minutes := func(clock string) int {
		if clock == "24:00" {
			return minutesPerDay
		}
		if t, err := time.Parse("15:04", clock); err == nil && t.Minute()%5 == 0 {
			return t.Hour()*60 + t.Minute()
		}
		return -1
	}
	first, last, _ := ends(text)
	h := hours{minutes(first), minutes(last)}
	if h.from < 0 || h.to < 0 || h.from == h.to || h.from == minutesPerDay {
		return h, fmt.Errorf(`%.40q is not two times in steps of five minutes, such as "08:00-18:00" or "22:00-06:30"`, text)
	}
	return h, nil
}
