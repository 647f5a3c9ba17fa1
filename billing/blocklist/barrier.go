package blocklist

import (
	"errors"
	"net/netip"

	"github.com/multiip/multiip/internal/nft"
	"github.com/multiip/multiip/internal/sockets"
	"github.com/multiip/multiip/internal/span"
)

const (
	hostTable    = "multiip_block"
	gatewayTable = "multiip_block_forward"
)

// Restriction is how the kernel knows a user's packets, and what it lets through.
type Restriction struct {
	// Rate is in bits per second. At 0, nothing passes.
	Rate  int64
	Addrs []netip.Addr
	// The rest counts on a login host. Logins keep at least the rate that a shell needs.
	UIDs   []span.UIDs
	Marks  []uint32
	Logins []sockets.Conn
}

// Barrier owns a table that exists only while somebody is restricted. It is not safe for concurrent use.
type Barrier struct {
	conn     *nft.Conn
	describe func([]Restriction) nft.Table
}

// OnHost returns the barrier of a login host. Loopback and bypass stay open. Mask has the bits of the users' marks.
func OnHost(bypass []netip.Prefix, mask uint32) *Barrier {
	return &Barrier{nft.Open(hostTable), func(all []Restriction) nft.Table { return describeHost(all, bypass, nft.MarkBits(mask)) }}
}

// OnGateway returns the barrier for forwarded packets.
func OnGateway() *Barrier { return &Barrier{nft.Open(gatewayTable), describeGateway} }

// Close leaves the barrier in force.
func (b *Barrier) Close() { b.conn.Close() }

// Stale reports whether the kernel may need a [Barrier.Converge].
func (b *Barrier) Stale() bool { return b.conn.Stale() }

// Converge makes the kernel enforce exactly these restrictions.
func (b *Barrier) Converge(all []Restriction) error {
	if len(all) == 0 {
		return b.conn.Remove()
	}
	_, err := b.conn.Converge(b.describe(all))
	return err
}

// Reset removes both barriers from the kernel.
func Reset() error { return errors.Join(nft.Remove(hostTable), nft.Remove(gatewayTable)) }
