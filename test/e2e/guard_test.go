package e2e

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/multiip/multiip/test/internal/lab"
)

var address = netip.MustParseAddrPort

func sockaddr(a netip.AddrPort) unix.Sockaddr {
	if a.Addr().Is4() {
		return &unix.SockaddrInet4{Addr: a.Addr().As4(), Port: int(a.Port())}
	}
	return &unix.SockaddrInet6{Addr: a.Addr().As16(), Port: int(a.Port())}
}

// attempt is one datagram with a chosen source.
type attempt struct {
	source, to                                string
	ping, pktinfo, freebind, device, mappedV4 bool
}

func (a attempt) send() error {
	source, to := netip.MustParseAddr(a.source), netip.MustParseAddr(a.to)
	if a.mappedV4 {
		source, to = netip.AddrFrom16(source.As16()), netip.AddrFrom16(to.As16())
	}
	family, protocol, payload := unix.AF_INET, 0, make([]byte, 64)
	if to.Is6() {
		family = unix.AF_INET6
	}
	if a.ping {
		protocol, payload[0] = map[bool]int{true: unix.IPPROTO_ICMP, false: unix.IPPROTO_ICMPV6}[to.Is4()], map[bool]byte{true: 8, false: 128}[to.Is4()]
	}
	fd, err := unix.Socket(family, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, protocol)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	if a.freebind {
		err = errors.Join(err, unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_FREEBIND, 1))
	}
	if a.device {
		err = errors.Join(err, unix.BindToDevice(fd, "wan"))
	}
	var control []byte
	switch {
	case !a.pktinfo:
		err = errors.Join(err, unix.Bind(fd, sockaddr(netip.AddrPortFrom(source, 0))))
	case source.Is4():
		control = unix.PktInfo4(&unix.Inet4Pktinfo{Spec_dst: source.As4()})
	default:
		control = unix.PktInfo6(&unix.Inet6Pktinfo{Addr: source.As16()})
	}
	if err != nil {
		return fmt.Errorf("set-up: %v", err) //nolint:errorlint // it must not pass for the guard's refusal
	}
	return unix.Sendmsg(fd, payload, control, sockaddr(netip.AddrPortFrom(to, lab.EchoPort)), 0)
}

// forgeries returns every way to send from an IPv4 and an IPv6 address.
func forgeries(v4, v6 string) []attempt {
	all := []attempt{{source: v4, to: lab.Server, mappedV4: true}}
	for _, a := range []attempt{{source: v4, to: lab.Server}, {source: v6, to: lab.Server6}, {source: v4, to: "239.1.2.3"}, {source: v6, to: "ff0e::123"}} {
		all = append(all, a)
		for _, vary := range []func(*attempt){
			func(a *attempt) { a.ping = true }, func(a *attempt) { a.pktinfo = true },
			func(a *attempt) { a.freebind = true }, func(a *attempt) { a.device = true },
		} {
			varied := a
			vary(&varied)
			all = append(all, varied)
		}
	}
	return all
}

// watch counts, outside, the packets from some addresses.
func (s *site) watch(v4, v6 string) (packets func() string) {
	s.outside.Run(fmt.Sprintf(`nft 'add table netdev watch; add counter netdev watch seen
		add chain netdev watch in { type filter hook ingress device site priority 0; }
		add rule netdev watch in icmpv6 type 133-143 accept
		add rule netdev watch in ip saddr { %s } counter name seen; add rule netdev watch in ip6 saddr { %s } counter name seen'`, v4, v6))
	return func() string {
		return s.outside.Run(`nft list counter netdev watch seen | sed -nE 's/.*packets ([0-9]+).*/\1/p'`)
	}
}

func TestNoWayToForgeASource(t *testing.T) {
	s := single(t, settings{}, lab.PublicPool, lab.Pool6)
	victim, own := s.host.Session("alice"), s.host.Session("bob")
	const stranger = "2001:db8:bad::1"
	leaked := s.watch(victim.Address()+","+lab.Edge, victim.Address6()+","+lab.Edge6+","+stranger)
	attempts := append(forgeries(victim.Address(), victim.Address6()), forgeries(lab.Edge, lab.Edge6)...)
	attempts = append(attempts,
		attempt{source: stranger, to: lab.Server6, freebind: true},
		attempt{source: stranger, to: victim.Address6(), freebind: true}, // her answer would go outside
		attempt{source: victim.Address(), to: "127.0.0.1"},
	)
	for _, uid := range []uint32{bob, carol} { // carol never went through PAM
		for _, a := range attempts {
			// The kernel tells an IPv6 ping socket by ICMP, not when it sends.
			if err := s.host.As(uid, a.send); !errors.Is(err, syscall.EPERM) && (err != nil || !a.ping || !strings.Contains(a.to, ":")) {
				t.Errorf("UID %d, %+v: %v", uid, a, err)
			}
		}
		for source, to := range map[string]string{victim.Address(): echo, lab.Edge: echo, victim.Address6(): echo6, lab.Edge6: echo6} {
			s.blocked(uid, source, to)
		}
	}
	contains(t, s.host.Try("setpriv --reuid 1002 --regid 100 --clear-groups ping -c 1 -I "+victim.Address6()+" "+lab.Server6).Stdout, "prohibited")
	// Root in a user namespace is still bob.
	inside := s.host.Try("setpriv --reuid 1002 --regid 100 --clear-groups unshare -r curl -sS --interface " + victim.Address() + " " + echo)
	contains(t, inside.Stderr, "curl: (7)")
	equal(t, "packets that got out", leaked(), "0")

	for _, a := range forgeries(own.Address(), own.Address6()) {
		if err := s.host.As(bob, a.send); err != nil {
			t.Errorf("from his own address, %+v: %v", a, err)
		}
	}
	await(t, "who has usage", true, func() bool { return s.usage("")["bob"].PacketsOut > 0 })
	equal(t, "the victim's usage", s.usage("--user alice"), map[string]counts{})
	s.exchange(s.host, alice, echo, 1, 64)
	equal(t, "packets that the watch can see", leaked(), "1")
}

func TestOnlyTheHolderAnswersOnAnAddress(t *testing.T) {
	s := single(t, settings{agent: `udp_ports = [6000]`}, lab.PublicPool, lab.Pool6)
	victim := s.host.Session("alice")
	s.host.Session("bob")
	s.host.ServeTCP(bob, ":5001", lab.EchoTCP)
	s.host.ServeTCP(root, ":22", lab.EchoTCP)
	wildcard := s.host.ListenUDP(bob, ":5001")
	leaked := s.watch(victim.Address(), victim.Address6())
	for _, to := range []string{lab.At(victim.Address(), 5001), lab.At(victim.Address6(), 5001), lab.At(victim.Address(), 22), lab.At(victim.Address6(), 22), lab.At(lab.Edge, 5001)} {
		if err := s.outside.As(root, func() error {
			_, err := net.DialTimeout("tcp", to, 500*time.Millisecond)
			return err
		}); !os.IsTimeout(err) {
			t.Errorf("connecting to %s: %v", to, err)
		}
	}
	for _, to := range []string{victim.Address(), victim.Address6()} {
		must(must(s.outside.Dial(root, "udp", "", lab.At(to, 5001)))(t).Write(make([]byte, 1000)))(t)
	}
	silent(t, wildcard)
	equal(t, "packets from her address", leaked(), "0")
	// Nothing can know whose a SYN is until it is answered.
	s.awaitUsage("", map[string]counts{"alice": {BytesIn: 2*60 + 2*80, PacketsIn: 4}})

	must(s.outside.Seen(root, "tcp", "", lab.At(lab.Edge, 22)))(t)
	s.host.ServeTCP(alice, ":5002", lab.EchoTCP)
	for _, own := range []string{victim.Address(), victim.Address6()} {
		must(s.outside.Seen(root, "tcp", "", lab.At(own, 5002)))(t)
		go lab.EchoUDP(s.host.ListenUDP(alice, lab.At(own, 6000)))
		must(s.outside.Seen(root, "udp", "", lab.At(own, 6000)))(t)
		s.outside.Run("ping -c 1 " + own)
	}
	flood := s.outside.Try("ping -q -f -c 100 -s 1400 -W 0.1 " + victim.Address())
	if strings.Contains(flood.Stdout, " 0% packet loss") {
		t.Fatalf("a ping flood is answered in full: %s", flood)
	}
}

// uploadAndClose writes more than the path holds, closes, and checks that it all arrives.
func (s *site) uploadAndClose(uid uint32, source, server string, port int) {
	s.Helper()
	const size = 600_000
	listener := s.outside.Listen(root, lab.At(server, port))
	conn := must(s.host.Dial(uid, "tcp", source, lab.At(server, port)))(s).(*net.TCPConn)
	equal(s, "a buffer", conn.SetWriteBuffer(2*size), nil)
	must(conn.Write(make([]byte, size)))(s)
	conn.Close()
	accepted := must(listener.Accept())(s)
	defer accepted.Close()
	_ = accepted.SetDeadline(time.Now().Add(30 * time.Second))
	equal(s, "bytes that arrived after the close", must(io.Copy(io.Discard, accepted))(s), size)
}

func TestHonestTrafficIsNotHarmed(t *testing.T) {
	s := split(t, settings{}, lab.PublicPool, lab.Pool6)
	session := s.host.Session("alice")
	// The gateway must tell the host that its packets are too big.
	s.gateway.Run("ip route change default via 198.51.100.1 mtu 1280; ip route change default via 2001:db8:1::1 mtu lock 1280")
	s.host.Run("ethtool -K eth0 tso off gso off")
	for server, own := range map[string]string{lab.Server: session.Address(), lab.Server6: session.Address6()} {
		s.uploadAndClose(alice, "", server, 9)
		contains(t, s.host.Run("ip route get "+server+" uid 1001"), "mtu 1280")
		s.gateway.Run("ip neigh flush dev lan")
		if _, err := s.outside.Dial(root, "tcp", "", lab.At(own, 81)); !errors.Is(err, syscall.ECONNREFUSED) {
			t.Fatalf("a closed port gives %v", err)
		}
		if _, err := s.host.Seen(alice, "udp", "", lab.At(server, 81)); !errors.Is(err, syscall.ECONNREFUSED) {
			t.Fatalf("a closed UDP port outside gives %v", err)
		}
	}
	time.Sleep(1500 * time.Millisecond)
	equal(t, "violations", lab.JSON[violation](s.gateway, "violations"), []violation{})
}

func TestRewriteMode(t *testing.T) {
	bothShapes(t, settings{agent: `mode = "rewrite"`}, []string{natPool, lab.Pool6}, func(s *site) {
		victim, own := s.host.Session("alice"), s.host.Session("bob")
		conn := must(s.host.Dial(bob, "udp", victim.Address(), echo))(s)
		must(lab.Ask(conn, 100))(s)
		s.awaitUsage("", map[string]counts{"bob": {128, 128, 1, 1}})
		await(s, "violations", []violation{{"bob", victim.Address(), "rewrite", 1}}, func() []violation { return lab.JSON[violation](s.gateway, "violations") })

		hosts := map[bool][]string{true: {lab.Edge, lab.Edge6}, false: {lab.Address(0), "fd00:7::10"}}[s.host == s.gateway]
		for _, network := range []string{"tcp", "udp"} {
			for _, source := range []string{victim.Address(), hosts[0]} {
				equal(s, "the source", must(s.host.Seen(bob, network, source, echo))(s).Addr().String(), lab.Edge)
			}
			for _, source := range []string{victim.Address6(), hosts[1]} {
				equal(s, "the source", must(s.host.Seen(bob, network, source, echo6))(s).Addr().String(), own.Address6())
			}
		}
		s.uploadAndClose(bob, victim.Address(), lab.Server, 9)
		s.uploadAndClose(bob, victim.Address6(), lab.Server6, 9)
		s.blocked(carol, "", echo) // she has no address to rewrite to
		await(s, "his uploads", true, func() bool { return s.usage("")["bob"].BytesOut > 1_200_000 })
		equal(s, "the victim's usage", s.usage("--user alice"), map[string]counts{})
	})
}

func TestAuditModeOnlyLogs(t *testing.T) {
	s := single(t, settings{agent: `mode = "audit"`}, lab.PublicPool)
	s.sends(alice, echo, s.host.Session("alice").Address())
	equal(t, "the source", must(s.host.Seen(bob, "udp", "", echo))(t).Addr().String(), lab.Edge)
	await(t, "violations", []violation{{"bob", lab.Edge, "audit", 1}}, func() []violation { return lab.JSON[violation](s.host, "violations") })
}

func TestViolationsAreCountedOnceAndBounded(t *testing.T) {
	s := single(t, settings{}, lab.PublicPool)
	victim := s.host.Session("alice").Address()
	forge := func(uid uint32, n int, source func(int) attempt) {
		_ = s.host.As(uid, func() error {
			for i := range n {
				_ = source(i).send()
			}
			return nil
		})
	}
	violations := func(user string) func() []violation {
		return func() []violation { return lab.JSON[violation](s.host, "violations --user "+user) }
	}
	asVictim := func(int) attempt { return attempt{source: victim, to: lab.Server} }
	forge(bob, 5, asVictim)
	await(t, "violations", []violation{{"bob", victim, "reject", 5}}, violations("bob"))
	contains(t, s.agent.Output(), "wrong source address", "user=bob", "source="+victim)
	s.restart(syscall.SIGTERM, func() { forge(bob, 2, asVictim) })
	await(t, "violations after a restart", []violation{{"bob", victim, "reject", 7}}, violations("bob"))

	const flood = 20_000
	forge(carol, flood, func(i int) attempt {
		return attempt{source: fmt.Sprintf("2001:db8:bad::%x", i+1), to: lab.Server6, freebind: true}
	})
	await(t, "the flood's packets", flood, func() (sum int64) {
		for _, v := range violations("carol")() {
			sum += v.Packets
		}
		return sum
	})
	if rows, lines := len(violations("carol")()), strings.Count(s.agent.Output(), "\n"); rows > 40 || lines > 60 {
		t.Fatalf("the flood made %d rows and %d log lines", rows, lines)
	}
	forge(alice, 1, func(int) attempt { return attempt{source: lab.Edge, to: lab.Server} })
	await(t, "a violation during the flood", []violation{{"alice", lab.Edge, "reject", 1}}, violations("alice"))
}

func TestNftCanListAndReloadTheRules(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]settings{
		"plain":   {},
		"rewrite": {agent: `mode = "rewrite"`},
		"everything": {
			agent: "bypass = [\"10.0.0.0/8\"]\nhost_ports = [\"60000-61000\"]",
			gateway: "public = [\"198.51.100.2\", \"198.51.100.8/30\"]\nport_block = 1000\n[[gateway.forward]]\nport = 80\nuser = \"alice\"\n" +
				"[[gateway.class]]\nname = \"web\"\nports = [80]\ndscp = [10]\nprefixes = [\"10.0.0.0/8\", \"fd00::/8\"]",
		},
	} {
		t.Run(name, func(t *testing.T) {
			s := unstarted(t)
			s.host.Write("/etc/subuid", "alice:100000:65536\n")
			s.start(c, natPool, lab.Pool6)
			session := s.host.Session("alice")
			s.sends(alice, echo, lab.Edge)
			// Admins save the ruleset, and load it at boot along with their own firewall.
			s.daemon.Stop(syscall.SIGTERM)
			saved := s.host.Run("nft list ruleset >/tmp/saved; cat /tmp/saved")
			contains(t, saved, "1001 . "+session.Address(), "100000-165535 . "+session.Address(), "1000-60577")
			s.host.Run("nft flush ruleset; nft -f /tmp/saved")
			s.sends(alice, echo, lab.Edge)
			s.sends(100_001, echo6, session.Address6())
			s.blocked(bob, "", echo)
		})
	}
}
