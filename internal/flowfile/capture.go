package flowfile

import (
	"bufio"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/ip4defrag"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"github.com/multiip/multiip/internal/flowwire"
)

const (
	pcapNG = "\x0a\x0d\x0d\x0a"
	// maxPacket is the largest snapshot that libpcap takes.
	maxPacket = 1 << 18
	// fragmentTime is how long the parts of a datagram may lie apart.
	fragmentTime = 30 * time.Second
)

func isCapture(start []byte) bool {
	return slices.Contains([]string{pcapNG, "\xd4\xc3\xb2\xa1", "\xa1\xb2\xc3\xd4", "\x4d\x3c\xb2\xa1", "\xa1\xb2\x3c\x4d"}, string(start))
}

// capture picks the exports out of captured packets.
type capture struct {
	source interface {
		ZeroCopyReadPacketData() ([]byte, gopacket.CaptureInfo, error)
		LinkType() layers.LinkType
	}
	port       uint16
	fragments4 *ip4defrag.IPv4Defragmenter
	swept      time.Time
}

func openCapture(raw *bufio.Reader, options Options) (*Reader, error) {
	c := &capture{port: options.Port, fragments4: ip4defrag.NewIPv4Defragmenter()}
	var err error
	if start, _ := raw.Peek(4); string(start) == pcapNG {
		c.source, err = pcapgo.NewNgReader(raw, pcapgo.NgReaderOptions{WantMixedLinkType: true, SkipUnknownVersion: true})
	} else {
		var classic *pcapgo.Reader
		if classic, err = pcapgo.NewReader(raw); err == nil {
			classic.SetSnaplen(maxPacket)
			c.source = classic
		}
	}
	if err != nil {
		return nil, fmt.Errorf("it is not a whole capture: %w", err)
	}
	return decoding(options, c.next), nil
}

func (c *capture) next() (datagram, error) {
	for {
		data, info, err := c.source.ZeroCopyReadPacketData()
		if err != nil {
			return datagram{}, err
		}
		link := c.source.LinkType()
		if len(info.AncillaryData) > 0 {
			link, _ = info.AncillaryData[0].(layers.LinkType)
		}
		from, segment := c.udp(gopacket.NewPacket(data, link, gopacket.Lazy).NetworkLayer(), info.Timestamp)
		var udp layers.UDP
		if udp.DecodeFromBytes(segment, gopacket.NilDecodeFeedback) != nil {
			continue
		}
		if c.port == 0 && flowwire.Recognised(udp.Payload) || c.port != 0 && c.port == uint16(udp.DstPort) {
			addr, _ := netip.AddrFromSlice(from)
			return datagram{netip.AddrPortFrom(addr, uint16(udp.SrcPort)), info.Timestamp, udp.Payload}, nil
		}
	}
}

// udp returns the sender and the whole UDP segment of a packet, if it has one.
func (c *capture) udp(network gopacket.NetworkLayer, at time.Time) (from net.IP, segment []byte) {
	switch ip := network.(type) {
	case *layers.IPv4:
		if at.Sub(c.swept).Abs() > fragmentTime {
			c.fragments4.DiscardOlderThan(at.Add(-fragmentTime))
			c.swept = at
		}
		if ip.Protocol == layers.IPProtocolUDP {
			if whole, _ := c.fragments4.DefragIPv4WithTimestamp(ip, at); whole != nil {
				return ip.SrcIP, whole.Payload
			}
		}
	case *layers.IPv6:
		if ip.NextHeader == layers.IPProtocolUDP {
			return ip.SrcIP, ip.Payload
		}
	}
	return nil, nil
}
