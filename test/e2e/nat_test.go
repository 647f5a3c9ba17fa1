package e2e

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/multiip/multiip/test/internal/lab"
)

func (s *site) whoisPublic(public, flags string) (users []string) {
	s.Helper()
	for _, holder := range lab.JSON[lease](s.gateway, "whois "+public+" "+flags) {
		users = append(users, holder.User)
	}
	return users
}

func at(t time.Time) string { return "--at " + t.Format(time.RFC3339Nano) }

func TestEachAddressKeepsToOnePublicAddress(t *testing.T) {
	s := split(t, settings{gateway: `public = ["192.0.2.8/31", "192.0.2.20", "192.0.2.30-192.0.2.33"]`}, natPool)
	s.outside.Run("ip addr add 203.0.113.10 dev lo")
	s.outside.ServeEcho("203.0.113.10")
	other := newHost(t, "other")
	s.attach(other, 1, settings{})
	used := map[netip.Addr]bool{}
	for i := range 12 {
		host, uid := []*lab.Machine{s.host, other}[i%2], uint32(2000+i)
		host.AddUser(fmt.Sprint("u", i), uid)
		host.Session(fmt.Sprint("u", i))
		public := must(host.Seen(uid, "tcp", "", echo))(t)
		for _, to := range []string{echo, "203.0.113.10:7"} {
			equal(t, "another connection's address", must(host.Seen(uid, "udp", "", to))(t).Addr(), public.Addr())
		}
		equal(t, "whois", s.whoisPublic(public.String(), ""), []string{fmt.Sprint("u", i)})
		used[public.Addr()] = true
	}
	if len(used) < 4 {
		t.Fatalf("twelve users share %v", used)
	}
}

func TestNothingPrivateLeavesAndNothingUnsolicitedEnters(t *testing.T) {
	bothShapes(t, settings{agent: "udp_ports = [5000]"}, []string{natPool}, func(s *site) {
		private := s.host.Session("alice").Address()
		leaked := s.watch(lab.PrivatePool, "fd77::/16")
		s.outside.Run("ip route add " + lab.PrivatePool + " via " + lab.Edge)
		server := s.host.ListenUDP(alice, ":5000")
		must(must(s.outside.Dial(root, "udp", "", lab.At(private, 5000)))(s).Write([]byte("scan")))(s)
		silent(s, server)

		// Conntrack forgets a connection, and takes what is left of it for INVALID.
		conn := must(s.host.Dial(alice, "tcp", "", echo))(s)
		must(lab.Ask(conn, 0))(s)
		time.Sleep(time.Second)
		before := s.usage("")
		s.gateway.Run("echo 0 >/proc/sys/net/netfilter/nf_conntrack_tcp_loose; conntrack -D -s " + private)
		must(conn.Write([]byte("more")))(s)
		conn.Close()
		s.gateway.Run("nft 'add table ip site; add chain ip site raw { type filter hook prerouting priority -300; }; add rule ip site raw udp dport 9 notrack'")
		if s.host != s.gateway {
			must(must(s.host.Dial(alice, "udp", "", lab.At(lab.Server, 9)))(s).Write([]byte("untracked")))(s)
		}
		s.awaitUsage("", before)
		equal(s, "private packets outside", leaked(), "0")
	})
}

func TestPortBlocksNameTheUserWithNoLog(t *testing.T) {
	c := settings{gateway: "port_block = 4000\npublic = [\"" + lab.Edge + "\", \"192.0.2.1\"]"}
	s := single(t, c, "10.77.0.0/28 --nat")
	s.host.Session("alice")
	session := s.host.Session("bob")
	s.host.Session("carol")
	blocks := map[uint32]string{alice: "192.0.2.1 1024 5023", bob: lab.Edge + " 1024 5023", carol: "192.0.2.1 5024 9023", root: lab.Edge + " 61024 65535"}
	for uid, block := range blocks {
		for i := range 20 {
			public := must(s.host.Seen(uid, []string{"tcp", "udp"}[i%2], "", echo))(t)
			var addr string
			var first, last uint16
			if must(fmt.Sscan(block, &addr, &first, &last))(t); public.Addr().String() != addr || public.Port() < first || public.Port() > last {
				t.Fatalf("UID %d is seen as %s, outside %s", uid, public, block)
			}
		}
	}
	s.host.Run("setpriv --reuid 1001 --regid 100 --clear-groups ping -c 1 " + lab.Server)
	equal(t, "the log", lab.JSON[struct{}](s.host, "flows list"), []struct{}{})
	contains(t, s.host.Run("multiip blocks"), "10.77.0.3   192.0.2.1     5024-9023")
	contains(t, s.host.Try("multiip whois "+lab.Edge).Stderr, "ask with the source port")

	old, then := must(s.host.Dial(carol, "udp", "", echo))(t), time.Now()
	must(lab.Ask(old, 64))(t)
	session.Finish()
	s.awaitHolders("alice", "carol")
	s.daemon.Stop(syscall.SIGTERM)
	s.start(settings{gateway: "port_block = 4000"})
	// Her connection had a port that is now in another block.
	if public := must(lab.Ask(old, 64))(t); public.Port() < 9024 || public.Port() > 13023 {
		t.Fatalf("after the layout changed, she is seen as %s", public)
	}
	await(t, "whois by the new layout", []string{"alice"}, func() []string { return s.whoisPublic(lab.Edge+":2000", "") })
	equal(t, "whois by the old layout", s.whoisPublic(lab.Edge+":2000", at(then)), []string{"bob"})
	equal(t, "whois on a spare port", s.whoisPublic(lab.Edge+":65000", ""), nil)

	// A pool that outgrows the ports: its last addresses share the spare ones, and are logged.
	s.host.Run("multiip pool add more 10.78.0.0/24 --nat; multiip lease reserve bob login 10.78.0.200")
	s.host.Session("bob")
	public := must(s.host.Seen(bob, "tcp", "", echo))(t)
	equal(t, "whois beyond the blocks", lab.JSON[lease](s.host, "whois "+public.String())[0].Via, "NAT log")
}

func TestNATLog(t *testing.T) {
	s := split(t, settings{}, natPool)
	s.gateway.Run("echo 1 >/proc/sys/net/netfilter/nf_conntrack_udp_timeout")
	s.host.Session("alice")
	session := s.host.Session("bob")
	long := must(s.host.Dial(alice, "tcp", "", echo))(t)
	open := must(lab.Ask(long, 0))(t).String()
	equal(t, "an open connection", s.whoisPublic(open, ""), []string{"alice"})
	ended, then := must(s.host.Seen(bob, "udp", "", echo))(t).String(), time.Now()
	session.Finish()
	s.awaitHolders("alice")
	await(t, "an ended connection now", nil, func() []string { return s.whoisPublic(ended, "") })
	equal(t, "an ended connection then", s.whoisPublic(ended, "--at "+then.Format(time.RFC3339)), []string{"bob"})
	equal(t, "before it began", s.whoisPublic(ended, at(then.Add(-time.Minute))), nil)
	equal(t, "a complete log's remark", s.gateway.Try("multiip --json whois "+ended+" "+at(then)).Stderr, "")
	if strings.Contains(s.gateway.Run("multiip backup - | gunzip"), lab.Server) {
		t.Fatal("a destination is stored")
	}

	var missed string
	s.restart(syscall.SIGKILL, func() {
		missed, then = must(s.host.Seen(alice, "udp", "", echo))(t).String(), time.Now()
		time.Sleep(2500 * time.Millisecond)
	})
	await(t, "a connection older than the gateway's process", []string{"alice"}, func() []string { return s.whoisPublic(open, "") })
	result := s.gateway.Try("multiip whois --json " + missed + " " + at(then))
	equal(t, "a connection that was missed", result.Stdout, "[]")
	contains(t, result.Stderr, "log of connections is incomplete")
}

func TestConnectionLimit(t *testing.T) {
	s := split(t, settings{gateway: "max_connections = 5"}, natPool)
	s.host.Session("alice")
	s.host.Session("bob")
	var conns []net.Conn
	for range 5 {
		conns = append(conns, must(s.host.Dial(alice, "tcp", "", echo))(t))
	}
	if err := s.host.As(alice, func() error {
		_, err := net.DialTimeout("tcp", echo, 500*time.Millisecond)
		return err
	}); !os.IsTimeout(err) {
		t.Fatalf("a sixth connection: %v", err)
	}
	equal(t, "her entries", s.gateway.Run("conntrack -L -s 10.77.0.1 2>/dev/null | wc -l"), "5")
	s.sends(bob, echo, lab.Edge)
	must(lab.Ask(conns[0], 0))(t)
	conns[0].Close()
	must(s.host.Seen(alice, "tcp", "", echo))(t)
}

func TestForwardsFollowTheLease(t *testing.T) {
	c := settings{
		agent:   "udp_ports = [5000]",
		gateway: "[[gateway.forward]]\nport = 8080\nto_port = 5000\nuser = \"alice\"\n[[gateway.forward]]\nport = 5000\nprotocol = \"udp\"\nuser = \"alice\"",
	}
	bothShapes(t, c, []string{natPool + " --privacy"}, func(s *site) {
		refused := func() bool {
			_, err := s.outside.Seen(root, "tcp", "", lab.Edge+":8080")
			return errors.Is(err, syscall.ECONNREFUSED)
		}
		s.host.ServeTCP(alice, ":5000", lab.EchoTCP)
		s.host.Session("bob")
		for round := range 2 {
			await(s, "a forward with no lease", true, refused)
			session := s.host.Session("alice")
			go lab.EchoUDP(s.host.ListenUDP(alice, lab.At(session.Address(), 5000)))
			await(s, "the forward's rules", true, func() bool {
				return strings.Contains(s.gateway.Run("nft list chain inet multiip_nat prerouting"), session.Address())
			})
			if round == 0 {
				s.awaitUsage("", map[string]counts{"alice": s.exchange(s.outside, root, lab.Edge+":5000", 3, 100)})
			}
			equal(s, "the client's address", must(s.outside.Seen(root, "tcp", "", lab.Edge+":8080"))(s).Addr().String(), "198.51.100.1")
			equal(s, "whois", slices.Compact(s.whoisPublic(lab.Edge+":8080", "")), []string{"alice"})
			if s.host != s.gateway {
				// Both ends of a hairpin are on one link, so the reply must be made to come back.
				must(s.host.Seen(root, "tcp", "", lab.Edge+":8080"))(s)
			}
			must(s.host.Seen(bob, "tcp", "", lab.Edge+":8080"))(s)
			session.Finish()
			s.awaitHolders("bob")
		}
	})
}

func TestLivesBesideASitesFirewall(t *testing.T) {
	s := split(t, settings{}, natPool, lab.PublicPool)
	s.gateway.Run(`iptables-nft -t nat -A POSTROUTING -s 192.168.7.0/24 -o wan -j MASQUERADE; iptables-nft -A FORWARD -p udp --dport 9 -j DROP
		nft 'add table inet site; add chain inet site fw { type filter hook forward priority 10; }; add rule inet site fw udp sport 7 udp length 508 drop'
		multiip lease reserve bob login 192.0.2.5`)
	theirs := func() string {
		return s.gateway.Run("iptables-nft -t nat -S; iptables-nft -S; nft list table inet site")
	}
	before := theirs()
	s.host.Session("alice")
	s.host.Session("bob")
	s.restart(syscall.SIGTERM, nil)
	s.sends(root, echo, lab.Edge)
	want := map[string]counts{}
	for user, uid := range map[string]uint32{"alice": alice, "bob": bob} {
		must(must(s.host.Dial(uid, "udp", "", lab.At(lab.Server, 9)))(t).Write([]byte("dropped")))(t)
		must(must(s.host.Dial(uid, "udp", "", echo))(t).Write(make([]byte, 500)))(t) // whose answer is dropped
		want[user] = s.exchange(s.host, uid, echo, 1, 100).plus(counts{BytesOut: 528, PacketsOut: 1})
	}
	s.awaitUsage("", want)
	s.sends(bob, echo, "192.0.2.5")
	s.daemon.Stop(syscall.SIGTERM)
	s.gateway.Run("multiip reset")
	equal(t, "the site's rules", theirs(), before)
}

func TestDestinationsAreLoggedIfAskedFor(t *testing.T) {
	s := single(t, settings{gateway: "log_destinations = true\nport_block = 200"}, natPool)
	s.host.Session("alice")
	type flow struct{ User, Public, Remote string }
	lab.Eventually(t, func() error { // until the recorder has begun
		s.exchange(s.host, alice, echo, 1, 100)
		if flows := lab.JSON[flow](s.host, "flows list"); !slices.Contains(flows, flow{"alice", lab.Edge, lab.Server}) {
			return fmt.Errorf("the log has %v", flows)
		}
		return nil
	})
}
