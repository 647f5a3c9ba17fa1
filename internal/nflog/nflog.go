// Package nflog receives the headers of the packets that nftables logs to a group.
package nflog

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/multiip/multiip/internal/nlwire"
)

// From linux/netfilter/nfnetlink_log.h.
const (
	msgPacket = unix.NFNL_SUBSYS_ULOG << 8
	msgConfig = unix.NFNL_SUBSYS_ULOG<<8 | 1

	configCommand, configMode, configBatchBytes, configTimeout, configBatchPackets = 1, 2, 3, 4, 5
	commandBind, copyPacket                                                        = 1, 2

	attrHeader, attrMark, attrPayload, attrPrefix, attrUID = 1, 2, 9, 10, 11
)

const (
	// headerBytes has room for IPv4's options, and for some of IPv6's.
	headerBytes = 128
	// Delay bounds how long the kernel holds a packet back to fill a batch: a hundredth of a second, and its timer's slack.
	Delay = 30 * time.Millisecond
)

// Packet is a TCP or UDP packet that was logged.
type Packet struct {
	In                  bool
	Protocol, TCPFlags  uint8
	Source, Destination netip.AddrPort
	// Prefix is the first byte of the rule's prefix, or 0.
	Prefix byte
	// Owned says that the packet has a socket, which is the UID's.
	Owned     bool
	UID, Mark uint32
}

// Listener is the one listener of a group.
type Listener struct{ sock *netlink.Conn }

// Listen gives the kernel buffer bytes to queue packets in.
func Listen(group uint16, buffer int) (*Listener, error) {
	sock, err := netlink.Dial(unix.NETLINK_NETFILTER, nil)
	if err != nil {
		return nil, err
	}
	_ = sock.SetReadBuffer(buffer) // a smaller one only overflows sooner
	number := func(n uint32) []byte { return binary.BigEndian.AppendUint32(nil, n) }
	body := binary.BigEndian.AppendUint16([]byte{unix.AF_UNSPEC, unix.NFNETLINK_V0}, group)
	body = nlwire.Append(body, configCommand, []byte{commandBind})
	body = nlwire.Append(body, configMode, append(number(headerBytes), copyPacket, 0))
	body = nlwire.Append(body, configBatchBytes, number(15<<10))
	body = nlwire.Append(body, configBatchPackets, number(1000))
	body = nlwire.Append(body, configTimeout, number(1))
	if err := nlwire.Ask(sock, msgConfig, 0, body, func([]byte) {}); err != nil {
		return nil, errors.Join(fmt.Errorf("listen to NFLOG group %d, which no other program may use: %w", group, err), sock.Close())
	}
	return &Listener{sock}, nil
}

// Close leaves the group.
func (l *Listener) Close() { _ = l.sock.Close() }

// Poll calls each with the packets of up to limit batches, and reports whether more may be waiting.
func (l *Listener) Poll(limit int, each func(Packet)) (more bool, err error) {
	return nlwire.Poll(l.sock, limit, func(m nlwire.Message) {
		if m.Kind == msgPacket && len(m.Body) > nlwire.NetfilterLen {
			if p, whole := decode(m.Body[nlwire.NetfilterLen:]); whole {
				each(p)
			}
		}
	})
}

func decode(attrs []byte) (p Packet, whole bool) {
	for kind, data := range nlwire.Attributes(attrs) {
		switch {
		case kind == attrHeader && len(data) > 2:
			p.In = data[2] == unix.NF_INET_LOCAL_IN
		case kind == attrPrefix && len(data) > 0:
			p.Prefix = data[0]
		case kind == attrMark:
			p.Mark = uint32(nlwire.Big(data))
		case kind == attrUID:
			p.Owned, p.UID = true, uint32(nlwire.Big(data))
		case kind == attrPayload:
			whole = p.decodeHeaders(data)
		}
	}
	return p, whole
}

func (p *Packet) decodeHeaders(ip []byte) bool {
	var source, destination netip.Addr
	var offset int
	switch {
	case len(ip) >= 20 && ip[0]>>4 == 4:
		source, destination = netip.AddrFrom4([4]byte(ip[12:])), netip.AddrFrom4([4]byte(ip[16:]))
		p.Protocol, offset = ip[9], int(ip[0]&0xf)*4
	case len(ip) >= 40 && ip[0]>>4 == 6:
		source, destination = netip.AddrFrom16([16]byte(ip[8:])), netip.AddrFrom16([16]byte(ip[24:]))
		p.Protocol, offset = ip[6], 40
		for offset+2 <= len(ip) && (p.Protocol == unix.IPPROTO_HOPOPTS || p.Protocol == unix.IPPROTO_ROUTING || p.Protocol == unix.IPPROTO_DSTOPTS) {
			p.Protocol, offset = ip[offset], offset+8+8*int(ip[offset+1])
		}
	}
	const flagsOffset = 13
	if p.Protocol == unix.IPPROTO_TCP && len(ip) > offset+flagsOffset {
		p.TCPFlags = ip[offset+flagsOffset]
	} else if p.Protocol != unix.IPPROTO_UDP || len(ip) < offset+4 {
		return false
	}
	p.Source = netip.AddrPortFrom(source, binary.BigEndian.Uint16(ip[offset:]))
	p.Destination = netip.AddrPortFrom(destination, binary.BigEndian.Uint16(ip[offset+2:]))
	return true
}
