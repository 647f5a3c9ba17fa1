package iprange

import (
	"net/netip"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/multiip/multiip/internal/seeded"
)

func TestHosts(t *testing.T) {
	for prefix, want := range map[string]string{
		"10.0.0.0/24": "10.0.0.1-10.0.0.254", "10.0.0.0/30": "10.0.0.1-10.0.0.2", "10.0.0.0/31": "10.0.0.0-10.0.0.1", "10.0.0.7/32": "10.0.0.7",
		"fd00::/64": "fd00::1-fd00::ffff:ffff:ffff:ffff", "fd00::/127": "fd00::-fd00::1",
	} {
		if got := Hosts(netip.MustParsePrefix(prefix)).String(); got != want {
			t.Errorf("%s has the hosts %s, want %s", prefix, got, want)
		}
	}
}

func TestSubtractIsSetDifference(t *testing.T) {
	var all []netip.Addr
	for _, prefix := range []string{"0.0.0.0/29", "255.255.255.248/29", "::/125", "ffff:ffff:ffff:ffff:ffff:ffff:ffff:fff8/125"} {
		r := Of(netip.MustParsePrefix(prefix))
		for addr := r.First; r.Contains(addr); addr = addr.Next() {
			all = append(all, addr)
		}
	}
	ranges := rapid.SliceOfN(rapid.Custom(func(t *rapid.T) Range {
		family, a, b := 16*rapid.IntRange(0, 1).Draw(t, "family"), rapid.IntRange(0, 15).Draw(t, "a"), rapid.IntRange(0, 15).Draw(t, "b")
		return Range{all[family+min(a, b)], all[family+max(a, b)]}
	}), 0, 5)
	seeded.Check(t, func(t *rapid.T) {
		whole, holes := ranges.Draw(t, "whole"), ranges.Draw(t, "holes")
		rest := Subtract(whole, holes)
		if !slices.Equal(Merge(rest), rest) {
			t.Fatalf("%v is not merged", rest)
		}
		for _, addr := range all {
			has := func(r Range) bool { return r.Contains(addr) }
			i, got := Search(rest, addr)
			if got != (slices.ContainsFunc(whole, has) && !slices.ContainsFunc(holes, has)) || got && rest[i].At(rest[i].Offset(addr)) != addr {
				t.Fatalf("%s in %v: %v", addr, rest, got)
			}
		}
	})
}

func FuzzRangeText(f *testing.F) {
	for _, seed := range []string{"10.0.0.1", "10.0.0.0/8", "10.0.0.1-10.0.0.9", "::1-10.0.0.1", "::ffff:1.2.3.4/128", "fe80::1%eth0"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		var first, again Range
		if first.UnmarshalText([]byte(text)) == nil && (first.Len().Sign() < 1 || again.UnmarshalText([]byte(first.String())) != nil || again != first) {
			t.Fatalf("%q gives %v, and then %v", text, first, again)
		}
	})
}
