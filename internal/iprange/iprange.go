// Package iprange has inclusive ranges of addresses.
package iprange

import (
	"fmt"
	"math/big"
	"net/netip"
	"slices"
	"strings"
)

// Range is the addresses from First to Last, which are of one family.
type Range struct{ First, Last netip.Addr }

// One returns the range of addr alone.
func One(addr netip.Addr) Range { return Range{addr, addr} }

// Of returns every address of prefix.
func Of(prefix netip.Prefix) Range {
	first := prefix.Masked().Addr()
	bytes := first.AsSlice()
	for bit := prefix.Bits(); bit < first.BitLen(); bit++ {
		bytes[bit/8] |= 0x80 >> (bit % 8)
	}
	last, _ := netip.AddrFromSlice(bytes)
	return Range{first, last}
}

// Hosts returns the addresses of prefix that a host may have: without the
// network address and IPv4's broadcast address, where the prefix has them.
func Hosts(prefix netip.Prefix) Range {
	r := Of(prefix)
	if prefix.Addr().BitLen()-prefix.Bits() > 1 {
		r.First = r.First.Next()
		if r.Last.Is4() {
			r.Last = r.Last.Prev()
		}
	}
	return r
}

// Contains reports whether addr is in r.
func (r Range) Contains(addr netip.Addr) bool {
	return r.First.Compare(addr) <= 0 && addr.Compare(r.Last) <= 0
}

// Covers reports whether all of s is in r.
func (r Range) Covers(s Range) bool { return r.Contains(s.First) && r.Contains(s.Last) }

// Len is the number of addresses.
func (r Range) Len() *big.Int {
	n := number(r.Last)
	return n.Sub(n, number(r.First)).Add(n, big.NewInt(1))
}

// At returns the address at an offset below Len.
func (r Range) At(offset *big.Int) netip.Addr {
	n := number(r.First)
	addr, _ := netip.AddrFromSlice(n.Add(n, offset).FillBytes(r.First.AsSlice()))
	return addr
}

// Offset is the inverse of [Range.At].
func (r Range) Offset(addr netip.Addr) *big.Int {
	n := number(addr)
	return n.Sub(n, number(r.First))
}

func number(addr netip.Addr) *big.Int { return new(big.Int).SetBytes(addr.AsSlice()) }

func (r Range) String() string {
	if r.First == r.Last {
		return r.First.String()
	}
	return r.First.String() + "-" + r.Last.String()
}

// MarshalText writes an address, or two joined by a dash.
func (r Range) MarshalText() ([]byte, error) { return []byte(r.String()), nil }

// UnmarshalText reads an address, a prefix, or two addresses joined by a dash.
func (r *Range) UnmarshalText(text []byte) error {
	if prefix, err := netip.ParsePrefix(string(text)); err == nil && !prefix.Addr().Is4In6() {
		*r = Of(prefix)
		return nil
	}
	from, to, isRange := strings.Cut(string(text), "-")
	if !isRange {
		to = from
	}
	first, err1 := ParseAddr(from)
	last, err2 := ParseAddr(to)
	if err1 != nil || err2 != nil || first.Is4() != last.Is4() || last.Less(first) {
		return fmt.Errorf("%.100q is not an address, a prefix, or a rising range such as 10.0.0.10-10.0.0.99", text)
	}
	*r = Range{first, last}
	return nil
}

// ParseAddr reads an address without a zone. An IPv4-mapped one becomes IPv4.
func ParseAddr(text string) (netip.Addr, error) {
	addr, err := netip.ParseAddr(strings.TrimSpace(text))
	if err != nil || addr.Zone() != "" {
		return netip.Addr{}, fmt.Errorf("%.100q is not an IP address such as 10.0.0.7 or 2001:db8::7", text)
	}
	return addr.Unmap(), nil
}

// ParsePrefix reads a prefix with no host bits. A bare address is a prefix of one.
func ParsePrefix(text string) (netip.Prefix, error) {
	if addr, err := ParseAddr(text); err == nil {
		return netip.PrefixFrom(addr, addr.BitLen()), nil
	}
	prefix, err := netip.ParsePrefix(strings.TrimSpace(text))
	if err != nil || prefix.Addr().Is4In6() {
		return netip.Prefix{}, fmt.Errorf("%.100q is not a prefix such as 10.77.0.0/16 or 2001:db8:1::/64", text)
	}
	if prefix != prefix.Masked() {
		return netip.Prefix{}, fmt.Errorf("%s has bits set after its prefix length: write %s", prefix, prefix.Masked())
	}
	return prefix, nil
}

// Merge returns the same addresses as sorted ranges that neither overlap nor touch.
func Merge(ranges []Range) []Range {
	var merged []Range
	byFirst := func(a, b Range) int { return a.First.Compare(b.First) }
	for _, r := range slices.SortedFunc(slices.Values(ranges), byFirst) {
		n := len(merged) - 1
		switch {
		case n < 0 || !merged[n].Contains(r.First) && merged[n].Last.Next() != r.First:
			merged = append(merged, r)
		case merged[n].Last.Less(r.Last):
			merged[n].Last = r.Last
		}
	}
	return merged
}

// Subtract returns the addresses that are in ranges and in no hole, merged.
func Subtract(ranges, holes []Range) []Range {
	var rest []Range
	holes = Merge(holes)
	for _, r := range Merge(ranges) {
		rest = append(rest, r.without(holes)...)
	}
	return rest
}

func (r Range) without(holes []Range) []Range {
	var rest []Range
	for _, hole := range holes {
		if hole.Last.Less(r.First) || r.Last.Less(hole.First) {
			continue
		}
		if r.First.Less(hole.First) {
			rest = append(rest, Range{r.First, hole.First.Prev()})
		}
		if !hole.Last.Less(r.Last) {
			return rest
		}
		r.First = hole.Last.Next()
	}
	return append(rest, r)
}

// Search returns the index of the first of the merged ranges that ends at or
// after addr, and whether it contains addr.
func Search(merged []Range, addr netip.Addr) (int, bool) {
	i, _ := slices.BinarySearchFunc(merged, addr, func(r Range, addr netip.Addr) int { return r.Last.Compare(addr) })
	return i, i < len(merged) && merged[i].Contains(addr)
}

// OfAll returns the range of each prefix.
func OfAll(prefixes []netip.Prefix) []Range {
	ranges := make([]Range, len(prefixes))
	for i, prefix := range prefixes {
		ranges[i] = Of(prefix)
	}
	return ranges
}
