// Package conns reads and removes the connections that conntrack tracks.
package conns

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/multiip/multiip/internal/nlwire"
)

// From linux/netfilter/nfnetlink_conntrack.h and nf_conntrack_common.h.
const (
	msgNew    = unix.NFNL_SUBSYS_CTNETLINK << 8
	msgGet    = unix.NFNL_SUBSYS_CTNETLINK<<8 | 1
	msgDelete = unix.NFNL_SUBSYS_CTNETLINK<<8 | 2

	attrOriginal, attrReply, attrStatus   = 1, 2, 3
	attrOriginalCount, attrReplyCount     = 9, 10
	attrMark, attrID, attrZone            = 8, 12, 18
	tupleIP, tupleProtocol                = 1, 2
	ipSource4, ipDestination4             = 1, 2
	ipSource6, ipDestination6             = 3, 4
	protoNumber, protoSource, protoTarget = 1, 2, 3
	protoICMPID, protoICMP6ID             = 4, 7
	countPackets, countBytes              = 1, 2

	statusSeenReply = 1 << 1
)

// Side is one direction of a connection. For ICMP, both ports are the echo identifier.
type Side struct {
	Source, Destination netip.AddrPort
	// The counts are 0 unless accounting is on.
	Packets, Bytes int64
}

// Conn is a tracked connection. Where it is translated, Reply is not the mirror image of Original.
type Conn struct {
	ID, Mark        uint32
	Protocol        byte
	Original, Reply Side
	Answered        bool
}

// Involves reports whether either end has, before or after translation, an address that is wanted.
func (c Conn) Involves(wanted func(netip.Addr) bool) bool {
	return wanted(c.Original.Source.Addr()) || wanted(c.Reply.Source.Addr()) || wanted(c.Original.Destination.Addr())
}

func decode(attrs []byte) (c Conn) {
	for kind, data := range nlwire.Attributes(attrs) {
		switch kind {
		case attrOriginal:
			c.Protocol = c.Original.decodeTuple(data)
		case attrReply:
			c.Reply.decodeTuple(data)
		case attrOriginalCount:
			c.Original.decodeCounts(data)
		case attrReplyCount:
			c.Reply.decodeCounts(data)
		case attrStatus:
			c.Answered = nlwire.Big(data)&statusSeenReply != 0
		case attrMark:
			c.Mark = uint32(nlwire.Big(data))
		case attrID:
			c.ID = uint32(nlwire.Big(data))
		}
	}
	return c
}

func (s *Side) decodeTuple(tuple []byte) (protocol byte) {
	var source, destination netip.Addr
	for kind, data := range nlwire.Attributes(nlwire.Find(tuple, tupleIP)) {
		switch kind {
		case ipSource4, ipSource6:
			source, _ = netip.AddrFromSlice(data)
		case ipDestination4, ipDestination6:
			destination, _ = netip.AddrFromSlice(data)
		}
	}
	var from, to uint16
	for kind, data := range nlwire.Attributes(nlwire.Find(tuple, tupleProtocol)) {
		switch n := uint16(nlwire.Big(data)); kind {
		case protoNumber:
			protocol = byte(n)
		case protoSource:
			from = n
		case protoTarget:
			to = n
		case protoICMPID, protoICMP6ID:
			from, to = n, n
		}
	}
	s.Source, s.Destination = netip.AddrPortFrom(source, from), netip.AddrPortFrom(destination, to)
	return protocol
}

func (s *Side) decodeCounts(counts []byte) {
	s.Packets, s.Bytes = int64(nlwire.Big(nlwire.Find(counts, countPackets))), int64(nlwire.Big(nlwire.Find(counts, countBytes)))
}

// dump calls each with the family and attributes of every connection.
func dump(sock *netlink.Conn, each func(family byte, attrs []byte)) error {
	return nlwire.Ask(sock, msgGet, unix.NLM_F_DUMP, nlwire.Netfilter(unix.AF_UNSPEC), func(reply []byte) {
		each(reply[0], reply[nlwire.NetfilterLen:])
	})
}

func withSocket(f func(*netlink.Conn) error) error {
	sock, err := netlink.Dial(unix.NETLINK_NETFILTER, nil)
	if err == nil {
		err = errors.Join(f(sock), sock.Close())
	}
	if err != nil {
		return fmt.Errorf("conntrack: %w", err)
	}
	return nil
}

// Each calls f with every connection, in constant memory.
func Each(f func(Conn)) error {
	return withSocket(func(sock *netlink.Conn) error {
		return dump(sock, func(_ byte, attrs []byte) { f(decode(attrs)) })
	})
}

// Forget removes the connections that doomed accepts.
func Forget(doomed func(Conn) bool) error {
	return withSocket(func(sock *netlink.Conn) error {
		var requests [][]byte
		err := dump(sock, func(family byte, attrs []byte) {
			// Without its tuple, the request would flush the whole table.
			if c := decode(attrs); c.Original.Source.IsValid() && doomed(c) {
				request := nlwire.Append(nlwire.Netfilter(family), attrOriginal|unix.NLA_F_NESTED, nlwire.Find(attrs, attrOriginal))
				if zone := nlwire.Find(attrs, attrZone); zone != nil {
					request = nlwire.Append(request, attrZone, zone)
				}
				requests = append(requests, nlwire.Append(request, attrID, binary.BigEndian.AppendUint32(nil, c.ID)))
			}
		})
		if err != nil {
			return err
		}
		for _, request := range requests {
			if err := nlwire.Ask(sock, msgDelete, 0, request, func([]byte) {}); err != nil && !errors.Is(err, unix.ENOENT) {
				return err
			}
		}
		return nil
	})
}
