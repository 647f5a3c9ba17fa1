package usermeter

import (
	"github.com/multiip/multiip/internal/accounts"
	"github.com/multiip/multiip/internal/nflog"
	"github.com/multiip/multiip/internal/nft"
	"github.com/multiip/multiip/meter/flowlog"
	"github.com/multiip/multiip/meter/internal/counter"
)

// Probe sets a table up, to see that the kernel has all that the meter needs.
// The calling thread must be in a network namespace of its own.
func Probe(cfg Config) error {
	m, conn := &Meter{cfg: cfg, accounts: accounts.Snapshot{SubUIDs: new(accounts.SubUIDs)}}, nft.Open(tableName)
	defer conn.Close()
	if _, err := conn.Converge(m.describe([]*counter.Generation{{Tag: "probe", Layout: cfg.layout(), Fresh: true}})); err != nil || !m.shared() {
		return err
	}
	listener, err := nflog.Listen(flowlog.Group, 1<<16)
	if err == nil {
		listener.Close()
	}
	return err
}
