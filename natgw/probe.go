package natgw

import (
	"net/netip"

	"github.com/multiip/multiip/internal/hostnet"
	"github.com/multiip/multiip/internal/nft"
	"github.com/multiip/multiip/ipam"
)

// Probe translates a made-up pool, to see that the kernel has all that a gateway
// needs. The calling thread must be in a network namespace of its own.
func Probe(cfg Config) error {
	conn := nft.Open(tableName)
	defer conn.Close()
	pools := []ipam.Pool{{Prefix: netip.MustParsePrefix("192.0.2.0/30"), NAT: true}}
	_, err := conn.Converge(planTranslation(cfg, pools, hostnet.View{}, []int{1}).describe())
	return err
}
