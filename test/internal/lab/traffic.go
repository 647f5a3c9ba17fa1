package lab

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/netip"
	"strings"
	"time"
)

// EchoPort answers a datagram with one of the same size that starts with the
// sender's address. Over TCP it says the address on a line, and then echoes.
const EchoPort = 7

// Listen opens a TCP listener as a user.
func (m *Machine) Listen(uid uint32, address string) (listener net.Listener) {
	m.t.Helper()
	m.check(m.As(uid, func() (err error) {
		listener, err = net.Listen("tcp", address)
		return err
	}))
	m.t.Cleanup(func() { _ = listener.Close() })
	return listener
}

// ListenUDP opens a UDP socket as a user.
func (m *Machine) ListenUDP(uid uint32, address string) (conn *net.UDPConn) {
	m.t.Helper()
	m.check(m.As(uid, func() error {
		local, err := net.ResolveUDPAddr("udp", address)
		if err == nil {
			conn, err = net.ListenUDP("udp", local)
		}
		return err
	}))
	m.t.Cleanup(func() { _ = conn.Close() })
	return conn
}

// ServeTCP runs a user's server. An accepted socket belongs to whoever accepts it.
func (m *Machine) ServeTCP(uid uint32, address string, handle func(net.Conn)) {
	m.t.Helper()
	listener := m.Listen(uid, address)
	go func() {
		_ = m.As(uid, func() error {
			for {
				conn, err := listener.Accept()
				if err != nil {
					return err
				}
				go func() {
					defer conn.Close()
					handle(conn)
				}()
			}
		})
	}()
}

// EchoTCP is the handler of [EchoPort].
func EchoTCP(conn net.Conn) {
	fmt.Fprintln(conn, conn.RemoteAddr())
	_, _ = io.Copy(conn, struct{ io.Reader }{conn}) // hidden from splice
}

// EchoUDP answers as [EchoPort] does, until the socket is closed.
func EchoUDP(conn *net.UDPConn) {
	for buffer := make([]byte, 1<<16); ; {
		n, from, err := conn.ReadFromUDPAddrPort(buffer)
		if err != nil {
			return
		}
		copy(buffer[:n], netip.AddrPortFrom(from.Addr().Unmap(), from.Port()).String()+"\n")
		_, _ = conn.WriteToUDPAddrPort(buffer[:n], from)
	}
}

// ServeEcho serves [EchoPort] on some addresses.
func (m *Machine) ServeEcho(addresses ...string) {
	for _, address := range addresses {
		go EchoUDP(m.ListenUDP(0, At(address, EchoPort)))
		m.ServeTCP(0, At(address, EchoPort), EchoTCP)
	}
}

// At joins an address and a port.
func At(address string, port int) string { return net.JoinHostPort(address, fmt.Sprint(port)) }

// Dial connects as a user, from a source address unless that is empty.
func (m *Machine) Dial(uid uint32, network, source, to string) (conn net.Conn, err error) {
	dialer := net.Dialer{Timeout: 10 * time.Second}
	if ip := net.ParseIP(source); ip != nil && network == "tcp" {
		dialer.LocalAddr = &net.TCPAddr{IP: ip}
	} else if ip != nil {
		dialer.LocalAddr = &net.UDPAddr{IP: ip}
	}
	err = m.As(uid, func() error {
		conn, err = dialer.Dial(network, to)
		return err
	})
	if err == nil {
		m.t.Cleanup(func() { _ = conn.Close() })
	}
	return conn, err
}

// Ask has an echo server say where a connection comes from. Over UDP, it takes
// one datagram of size bytes each way.
func Ask(conn net.Conn, size int) (netip.AddrPort, error) {
	_ = conn.SetDeadline(time.Now().Add(10 * time.Second))
	if _, isUDP := conn.(*net.UDPConn); isUDP {
		if _, err := conn.Write(make([]byte, size)); err != nil {
			return netip.AddrPort{}, err
		}
	}
	line, err := bufio.NewReaderSize(conn, 1<<16).ReadString('\n')
	if err != nil {
		return netip.AddrPort{}, err
	}
	return netip.ParseAddrPort(strings.TrimSpace(line))
}

// Seen returns the source that an echo server sees for a user's new connection.
func (m *Machine) Seen(uid uint32, network, source, to string) (netip.AddrPort, error) {
	conn, err := m.Dial(uid, network, source, to)
	if err != nil {
		return netip.AddrPort{}, err
	}
	defer conn.Close()
	return Ask(conn, 64)
}

// Probe is [Machine.Seen] over UDP, but soon gives up on the answer: while a change
// spreads, a datagram may be lost, and waiting for it would miss what comes next.
func (m *Machine) Probe(uid uint32, to string) (netip.AddrPort, error) {
	conn, err := m.Dial(uid, "udp", "", to)
	if err != nil {
		return netip.AddrPort{}, err
	}
	defer time.AfterFunc(300*time.Millisecond, func() { _ = conn.Close() }).Stop()
	defer conn.Close()
	return Ask(conn, 64)
}

// Session opens a session by `multiip session open`, which lasts until the process is finished or killed.
func (m *Machine) Session(user string) *Process {
	m.t.Helper()
	user = Quote(user)
	return m.Start("multiip session open " + user + "; echo opened; read -r _ || multiip session close " + user).Await("opened")
}

// Variable returns the value of NAME=VALUE in a process's output.
func (p *Process) Variable(name string) string {
	_, rest, _ := strings.Cut(p.Output(), name+"=")
	value, _, _ := strings.Cut(rest, "\n")
	return value
}

// Address returns the IPv4 address that a session got.
func (p *Process) Address() string { return p.Variable("MULTIIP_ADDRESS") }

// Address6 returns the IPv6 address that a session got.
func (p *Process) Address6() string { return p.Variable("MULTIIP_ADDRESS6") }
