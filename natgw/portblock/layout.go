// Package portblock shares a gateway's public ports among private addresses by
// arithmetic alone, as in RFC 7422, and keeps the history of how it did.
package portblock

import (
	"iter"
	"math/big"
	"net/netip"
	"slices"
	"time"

	"github.com/multiip/multiip/internal/fault"
	"github.com/multiip/multiip/internal/iprange"
	"github.com/multiip/multiip/internal/label"
	"github.com/multiip/multiip/internal/span"
)

const (
	// MinSpare is the least number of ports, at the top of the range, that no
	// block has. They serve the gateway itself and addresses without a block.
	MinSpare = 1024
	// MaxPublic bounds the public IPv4 addresses of one gateway.
	MaxPublic = 4096
	// maxBlocks bounds the kernel's map.
	maxBlocks = 1 << 18
)

// Layout is how a gateway translates, or, with Public alone, the addresses that
// the users of an agent's host share. Number the inside addresses from 0, and
// let P be the number of public IPv4 addresses. Then address n has the public
// address n mod P, and block n div P of its ports.
type Layout struct {
	Meter string `json:"meter"`
	// The layout took over from the one before at some point from Since to Settled.
	Since   time.Time `json:"since"`
	Settled time.Time `json:"settled"`

	Public []iprange.Range `json:"public"`
	Ports  span.Ports      `json:"ports"`
	// Size is the number of ports in a block, or 0 if there are no blocks.
	Size   int             `json:"size"`
	Inside []iprange.Range `json:"inside"`
}

// Block is some ports of a public address.
type Block struct {
	Address netip.Addr
	Ports   span.Ports
}

// Validate refuses a layout that no gateway can have made.
func (l Layout) Validate() error {
	if l.Size < 0 || l.Size > 0 && (l.perAddress() < 1 || count(l.public4()) > MaxPublic) ||
		slices.ContainsFunc(l.Inside, func(r iprange.Range) bool { return !r.First.Is4() }) {
		return fault.Invalid.Errorf("blocks of %d in ports %s are not a possible layout", l.Size, l.Ports)
	}
	return label.CheckMeter(l.Meter)
}

// OfAgent tells an agent's layout from a gateway's.
func (l Layout) OfAgent() bool { return label.IsAgent(l.Meter) }

// Same reports whether two layouts translate alike.
func (l Layout) Same(m Layout) bool {
	return l.Ports == m.Ports && l.Size == m.Size && slices.Equal(l.Public, m.Public) && slices.Equal(l.Inside, m.Inside)
}

// Has reports whether addr is one of the public addresses.
func (l Layout) Has(addr netip.Addr) bool {
	return slices.ContainsFunc(l.Public, func(r iprange.Range) bool { return r.Contains(addr) })
}

// capacity is the number of addresses that can have a block.
func (l Layout) capacity() int64 { return min(maxBlocks, l.perAddress()*count(l.public4())) }

// Shortfall is the number of inside addresses that have no block.
func (l Layout) Shortfall() int64 { return max(0, count(l.Inside)-l.capacity()) }

// Spare returns the ports that no block has.
func (l Layout) Spare() span.Ports {
	return span.Ports{First: l.Ports.First + uint16(l.perAddress()*int64(l.Size)), Last: l.Ports.Last}
}

// BlockOf returns the block of a private address.
func (l Layout) BlockOf(private netip.Addr) (Block, bool) {
	n, inside := indexOf(l.Inside, private)
	if !inside || n >= l.capacity() {
		return Block{}, false
	}
	return l.block(l.public4(), n), true
}

// Blocks yields every private address that has a block.
func (l Layout) Blocks() iter.Seq2[netip.Addr, Block] {
	return func(yield func(netip.Addr, Block) bool) {
		n, capacity, public := int64(0), l.capacity(), l.public4()
		for _, r := range l.Inside {
			for addr := r.First; r.Contains(addr) && n < capacity; addr, n = addr.Next(), n+1 {
				if !yield(addr, l.block(public, n)) {
					return
				}
			}
		}
	}
}

// Owner returns the private address whose block has a public port.
func (l Layout) Owner(public netip.AddrPort) (netip.Addr, bool) {
	ranges := l.public4()
	column, found := indexOf(ranges, public.Addr())
	if !found || l.Size == 0 || !l.Ports.Contains(public.Port()) {
		return netip.Addr{}, false
	}
	n := int64(public.Port()-l.Ports.First)/int64(l.Size)*count(ranges) + column
	if n >= l.capacity() {
		return netip.Addr{}, false
	}
	return at(l.Inside, n)
}

func (l Layout) block(public []iprange.Range, n int64) Block {
	columns := count(public)
	addr, _ := at(public, n%columns)
	first := l.Ports.First + uint16(n/columns*int64(l.Size))
	return Block{addr, span.Ports{First: first, Last: first + uint16(l.Size-1)}}
}

func (l Layout) perAddress() int64 {
	if l.Size == 0 {
		return 0
	}
	return (l.Ports.Len() - MinSpare) / int64(l.Size)
}

func (l Layout) public4() []iprange.Range {
	return slices.DeleteFunc(slices.Clone(l.Public), func(r iprange.Range) bool { return !r.First.Is4() })
}

func count(ranges []iprange.Range) (n int64) {
	for _, r := range ranges {
		n += r.Len().Int64()
	}
	return n
}

func indexOf(ranges []iprange.Range, addr netip.Addr) (int64, bool) {
	i := slices.IndexFunc(ranges, func(r iprange.Range) bool { return r.Contains(addr) })
	if i < 0 {
		return 0, false
	}
	return count(ranges[:i]) + ranges[i].Offset(addr).Int64(), true
}

func at(ranges []iprange.Range, n int64) (netip.Addr, bool) {
	for _, r := range ranges {
		size := r.Len().Int64()
		if n < size {
			return r.At(big.NewInt(n)), true
		}
		n -= size
	}
	return netip.Addr{}, false
}
