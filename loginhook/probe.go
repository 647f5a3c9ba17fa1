package loginhook

import (
	"cmp"
	"errors"
	"net/netip"

	"github.com/multiip/multiip/antispoof"
	"github.com/multiip/multiip/internal/accounts"
	"github.com/multiip/multiip/internal/conns"
	"github.com/multiip/multiip/internal/sockets"
	"github.com/multiip/multiip/internal/span"
	"github.com/multiip/multiip/loginhook/internal/routing"
	"github.com/multiip/multiip/meter/usermeter"
)

// Probe binds a made-up user, to see that the kernel has all that an agent
// needs. The calling thread must be in a network namespace of its own.
func Probe(cfg Config) error {
	if err := usermeter.Probe(cfg.metering()); err != nil || cfg.Binding == Shared {
		return err
	}
	mode := cfg.Mode
	b := antispoof.Binding{UID: 1000, SubUIDs: []span.UIDs{{First: 2000, Last: 2999}}, Addrs: []netip.Addr{netip.MustParseAddr("192.0.2.1")}}
	guard := antispoof.Open(mode)
	defer guard.Close()
	_, guardErr := guard.Converge(antispoof.Policy{Mode: mode}, []antispoof.Binding{b})
	router, err := routing.Open(nil)
	if err != nil {
		return err
	}
	defer router.Close()
	_, routeErr := router.Converge([]routing.Binding{routed(b)})
	return cmp.Or(guardErr, routeErr, errors.Join(conns.Each(func(conns.Conn) {}), sockets.Destroy(netip.Addr.IsMulticast)))
}

// DisputedSubUIDs returns the ranges in /etc/subuid that count for nobody, as
// they overlap another or reach below the managed UIDs.
func DisputedSubUIDs(cfg Config) []span.UIDs {
	return accounts.ReadSubUIDs(cmp.Or(cfg.MinUID, accounts.MinUID())).Disputed
}
