package conns

import (
	"fmt"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/multiip/multiip/internal/nlwire"
)

// Events is a subscription to the beginnings and ends of connections.
type Events struct{ sock *netlink.Conn }

// Subscribe gives the kernel buffer bytes to queue events in.
func Subscribe(buffer int) (*Events, error) {
	const groups = 1<<(unix.NFNLGRP_CONNTRACK_NEW-1) | 1<<(unix.NFNLGRP_CONNTRACK_DESTROY-1)
	sock, err := netlink.Dial(unix.NETLINK_NETFILTER, &netlink.Config{Groups: groups})
	if err != nil {
		return nil, fmt.Errorf("subscribe to conntrack events: %w", err)
	}
	_ = sock.SetReadBuffer(buffer) // a smaller one only overflows sooner
	return &Events{sock}, nil
}

// Close ends the subscription.
func (e *Events) Close() { _ = e.sock.Close() }

// Poll calls each with up to limit waiting events, and reports whether more may be waiting.
func (e *Events) Poll(limit int, each func(c Conn, ended bool)) (more bool, err error) {
	return nlwire.Poll(e.sock, limit, func(m nlwire.Message) {
		if (m.Kind == msgNew || m.Kind == msgDelete) && len(m.Body) > nlwire.NetfilterLen {
			each(decode(m.Body[nlwire.NetfilterLen:]), m.Kind == msgDelete)
		}
	})
}
