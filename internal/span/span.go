// Package span has the inclusive ranges of numbers that stand for UIDs and ports.
package span

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// Span is the numbers from First to Last.
type Span[N uint16 | uint32] struct{ First, Last N }

// UIDs is a span of user ids.
type UIDs = Span[uint32]

// Ports is a span of TCP or UDP ports.
type Ports = Span[uint16]

// One returns the span of n alone.
func One[N uint16 | uint32](n N) Span[N] { return Span[N]{n, n} }

// Contains reports whether n is in s.
func (s Span[N]) Contains(n N) bool { return s.First <= n && n <= s.Last }

// Covers reports whether all of t is in s.
func (s Span[N]) Covers(t Span[N]) bool { return s.First <= t.First && t.Last <= s.Last }

// Overlaps reports whether s and t share a number.
func (s Span[N]) Overlaps(t Span[N]) bool { return s.First <= t.Last && t.First <= s.Last }

// Len is how many numbers s has.
func (s Span[N]) Len() int64 { return int64(s.Last) - int64(s.First) + 1 }

func (s Span[N]) String() string {
	if s.First == s.Last {
		return fmt.Sprint(s.First)
	}
	return fmt.Sprintf("%d-%d", s.First, s.Last)
}

// MarshalText writes "7" or "7-9".
func (s Span[N]) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

// UnmarshalText reads "7" or "7-9".
func (s *Span[N]) UnmarshalText(text []byte) error {
	from, to, isRange := strings.Cut(string(text), "-")
	if !isRange {
		to = from
	}
	first, err1 := strconv.ParseUint(strings.TrimSpace(from), 10, 32)
	last, err2 := strconv.ParseUint(strings.TrimSpace(to), 10, 32)
	if err1 != nil || err2 != nil || first > last || last > uint64(^N(0)) {
		return fmt.Errorf("%q is not a number up to %d, or a rising range such as \"60000-61000\"", text, ^N(0))
	}
	*s = Span[N]{N(first), N(last)}
	return nil
}

// Merge returns the same numbers as sorted spans that neither overlap nor touch.
func Merge[N uint16 | uint32](spans []Span[N]) []Span[N] {
	var merged []Span[N]
	byFirst := func(a, b Span[N]) int { return cmp.Compare(a.First, b.First) }
	for _, s := range slices.SortedFunc(slices.Values(spans), byFirst) {
		if n := len(merged); n > 0 && uint64(s.First) <= uint64(merged[n-1].Last)+1 {
			merged[n-1].Last = max(merged[n-1].Last, s.Last)
		} else {
			merged = append(merged, s)
		}
	}
	return merged
}

// Without returns the numbers of s that are in none of the holes, as sorted spans.
func (s Span[N]) Without(holes []Span[N]) []Span[N] {
	var rest []Span[N]
	for _, hole := range Merge(holes) {
		if !hole.Overlaps(s) {
			continue
		}
		if hole.First > s.First {
			rest = append(rest, Span[N]{s.First, hole.First - 1})
		}
		if hole.Last >= s.Last {
			return rest
		}
		s.First = hole.Last + 1
	}
	return append(rest, s)
}

// Find returns the index of the span that has n, among sorted spans that do not overlap.
func Find[N uint16 | uint32](spans []Span[N], n N) (int, bool) {
	i, _ := slices.BinarySearchFunc(spans, n, func(s Span[N], n N) int { return cmp.Compare(s.Last, n) })
	return i, i < len(spans) && spans[i].Contains(n)
}
