package hostnet

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/multiip/multiip/internal/nlwire"
)

// Event is a change to a route, a rule, or an address that looks leased.
type Event struct {
	Deleted bool
	// Exactly one of Table, Priority and Leased is set, for a route outside the
	// main table, a rule, and an address.
	Table, Priority uint32
	Leased          bool
	Protocol        byte
}

// Watch is a subscription to the kernel's routing changes. It is polled, so that
// its owner can tell its own changes from others' under its own lock.
type Watch struct{ conn *netlink.Conn }

// NewWatch subscribes.
func NewWatch() (*Watch, error) {
	var groups uint32
	for _, group := range []int{
		unix.RTNLGRP_LINK,
		unix.RTNLGRP_IPV4_IFADDR, unix.RTNLGRP_IPV4_ROUTE, unix.RTNLGRP_IPV4_RULE,
		unix.RTNLGRP_IPV6_IFADDR, unix.RTNLGRP_IPV6_ROUTE, unix.RTNLGRP_IPV6_RULE,
	} {
		groups |= 1 << (group - 1)
	}
	conn, err := netlink.Dial(unix.NETLINK_ROUTE, &netlink.Config{Groups: groups})
	if err != nil {
		return nil, fmt.Errorf("subscribe to routing changes: %w", err)
	}
	_ = conn.SetReadBuffer(16 << 20) // a smaller one only overflows sooner
	return &Watch{conn}, nil
}

// Close ends the subscription.
func (w *Watch) Close() { _ = w.conn.Close() }

// Poll takes in what has happened since the last call. It reports whether the
// [View] may have changed or events were lost, and calls each with the other events.
func (w *Watch) Poll(each func(Event)) (changed bool) {
	for {
		err := nlwire.Receive(w.conn, false, func(m nlwire.Message) {
			if event, apart := decode(m); !apart {
				changed = true
			} else if each != nil {
				each(event)
			}
		})
		if err != nil && !errors.Is(err, unix.ENOBUFS) {
			return changed || !errors.Is(err, unix.EAGAIN)
		}
		changed = changed || err != nil
	}
}

// decode returns the event in a message, unless it bears on the view.
func decode(m nlwire.Message) (Event, bool) {
	number := func(kind uint16) uint32 {
		if data := nlwire.Find(m.Body[unix.SizeofRtMsg:], kind); len(data) == 4 {
			return binary.NativeEndian.Uint32(data)
		}
		return 0
	}
	if len(m.Body) < unix.SizeofRtMsg {
		return Event{}, false
	}
	switch m.Kind {
	case unix.RTM_NEWROUTE, unix.RTM_DELROUTE:
		event := Event{Deleted: m.Kind == unix.RTM_DELROUTE, Table: number(unix.RTA_TABLE), Protocol: m.Body[5]}
		return event, event.Table != unix.RT_TABLE_MAIN
	case unix.RTM_NEWRULE, unix.RTM_DELRULE:
		protocol := nlwire.Big(nlwire.Find(m.Body[unix.SizeofRtMsg:], unix.FRA_PROTOCOL))
		return Event{Deleted: m.Kind == unix.RTM_DELRULE, Priority: number(unix.FRA_PRIORITY), Protocol: byte(protocol)}, true
	case unix.RTM_NEWADDR, unix.RTM_DELADDR:
		const marks = unix.IFA_F_NODAD | unix.IFA_F_DEPRECATED
		leased := m.Body[0] == unix.AF_INET6 && m.Body[1] == 128 && m.Body[2]&marks == marks
		return Event{Deleted: m.Kind == unix.RTM_DELADDR, Leased: true}, leased
	}
	return Event{}, false
}
