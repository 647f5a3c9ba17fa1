package e2e

import (
	"encoding/json"
	"errors"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/multiip/multiip/test/internal/lab"
)

func TestTablesFollowTheMainTable(t *testing.T) {
	s := single(t, settings{}, lab.PublicPool, lab.Pool6)
	session := s.host.Session("alice")
	s.sends(root, echo6, lab.Edge6)

	// A second interface, which comes after the login.
	campus := lab.NewMachine(t, "campus")
	lab.Link(s.host, "eth1", campus, "eth0")
	s.host.Run("ip addr add 172.16.0.2/24 dev eth1; ip addr add fd16::2/64 dev eth1 nodad")
	campus.Run(`ip addr add 172.16.0.1/24 dev eth0; ip addr add 172.17.0.1 dev lo; ip route add default via 172.16.0.2
		ip addr add fd16::1/64 dev eth0 nodad; ip route add default via fd16::2`)
	campus.ServeEcho("172.16.0.1", "172.17.0.1", "fd16::1")
	s.awaitSource(alice, "172.16.0.1:7", session.Address())
	s.awaitSource(alice, "[fd16::1]:7", session.Address6())
	s.sends(root, "172.16.0.1:7", "172.16.0.2")

	s.host.Run(`ip route add 172.17.0.0/16 mtu 1300 nexthop via 172.16.0.1 nexthop via 172.16.0.1 weight 2
		ip route add unreachable 172.18.0.0/16; ip route add prohibit fd18::/32; ip route add default via 172.16.0.1 metric 900
		ip route add fd19::/32 nexthop via fd16::1 nexthop via fd16::3; ip nexthop add id 5 via 172.16.0.1 dev eth1; ip route add 172.19.0.0/16 nhid 5`)
	s.awaitSource(alice, "172.17.0.1:7", session.Address())
	await(t, "a copied nexthop object", true, func() bool {
		return strings.Contains(s.host.Run("ip route get 172.19.0.1 uid 1001"), "src "+session.Address())
	})
	contains(t, s.host.Run("ip route get 172.17.0.1 uid 1001"), "mtu 1300")
	if _, err := s.host.Seen(alice, "udp", "", "172.18.0.1:7"); !errors.Is(err, syscall.EHOSTUNREACH) {
		t.Fatalf("an unreachable route gives %v", err)
	}
	s.settled()

	s.host.Run("ip route del 172.17.0.0/16; ip addr del " + lab.Edge + "/24 dev wan; ip addr add 198.51.100.3/24 dev wan; ip route add default via 198.51.100.1")
	s.outside.Run("ip route replace " + lab.PublicPool + " via 198.51.100.3")
	s.awaitSource(alice, echo, session.Address())
	s.sends(root, echo, "198.51.100.3")
	await(t, "a removed route", true, func() bool { return strings.Contains(s.host.Run("ip route get 172.17.0.1 uid 1001"), "dev wan") })
	s.settled()
}

func TestAReleaseWithoutARouteIsNoRepair(t *testing.T) {
	s := unstarted(t)
	s.host.Run("ip -6 route del default")
	s.start(settings{}, lab.Pool6)
	session := s.host.Session("alice")
	assigned := func() bool { return strings.Contains(s.host.Run("ip -6 addr"), session.Address6()+"/") }
	equal(t, "her address on the host", assigned(), true)
	session.Finish()
	await(t, "her address on the host", false, assigned)
	s.agent.Stop(syscall.SIGTERM)
	equal(t, "repairs in the log", strings.Count(s.agent.Output(), "repaired"), 0)
}

// settled checks that a restart finds nothing to change.
func (s *site) settled() {
	s.Helper()
	time.Sleep(time.Second)
	monitor := s.host.Start("exec ip monitor route rule address")
	time.Sleep(200 * time.Millisecond)
	before := s.host.Run("nft -a -s list ruleset")
	s.restart(syscall.SIGTERM, nil)
	equal(s, "routing changes at a restart", monitor.Stop(syscall.SIGTERM).Stdout, "")
	equal(s, "nftables after a restart", s.host.Run("nft -a -s list ruleset"), before)
}

func TestBypassHostPortsAndLoopback(t *testing.T) {
	s := single(t, settings{agent: "bypass = [\"198.51.100.1\", \"2001:db8:1::/64\"]\nhost_ports = [\"60000-60010\", 8022]"}, lab.PublicPool, lab.Pool6)
	s.outside.ServeEcho("198.51.100.1", "2001:db8:1::1")
	session := s.host.Session("alice")
	for _, uid := range []uint32{alice, bob} { // with a lease and without
		s.sends(uid, "198.51.100.1:7", lab.Edge)
		s.sends(uid, "[2001:db8:1::1]:7", lab.Edge6)
	}
	s.blocked(bob, session.Address(), "198.51.100.1:7")

	go lab.EchoUDP(s.host.ListenUDP(alice, lab.Edge+":60001"))
	s.host.ServeTCP(alice, ":8022", lab.EchoTCP)
	must(s.outside.Seen(root, "udp", "", lab.Edge+":60001"))(t)
	must(s.outside.Seen(root, "tcp", "", lab.Edge+":8022"))(t)
	// The ports are for answering, not for calling out uncounted.
	if _, err := s.host.ListenUDP(alice, lab.Edge+":60002").WriteToUDPAddrPort([]byte("x"), address(echo)); !errors.Is(err, syscall.EPERM) {
		t.Fatalf("calling out from a host port gives %v", err)
	}

	s.host.ServeEcho("127.0.0.1", "::1", lab.Edge, lab.Edge6)
	s.host.ServeTCP(alice, ":5000", lab.EchoTCP)
	for _, uid := range []uint32{alice, bob, root} {
		for _, to := range []string{"127.0.0.1", "::1", lab.Edge, lab.Edge6} {
			s.sends(uid, lab.At(to, lab.EchoPort), to)
		}
		must(s.host.Seen(uid, "tcp", "", lab.At(session.Address(), 5000)))(t)
		must(s.host.Seen(uid, "tcp", "", lab.At(session.Address6(), 5000)))(t)
	}
}

func TestAMovedAddressIsReachableAtOnce(t *testing.T) {
	s := split(t, settings{}, "192.168.7.100/32 --quarantine 0s", "fd00:7::100/128 --quarantine 0s")
	other := newHost(t, "other")
	s.attach(other, 1, settings{})
	// Entries that stay valid for an hour: only an announcement can move them.
	s.gateway.Run("echo 3600000 | tee /proc/sys/net/ipv[46]/neigh/lan/base_reachable_time_ms")
	for _, host := range []*lab.Machine{s.host, other} {
		session := host.Session("alice")
		host.ServeTCP(alice, ":5000", lab.EchoTCP)
		for _, address := range []string{"192.168.7.100", "fd00:7::100"} {
			must(s.gateway.Seen(root, "tcp", "", lab.At(address, 5000)))(t)
		}
		session.Finish()
		s.awaitHolders()
	}
}

func TestRepair(t *testing.T) {
	s := single(t, settings{top: `metrics = "127.0.0.1:9377"`}, natPool, lab.Pool6)
	session := s.host.Session("alice")
	s.host.Session("bob")
	shape := func() string { // the counters' sets are named anew
		return s.host.Run(`{ ip -4 rule; ip -6 rule; ip -4 route show table all; ip -6 route show table all; ip -o addr
			nft -s list table inet multiip_guard; nft -s list table inet multiip_nat; } 2>&1 | grep -v -e elements -e expires | sort`)
	}
	want := shape()
	for _, damage := range []string{
		"nft flush ruleset",
		"nft flush table inet multiip_guard",
		"nft flush set inet multiip_guard own4",
		"nft insert rule inet multiip_guard output accept",
		"nft add table inet multiip_nat '{ flags dormant; }'",
		"nft add chain inet multiip_guard output '{ policy drop; }'",
		"ip rule del pref 32765",
		"ip rule | sed -nE 's/^([0-9]{9,}):.*/rule del pref \\1/p' | ip -batch -",
		"ip rule add pref 900000000 blackhole",
		"ip route flush table 2000000000",
		"ip route replace default via 198.51.100.77 table 2000000001",
		"ip route del table local " + session.Address(),
		"ip addr del " + session.Address6() + "/128 dev wan",
		"ip link set wan down; ip link set wan up; ip route add default via 198.51.100.1; ip addr add " + lab.Edge6 + "/64 dev wan nodad; ip route add default via 2001:db8:1::1",
	} {
		logged := strings.Count(s.agent.Output(), "repaired")
		s.host.Run(damage)
		await(t, "the kernel after "+damage, want, shape)
		await(t, "a log line after "+damage, true, func() bool { return strings.Count(s.agent.Output(), "repaired") > logged })
		s.awaitSource(alice, echo, lab.Edge)
		s.awaitSource(alice, echo6, session.Address6())
	}
	s.blocked(bob, session.Address(), echo)
	metrics := s.host.Run("curl -s 127.0.0.1:9377/metrics")
	if contains(t, metrics, "\nmultiip_agent_repairs_total ", "\nmultiip_agent_leases 4"); strings.Contains(metrics, "repairs_total 0") {
		t.Fatalf("a role has counted no repair:\n%s", metrics)
	}
}

func TestKillingTheAgentDropsNoPacket(t *testing.T) {
	s := single(t, settings{}, natPool, lab.Pool6)
	s.host.Session("alice")
	// An unconnected socket looks its route up for every packet.
	conn := s.host.ListenUDP(alice, ":0")
	stop, failure := make(chan struct{}), make(chan error, 1)
	go func() {
		defer close(failure)
		for i, buffer := 0, make([]byte, 64); i < 1_000_000; i++ {
			_ = conn.SetDeadline(time.Now().Add(20 * time.Second))
			_, err := conn.WriteToUDPAddrPort(buffer, address([]string{echo, echo6}[i%2]))
			if err == nil {
				_, err = conn.Read(buffer)
			}
			if err != nil {
				failure <- err
				return
			}
			select {
			case <-stop:
				return
			case <-time.After(200 * time.Microsecond):
			}
		}
	}()
	for range 3 {
		s.host.Session("bob").Finish()
		s.restart(syscall.SIGKILL, nil)
		s.awaitHolders("alice", "alice")
	}
	close(stop)
	equal(t, "the first failure", <-failure, nil)
}

func TestDoctor(t *testing.T) {
	s := split(t, settings{}, natPool)
	type finding struct{ Check, Result, Remedy string }
	problems := func(m *lab.Machine) map[string]string {
		var findings []finding
		result := m.Try("multiip doctor --json")
		if err := json.Unmarshal([]byte(result.Stdout), &findings); err != nil {
			t.Fatal(result)
		}
		found := map[string]string{}
		for _, f := range findings {
			if f.Result != "ok" && f.Remedy != "" {
				found[f.Check] = f.Result
			}
		}
		equal(t, "failure", result.Code != 0, strings.Contains(result.Stdout, `"fail"`))
		return found
	}
	equal(t, "before PAM is set up", problems(s.host), map[string]string{"pam": "fail"})
	s.host.EnablePAM("")
	s.host.Write("/etc/ssh/sshd_config", "UsePAM yes\n")
	equal(t, "a sound login host", problems(s.host), map[string]string{})
	equal(t, "a sound gateway", problems(s.gateway), map[string]string{})

	s.host.Run(`echo 1 | tee /proc/sys/net/ipv4/conf/eth0/rp_filter /proc/sys/net/ipv4/conf/all/arp_ignore
		printf 'alice:100000:100\nbob:100050:100\n' >/etc/subuid; echo UsePAM no >/etc/ssh/sshd_config
		mkdir -p /run/systemd/netif; touch /run/systemd/netif/state`)
	equal(t, "a bad login host", problems(s.host), map[string]string{"rp_filter": "warn", "arp_ignore": "warn", "subuid": "warn", "pam": "fail", "networkd": "warn"})
	s.agent.Stop(syscall.SIGTERM)
	s.host.Run("for i in $(seq 100); do echo route add local fd99::$i dev lo table local proto 77; echo addr add fd99::$i dev eth0 nodad; done | ip -batch -")
	equal(t, "many IPv6 leases", problems(s.host)["ipv6 source"], "warn")
	s.gateway.Run("echo 0 | tee /proc/sys/net/ipv4/ip_forward /proc/sys/net/netfilter/nf_conntrack_events")
	equal(t, "a bad gateway", problems(s.gateway), map[string]string{"forwarding": "fail", "conntrack": "fail"})
}
