package collector

import (
	"context"
	"math"
	"net"
	"time"

	"github.com/google/nftables"
	"golang.org/x/sys/unix"

	"github.com/multiip/multiip/internal/nft"
	"github.com/multiip/multiip/internal/pace"
)

const (
	fenceTable = "multiip_collector"
	// firstUserUID is where Linux distributions end the system's accounts.
	firstUserUID = 1000
)

// keepFence stops a login host's users from sending to the collector there,
// since their datagrams could have an exporter's address.
func (c *Collector) keepFence(ctx context.Context, conns []*net.UDPConn) {
	if !c.cfg.OnLoginHost {
		return
	}
	var rules []nft.Rule
	for _, conn := range conns {
		port := conn.LocalAddr().(*net.UDPAddr).AddrPort().Port()
		rules = append(rules, nft.All(
			nft.OutInterface.Is(nft.Loopback), nft.Protocol(unix.IPPROTO_UDP), nft.DestinationPort.Is(nft.Port(port)),
			nft.UID.Within(nft.Big(firstUserUID), nft.Big(math.MaxUint32)), nft.Drop))
	}
	table := nft.Open(fenceTable)
	defer table.Close()
	pace.Every(ctx, 250*time.Millisecond, func() {
		if table.Stale() {
			_, err := table.Converge(nft.Table{Chains: []nft.Chain{{Name: "output", Hook: nftables.ChainHookOutput, Rules: rules}}})
			c.fencing.Note(ctx, err)
		}
	})
}

// Reset removes what a collector put in the kernel.
func Reset() error { return nft.Remove(fenceTable) }
