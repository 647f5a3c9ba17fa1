// Package duration is a length of time as people write it in flags, config and JSON.
package duration

import (
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"
)

const day = 24 * time.Hour

// Duration is never negative. Its text is that of [time.ParseDuration], or whole days: "90d".
type Duration time.Duration

// Std returns d as the standard library's type.
func (d Duration) Std() time.Duration { return time.Duration(d) }

func (d Duration) String() string {
	if d > 0 && d.Std()%day == 0 && d.Std()/day <= math.MaxUint16 {
		return fmt.Sprintf("%dd", d.Std()/day)
	}
	text := d.Std().String()
	if strings.HasSuffix(text, "m0s") {
		text = strings.TrimSuffix(text, "0s")
	}
	if strings.HasSuffix(text, "h0m") {
		text = strings.TrimSuffix(text, "0m")
	}
	return text
}

// MarshalText implements [encoding.TextMarshaler].
func (d Duration) MarshalText() ([]byte, error) { return []byte(d.String()), nil }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (d *Duration) UnmarshalText(text []byte) error {
	s := strings.ToLower(strings.ReplaceAll(string(text), " ", ""))
	parsed, err := time.ParseDuration(s)
	if count, ok := strings.CutSuffix(s, "d"); ok {
		var days uint64
		days, err = strconv.ParseUint(count, 10, 16)
		parsed = time.Duration(days) * day
	}
	if err != nil || parsed < 0 {
		return fmt.Errorf("%q is not a duration such as \"30s\", \"5m\", \"2h\" or \"90d\"", text)
	}
	*d = Duration(parsed)
	return nil
}

// ParseSigned reads a duration that may have a sign.
func ParseSigned(text string) (time.Duration, error) {
	var d Duration
	size, negative := strings.CutPrefix(strings.TrimSpace(text), "-")
	err := d.UnmarshalText([]byte(size))
	if negative {
		d = -d
	}
	return d.Std(), err
}
