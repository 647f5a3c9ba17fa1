package routing

import (
	"encoding/binary"
	"log/slog"
	"net"
	"net/netip"
	"slices"

	"github.com/mdlayher/arp"
	"github.com/mdlayher/ndp"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// announcer tells neighbours that an address is now on this host, so that they
// do not go on sending to the host that had it before.
type announcer struct {
	// socket stays open, as closing a packet socket takes milliseconds. It receives nothing.
	socket   int
	hardware map[int]net.HardwareAddr
	recent   map[netip.Addr]int
}

func newAnnouncer() *announcer {
	socket, err := unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		slog.Warn("cannot announce addresses to neighbours: grant CAP_NET_RAW", "error", err)
		socket = -1
	}
	return &announcer{socket: socket, recent: map[netip.Addr]int{}}
}

func (a *announcer) close() { _ = unix.Close(a.socket) }

func (a *announcer) learnLinks(h *netlink.Handle) error {
	links, err := h.LinkList()
	a.hardware = map[int]net.HardwareAddr{}
	for _, link := range links {
		if attrs := link.Attrs(); attrs.EncapType == "ether" {
			a.hardware[attrs.Index] = attrs.HardwareAddr
		}
	}
	return err
}

func (a *announcer) announce(addr netip.Addr, link int) {
	a.recent[addr] = link
	a.send(addr, link)
}

func (a *announcer) cancel(addr netip.Addr) { delete(a.recent, addr) }

func (a *announcer) repeat() {
	for addr, link := range a.recent {
		a.send(addr, link)
	}
	clear(a.recent)
}

// send is best effort: without it, neighbours find the address when their caches expire.
func (a *announcer) send(addr netip.Addr, link int) {
	mac := a.hardware[link]
	if mac == nil {
		return
	}
	build, etherType, to := gratuitousARP, uint16(unix.ETH_P_ARP), [8]byte{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}
	if addr.Is6() {
		build, etherType, to = unsolicitedNA, unix.ETH_P_IPV6, [8]byte{0x33, 0x33, 0, 0, 0, 1}
	}
	if packet, err := build(addr, mac); err == nil {
		protocol := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, etherType))
		_ = unix.Sendto(a.socket, packet, 0, &unix.SockaddrLinklayer{Protocol: protocol, Ifindex: link, Halen: 6, Addr: to})
	}
}

func gratuitousARP(addr netip.Addr, mac net.HardwareAddr) ([]byte, error) {
	packet, err := arp.NewPacket(arp.OperationRequest, mac, addr, make(net.HardwareAddr, len(mac)), addr)
	if err != nil {
		return nil, err
	}
	return packet.MarshalBinary()
}

func unsolicitedNA(addr netip.Addr, mac net.HardwareAddr) ([]byte, error) {
	const hopLimit = 255
	everyone := netip.IPv6LinkLocalAllNodes()
	message, err := ndp.MarshalMessageChecksum(&ndp.NeighborAdvertisement{
		Override: true, TargetAddress: addr, Options: []ndp.Option{&ndp.LinkLayerAddress{Direction: ndp.Target, Addr: mac}},
	}, addr, everyone)
	header := []byte{6 << 4, 0, 0, 0, 0, byte(len(message)), unix.IPPROTO_ICMPV6, hopLimit}
	return slices.Concat(header, addr.AsSlice(), everyone.AsSlice(), message), err
}
