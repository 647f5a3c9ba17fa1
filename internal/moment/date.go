package moment

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

var (
	numeric    = regexp.MustCompile(`^(\d{1,2})([./-]) ?(\d{1,2})[./-] ?(\d{4})\b,?`)
	dayFirst   = regexp.MustCompile(`^(\d{1,2})\.?[ -]([A-Z]{3})[A-Z]*\.?[ -](\d{4})\b,?`)
	monthFirst = regexp.MustCompile(`^([A-Z]{3})[A-Z]*\.? (\d{1,2}),? (\d{4})\b,?`)
	unpadded   = regexp.MustCompile(`^(\d{4})[./-](\d{1,2})[./-](\d{1,2})\b`)
	compact    = regexp.MustCompile(`^(\d{4})(\d\d)(\d\d)$`)

	months = strings.Fields("JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC")
)

// yearFirst respells the date at the start of some upper-case text as RFC 3339 does.
func yearFirst(text string) (string, error) {
	number := func(digits string) int {
		n, _ := strconv.Atoi(digits) // a pattern has matched them
		return n
	}
	spell := func(match []string, year string, month, day int) (string, error) {
		return fmt.Sprintf("%s-%02d-%02d%s", year, month, day, text[len(match[0]):]), nil
	}
	for _, pattern := range []*regexp.Regexp{unpadded, compact} {
		if m := pattern.FindStringSubmatch(text); m != nil {
			return spell(m, m[1], number(m[2]), number(m[3]))
		}
	}
	if m := dayFirst.FindStringSubmatch(text); m != nil {
		return spell(m, m[3], slices.Index(months, m[2])+1, number(m[1]))
	}
	if m := monthFirst.FindStringSubmatch(text); m != nil {
		return spell(m, m[3], slices.Index(months, m[1])+1, number(m[2]))
	}
	m := numeric.FindStringSubmatch(text)
	if m == nil {
		return text, nil
	}
	switch first, second := number(m[1]), number(m[3]); {
	case m[2] == "." || first > 12 || first == second:
		return spell(m, m[4], second, first)
	case second > 12:
		return spell(m, m[4], first, second)
	default:
		return "", fmt.Errorf("%s is ambiguous: write %s-%02d-%02d or %[2]s-%02[4]d-%02[3]d", m[0], m[4], first, second)
	}
}
