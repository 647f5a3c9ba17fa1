package dhcp

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv4"
	"github.com/insomniacslk/dhcp/dhcpv4/nclient4"
	"github.com/mdlayher/arp"
	"github.com/mdlayher/packet"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/multiip/multiip/internal/hostnet"
)

const (
	// A message is sent again after firstTimeout, and then after twice as long each time.
	firstTimeout = time.Second
	tries        = 3
	// probeTime is how long a machine that uses an offered address has to say so.
	probeTime = 300 * time.Millisecond
)

// toClientPort keeps a busy host's other packets out of the socket: it passes
// UDP to port 68, unless it is a later fragment.
var toClientPort = []bpf.Instruction{
	bpf.LoadAbsolute{Off: 9, Size: 1},
	bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: unix.IPPROTO_UDP, SkipTrue: 6},
	bpf.LoadAbsolute{Off: 6, Size: 2},
	bpf.JumpIf{Cond: bpf.JumpBitsSet, Val: 0x1fff, SkipTrue: 4},
	bpf.LoadMemShift{Off: 0},
	bpf.LoadIndirect{Off: 2, Size: 2},
	bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: dhcpv4.ClientPort, SkipTrue: 1},
	bpf.RetConstant{Val: 1 << 16},
	bpf.RetConstant{Val: 0},
}

// wire speaks DHCP on one link. Replies are read below the IP stack, so the
// host's own DHCP client keeps port 68 and the guard does not see them.
type wire struct {
	link *net.Interface
	*nclient4.Client
}

// linkOf returns the interface on which the host reaches addr without a router.
func linkOf(addr netip.Addr) (*net.Interface, error) {
	view, err := hostnet.Current()
	if err != nil {
		return nil, err
	}
	route, found := view.RouteTo(addr)
	if !found || route.Gw != nil {
		return nil, fmt.Errorf("this host is on no link that has %s, so no DHCP server can lease it here", addr)
	}
	return net.InterfaceByIndex(hostnet.Links(route)[0])
}

func dial(link *net.Interface) (*wire, error) {
	filter, err := bpf.Assemble(toClientPort)
	if err != nil {
		return nil, err
	}
	raw, err := packet.Listen(link, packet.Datagram, unix.ETH_P_IP, &packet.Config{Filter: filter})
	if err != nil {
		return nil, err
	}
	conn := routedUnicast{nclient4.NewBroadcastUDPConn(raw, &net.UDPAddr{Port: dhcpv4.ClientPort})}
	client, err := nclient4.NewWithConn(conn, link.HardwareAddr, nclient4.WithTimeout(firstTimeout), nclient4.WithRetry(tries))
	return &wire{link, client}, err
}

// routedUnicast sends to a server from the host's own address. The library
// would send from 0.0.0.0, which dnsmasq ignores and no router forwards.
type routedUnicast struct{ net.PacketConn }

func (c routedUnicast) WriteTo(message []byte, to net.Addr) (int, error) {
	server, ok := to.(*net.UDPAddr)
	if !ok || server.IP.Equal(net.IPv4bcast) {
		return c.PacketConn.WriteTo(message, to)
	}
	return sendTo(server, message)
}

func sendTo(server *net.UDPAddr, message []byte) (int, error) {
	conn, err := net.DialUDP("udp4", nil, server)
	if err != nil {
		return 0, err
	}
	defer conn.Close()
	return conn.Write(message)
}

// message starts a message about a lease. All users share the host's MAC, so
// the client identifier must be in every one.
func (w *wire) message(kind dhcpv4.MessageType, l lease, more ...dhcpv4.Modifier) (*dhcpv4.DHCPv4, error) {
	return dhcpv4.New(append([]dhcpv4.Modifier{dhcpv4.WithMessageType(kind), dhcpv4.WithHwAddr(w.link.HardwareAddr), identify(l.Client)}, more...)...)
}

func identify(client string) dhcpv4.Modifier {
	const notHardware = "\x00"
	return dhcpv4.WithOption(dhcpv4.OptClientIdentifier([]byte(notHardware + client)))
}

func (l lease) server() *net.UDPAddr {
	return &net.UDPAddr{IP: l.Server.AsSlice(), Port: dhcpv4.ServerPort}
}

// acquire goes from DISCOVER to ACK, and takes only an offer that accept allows.
func (w *wire) acquire(ctx context.Context, client string, accept func(netip.Addr) bool) (*dhcpv4.DHCPv4, error) {
	options := []dhcpv4.Modifier{identify(client), dhcpv4.WithBroadcast(true)}
	discover, err := dhcpv4.NewDiscovery(w.link.HardwareAddr, options...)
	if err != nil {
		return nil, err
	}
	offer, err := w.SendAndRead(ctx, nclient4.DefaultServers, discover, func(reply *dhcpv4.DHCPv4) bool {
		return reply.MessageType() == dhcpv4.MessageTypeOffer && accept(hostnet.Addr(reply.YourIPAddr))
	})
	if err != nil {
		return nil, err
	}
	granted, err := w.RequestFromOffer(ctx, offer, options...)
	if err != nil {
		return nil, err
	}
	return granted.ACK, nil
}

// renew asks the lease's server, or while rebinding any server, and returns its ACK or NAK.
func (w *wire) renew(ctx context.Context, l lease, rebinding bool) (*dhcpv4.DHCPv4, error) {
	request, err := w.message(dhcpv4.MessageTypeRequest, l, dhcpv4.WithClientIP(l.Address.AsSlice()))
	if err != nil {
		return nil, err
	}
	to := l.server()
	if rebinding {
		to = nclient4.DefaultServers
	}
	return w.SendAndRead(ctx, to, request, nclient4.IsMessageType(dhcpv4.MessageTypeAck, dhcpv4.MessageTypeNak))
}

// tell sends a RELEASE or a DECLINE, to which there is no answer.
func (w *wire) tell(kind dhcpv4.MessageType, l lease) error {
	address := dhcpv4.WithClientIP(l.Address.AsSlice())
	if kind == dhcpv4.MessageTypeDecline {
		address = dhcpv4.WithOption(dhcpv4.OptRequestedIPAddress(l.Address.AsSlice()))
	}
	message, err := w.message(kind, l, address, dhcpv4.WithOption(dhcpv4.OptServerIdentifier(l.Server.AsSlice())))
	if err == nil {
		_, err = sendTo(l.server(), message.ToBytes())
	}
	return err
}

// inUse sends the ARP probe of RFC 5227, and reports whether a machine answers for addr.
func (w *wire) inUse(addr netip.Addr) (bool, error) {
	client, err := arp.Dial(w.link)
	if err != nil {
		return false, err
	}
	defer client.Close()
	probe, err := arp.NewPacket(arp.OperationRequest, w.link.HardwareAddr, netip.IPv4Unspecified(), make(net.HardwareAddr, 6), addr)
	if err == nil {
		err = errors.Join(client.SetDeadline(time.Now().Add(probeTime)), client.WriteTo(probe, nclient4.BroadcastMac))
	}
	for err == nil {
		var heard *arp.Packet
		if heard, _, err = client.Read(); err == nil && heard.SenderIP == addr {
			return true, nil
		}
	}
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return false, nil
	}
	return false, err
}
