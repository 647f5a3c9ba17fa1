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
	bulkBytes   = 256 << 20
)

// newSink returns an outside that takes datagrams on some ports and never reads them, and discards streams.
func newSink(b *bench, ports int) *lab.Machine {
	outside := lab.NewOutside(b)
	for port := range ports {
		outside.ListenUDP(0, lab.At("", sinkPort+port))
	}
	outside.ServeTCP(0, lab.At("", sinkPort), func(conn net.Conn) {
		_, _ = io.CopyBuffer(struct{ io.Writer }{io.Discard}, struct{ io.Reader }{conn}, make([]byte, 1<<20))
	})
	return outside
}

func sockaddr(server string, port int) (int, unix.Sockaddr) {
	addr := netip.MustParseAddr(server)
	if addr.Is4() {
		return unix.AF_INET, &unix.SockaddrInet4{Addr: addr.As4(), Port: port}
	}
	return unix.AF_INET6, &unix.SockaddrInet6{Addr: addr.As16(), Port: port}
}

// sendTime returns the time of one datagram, on average over some users. On veth that includes its delivery.
func (b *bench) sendTime(m *lab.Machine, uids []uint32, server string, connected bool) func() time.Duration {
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

// bulkTime returns the time of one large upload.
func (b *bench) bulkTime(m *lab.Machine, uid uint32, source, server string) func() time.Duration {
	chunk := make([]byte, 1<<20)
	return func() time.Duration {
		conn, err := m.Dial(uid, "tcp", source, lab.At(server, sinkPort))
		b.check(err)
		defer conn.Close()
		return timed(func() {
			for range bulkBytes / len(chunk) {
				_, err := conn.Write(chunk)
				b.check(err)
			}
		})
	}
}
