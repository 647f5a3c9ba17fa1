package main

import (
	"io"
	"net"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"

	"github.com/multiip/multiip/test/internal/lab"
)

const (
	sinkPort    = 9
	payloadSize = 64
	bulkBytes   = 64 << 20
)

// uplink connects a machine to an outside that takes datagrams on some ports and
// never reads them.
func (b *bench) uplink(edge *lab.Machine, ports int) host {
	outside := lab.NewOutside(b)
	lab.Uplink(edge, outside)
	outside.Run("ip route add 10.77.0.0/16 via " + lab.Edge)
	for port := range ports {
		outside.ListenUDP(0, lab.At("", sinkPort+port))
	}
	return host{edge, outside, outside.Listen(0, lab.At("", sinkPort))}
}

// host is a machine that sends, and the far end of its streams.
type host struct {
	*lab.Machine
	outside *lab.Machine
	sink    net.Listener
}

func sockaddr(server string, port int) (int, unix.Sockaddr) {
	addr := netip.MustParseAddr(server)
	if addr.Is4() {
		return unix.AF_INET, &unix.SockaddrInet4{Addr: addr.As4(), Port: port}
	}
	return unix.AF_INET6, &unix.SockaddrInet6{Addr: addr.As16(), Port: port}
}

// sendTime returns the time of one datagram, on average over some users. On veth that includes its delivery.
func (b *bench) sendTime(m host, uids []uint32, server string, connected bool) func() time.Duration {
	const budget, batch = 10 * time.Millisecond, 20
	return func() (total time.Duration) {
		for _, uid := range uids {
			b.check(m.As(uid, func() error {
				family, to := sockaddr(server, sinkPort)
				fd, err := unix.Socket(family, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
				if err != nil {
					return err
				}
				defer unix.Close(fd)
				if connected {
					err, to = unix.Connect(fd, to), nil
				}
				payload, sent, began := make([]byte, payloadSize), 0, time.Now()
				for ; err == nil && (sent%batch != 0 || time.Since(began) < budget); sent++ {
					err = unix.Sendto(fd, payload, 0, to)
				}
				total += time.Since(began) / time.Duration(max(sent, 1))
				return err
			}))
		}
		return total / time.Duration(len(uids))
	}
}

// bulkTime returns the time of one large upload. One goroutine sends and receives
// in turn, so that the time is the work done, and not where the scheduler put the two ends.
func (b *bench) bulkTime(h host, uid uint32, source, server string) func() time.Duration {
	chunk := make([]byte, 128<<10)
	return func() time.Duration {
		conn, err := h.Dial(uid, "tcp", source, lab.At(server, sinkPort))
		b.check(err)
		defer conn.Close()
		b.check(conn.(*net.TCPConn).SetWriteBuffer(2 * len(chunk)))
		far, err := h.sink.Accept()
		b.check(err)
		defer far.Close()
		return timed(func() {
			for range bulkBytes / len(chunk) {
				_, err := conn.Write(chunk)
				b.check(err)
				_, err = io.ReadFull(far, chunk)
				b.check(err)
			}
		})
	}
}
