package portblock

import (
	"net/netip"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/multiip/multiip/internal/iprange"
	"github.com/multiip/multiip/internal/seeded"
	"github.com/multiip/multiip/internal/span"
)

func TestEveryPortOfABlockNamesItsOwnerAndNoOther(t *testing.T) {
	seeded.Check(t, func(t *rapid.T) {
		ranges := func(net byte, least int) (all []iprange.Range) {
			for i, bits := range rapid.SliceOfN(rapid.IntRange(least, 32), 1, 3).Draw(t, "prefixes") {
				all = append(all, iprange.Of(netip.PrefixFrom(netip.AddrFrom4([4]byte{net, 0, byte(9 - i), 0}), bits)))
			}
			return all
		}
		l := Layout{
			Meter: "m", Public: append(ranges(203, 30), iprange.One(netip.MustParseAddr("2001:db8::1"))), Inside: ranges(10, 26),
			Ports: span.Ports{First: rapid.Uint16Range(1, 30_000).Draw(t, "first"), Last: 65_535}, Size: rapid.IntRange(1, 30_000).Draw(t, "size"),
		}
		grown := l
		grown.Inside = slices.Concat(l.Inside, ranges(11, 28))
		var blocks int64
		for private, block := range l.Blocks() {
			blocks++
			first, _ := l.Owner(netip.AddrPortFrom(block.Address, block.Ports.First))
			last, _ := l.Owner(netip.AddrPortFrom(block.Address, block.Ports.Last))
			later, _ := grown.BlockOf(private)
			_, spareOwned := l.Owner(netip.AddrPortFrom(block.Address, l.Spare().First))
			if first != private || last != private || later != block || spareOwned || block.Ports.Len() != int64(l.Size) || block.Ports.Overlaps(l.Spare()) {
				t.Fatalf("%s has %v, whose ends name %s and %s", private, block, first, last)
			}
		}
		if l.Validate() != nil || l.Spare().Len() < MinSpare || blocks+l.Shortfall() != count(l.Inside) {
			t.Fatalf("%d blocks, %d short, spare %s", blocks, l.Shortfall(), l.Spare())
		}
	})
}
