package e2e

import (
	"fmt"
	"net"
	"net/netip"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/multiip/multiip/test/internal/lab"
)

// trio returns a site whose controller, gateway and agent are on three machines.
// Its gateway field is the controller's, where commands run.
func trio(t *testing.T, c settings, pools ...string) (s *site, router *lab.Machine, meter *lab.Process) {
	t.Parallel()
	s = &site{T: t, host: newHost(t, "login"), outside: newOutside(t), gateway: lab.NewMachine(t, "controller")}
	router = lab.NewGateway(t, s.outside)
	lab.Attach(s.gateway, router, 9)
	s.daemon = s.gateway.Serve(c.section("controller", c.controller, `listen = "`+lab.Address(9)+`:7443"`))
	s.addPools(pools...)
	lab.Attach(s.host, router, 0)
	s.host.Write(lab.ConfigPath, c.forAgent())
	s.host.Join(s.gateway, "agent")
	s.agent = s.host.Serve("")
	router.Join(s.gateway, "gateway")
	return s, router, router.Serve(c.forGateway())
}

const classes = `
[[gateway.class]]
name = "voice"
dscp = [46]
[[gateway.class]]
name = "campus"
prefixes = ["198.51.100.0/24", "2001:db8:1::/64"]
[[gateway.class]]
name = "web"
protocols = ["udp"]
ports = ["440-450"]
`

func TestEachPacketLandsInOneClass(t *testing.T) {
	s := split(t, settings{gateway: classes}, natPool, lab.Pool6)
	s.outside.ServeEcho("198.51.100.1", "2001:db8:1::1")
	for _, address := range []string{lab.Server, lab.Server6, "198.51.100.1"} {
		go lab.EchoUDP(s.outside.ListenUDP(root, lab.At(address, 443)))
	}
	s.host.Session("alice")
	send := func(n int, to ...string) (sum counts) {
		for _, server := range to {
			sum = sum.plus(s.exchange(s.host, alice, server, n, 100))
		}
		return sum
	}
	want := map[string]counts{
		"campus":  send(2, "198.51.100.1:7", "[2001:db8:1::1]:7", "198.51.100.1:443"),
		"web":     send(3, lab.At(lab.Server, 443), lab.At(lab.Server6, 443)),
		"default": send(5, echo, echo6).plus(counts{BytesIn: 92 + 112, PacketsIn: 2}),
		"voice":   {BytesOut: 92 + 112, PacketsOut: 2},
	}
	for _, to := range []string{echo, echo6} {
		conn := must(s.host.Dial(alice, "udp", "", to))(t)
		equal(t, "marking", must(conn.(syscall.Conn).SyscallConn())(t).Control(func(fd uintptr) {
			_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_TOS, 46<<2)
			_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_IPV6, unix.IPV6_TCLASS, 46<<2)
		}), nil)
		must(lab.Ask(conn, 64))(t)
	}
	s.awaitUsage("--by class", want)

	// What is counted under the old rules, also while no gateway runs, is reported under them.
	s.restart(syscall.SIGKILL, func() {
		want["campus"] = want["campus"].plus(send(7, "198.51.100.1:7"))
		s.gateway.Run("sed -i s/campus/research/ " + lab.ConfigPath)
	})
	want["research"] = send(11, "198.51.100.1:7")
	s.awaitUsage("--by class", want)
	versions := lab.JSON[usage](s.gateway, "usage --by rule_set")
	equal(t, "rule sets, and gaps", []any{len(versions), versions[0].Incomplete}, []any{2, false})
	equal(t, "sets of the old rules", s.gateway.Try("nft list table inet multiip_meter | grep -c campus").Stdout, "0")
	contains(t, s.gateway.Run("multiip usage --csv --by class,day --zone Asia/Kolkata --class research"),
		"class,day,bytes_out,bytes_in,packets_out,packets_in,unattributed\nresearch,", "T00:00:00+05:30,1408,1408,11,11,")
}

func TestAScanAddsNoCounters(t *testing.T) {
	s := split(t, settings{}, lab.Pool6)
	own := s.host.Session("alice").Address6()
	await(t, "the gateway's word of the lease", true, func() bool { return strings.Contains(s.gateway.Run("nft list set inet multiip_meter held6"), own) })
	scanner := s.outside.ListenUDP(root, ":0")
	targets := []string{own}
	for i := range 200 {
		targets = append(targets, fmt.Sprintf("2001:db8:7::%x", i+1))
	}
	for _, target := range targets {
		must(scanner.WriteToUDPAddrPort(make([]byte, 52), netip.AddrPortFrom(netip.MustParseAddr(target), 9)))(t)
	}
	s.awaitUsage("", map[string]counts{"alice": {BytesIn: 100, PacketsIn: 1}, "no address": {BytesIn: 20_000, PacketsIn: 200}})
	equal(t, "counters for the scan", s.gateway.Try("nft list table inet multiip_meter | grep -c '2001:db8:7::[0-9a-f]* counter'").Stdout, "0")
}

func TestReadingsWaitForTheControllerAndForRoomOnDisk(t *testing.T) {
	s, router, meter := trio(t, settings{}, natPool)
	meter.Stop(syscall.SIGTERM)
	router.Run("d=/var/lib/multiip/gateway; cp -a $d /tmp; mount -t tmpfs -o size=1m tmpfs $d; cp -a /tmp/gateway/. $d")
	meter = router.Serve("")
	s.host.Session("alice")
	var want counts
	send := func() {
		want = want.plus(s.exchange(s.host, alice, echo, 3, 100))
		time.Sleep(700 * time.Millisecond)
	}
	s.restart(syscall.SIGKILL, func() {
		send()
		meter.Stop(syscall.SIGKILL)
		send()
		meter = router.Launch()
		send()
		await(t, "a spool", true, func() bool { return router.Run("ls /var/lib/multiip/gateway/readings") != "" })
		router.Run("cp -a /var/lib/multiip/gateway/readings /tmp/sent")
	})
	s.awaitUsage("", map[string]counts{"alice": want})

	router.Try("head -c 2000000 /dev/zero >/var/lib/multiip/gateway/full")
	send()
	contains(t, meter.Await("no space left").Output()+router.Try("multiip status").Stdout, "not ready")
	meter.Stop(syscall.SIGKILL)
	send()
	// The old readings come again, as if their acknowledgements had been lost.
	router.Run("rm /var/lib/multiip/gateway/full; cp /tmp/sent/* /var/lib/multiip/gateway/readings")
	router.Serve("")
	s.awaitUsage("", map[string]counts{"alice": want})
	equal(t, "gaps", lab.JSON[usage](s.gateway, "usage --gaps"), []usage{})
}

func TestAHolderChangeWhileTheGatewayIsDownChargesNobody(t *testing.T) {
	s, router, meter := trio(t, settings{}, "10.77.0.1/32 --nat --quarantine 0s", "10.77.0.2/32 --nat")
	session := s.host.Session("alice")
	s.host.Session("carol")
	want := map[string]counts{"alice": s.exchange(s.host, alice, echo, 1, 100)}
	s.awaitUsage("", want)
	meter.Stop(syscall.SIGKILL)
	unknown := s.exchange(s.host, alice, echo, 2, 100)
	session.Finish()
	s.awaitHolders("carol")
	s.host.Session("bob")
	want["holder changed"], want["carol"] = unknown.plus(s.exchange(s.host, bob, echo, 4, 100)), s.exchange(s.host, carol, echo, 8, 100)
	router.Serve("")
	s.awaitUsage("", want)
	want["bob"] = s.exchange(s.host, bob, echo, 16, 100)
	s.awaitUsage("", want)
}

func TestLostCountersShowAsGaps(t *testing.T) {
	s, router, meter := trio(t, settings{}, natPool)
	s.host.Session("alice")
	want := map[string]counts{"alice": s.exchange(s.host, alice, echo, 50, 100)}
	s.awaitUsage("", want)
	router.Run("nft list ruleset >/etc/saved")
	want["alice"] = want["alice"].plus(s.exchange(s.host, alice, echo, 1, 100)) // which makes it old
	s.awaitUsage("", want)
	gaps := 0
	for name, lose := range map[string]func(){
		"flush ruleset": func() { router.Run("nft flush ruleset") },
		"flush table":   func() { router.Run("nft flush table inet multiip_meter") },
		"flush set": func() {
			router.Run("nft flush set inet multiip_meter $(nft list table inet multiip_meter | grep -o -m 1 'out4_[a-z0-9]*_default')")
		},
		"an old ruleset": func() { router.Run("(echo flush ruleset; cat /etc/saved) | nft -f -") },
		"lost state": func() {
			meter.Stop(syscall.SIGKILL)
			router.Run("rm -r /var/lib/multiip/gateway")
			meter = router.Serve("")
		},
		"reboot": func() {
			router.Reboot()
			lab.Route(router, s.outside)
			lab.Attach(s.host, router, 0)
			lab.Attach(s.gateway, router, 9)
			meter = router.Serve("")
		},
	} {
		lose()
		await(t, "a gap after "+name, true, func() bool { return len(lab.JSON[usage](s.gateway, "usage --gaps")) > gaps })
		want["alice"] = want["alice"].plus(s.exchange(s.host, alice, echo, 3, 100))
		s.awaitUsage("", want)
		gaps = len(lab.JSON[usage](s.gateway, "usage --gaps"))
	}
	contains(t, s.gateway.Try("multiip usage").Stderr, "gap: gateway may have missed traffic")
	equal(t, "the mark on a row", lab.JSON[usage](s.gateway, "usage")[0].Incomplete, true)
}

func TestOnlyOneMeterIsBilled(t *testing.T) {
	s := split(t, settings{}, lab.PublicPool)
	s.host.Session("alice")
	first := s.exchange(s.host, alice, echo, 1, 100)
	s.awaitUsage("", map[string]counts{"alice": first})

	// The login host begins to meter too, and sees the same packets.
	s.agent.Stop(syscall.SIGTERM)
	s.host.Run("multiip join --no-pam " + s.gateway.Run("multiip host token --host login --role agent,gateway"))
	s.host.Serve(settings{}.forAgent() + settings{}.forGateway())
	second := s.exchange(s.host, alice, echo, 2, 100)
	s.awaitUsage("--meter login", map[string]counts{"alice": second})
	s.awaitUsage("", map[string]counts{"alice": first.plus(second)})
	contains(t, s.gateway.Try("multiip usage").Stderr, "login also counted traffic")

	s.gateway.Run("multiip pool set pool0 --meter login")
	third := s.exchange(s.host, alice, echo, 4, 100)
	s.awaitUsage("--meter gateway", map[string]counts{"alice": first.plus(second).plus(third)})
	s.awaitUsage("", map[string]counts{"alice": first.plus(second).plus(third)})
	equal(t, "rows by meter, billed and not", len(lab.JSON[usage](s.gateway, "usage --by meter")), 4)
}

func TestFlowDetailGoesFirstUnderOverload(t *testing.T) {
	s, router, meter := trio(t, settings{gateway: "flows = true\nmax_connections = 0"}, natPool, lab.Pool6)
	type flow struct {
		User, Name, Remote string
		RemotePort         int `json:"remote_port"`
		Open, Incomplete   bool
		counts
	}
	s.host.Session("alice")
	s.host.Session("bob")
	small, large := s.exchange(s.host, alice, echo, 2, 100), s.exchange(s.host, bob, echo6, 5, 1000)
	await(t, "open flows", 2, func() int { return len(lab.JSON[flow](s.gateway, "flows list")) })
	router.Run("conntrack -D -p udp; conntrack -D -f ipv6 -p udp || true")
	await(t, "her flow", []flow{{User: "alice", Remote: lab.Server, RemotePort: 7, counts: small}}, func() []flow { return lab.JSON[flow](s.gateway, "flows list --user alice") })
	await(t, "top talkers", []flow{{Name: "bob", counts: large}, {Name: "alice", counts: small}}, func() []flow { return lab.JSON[flow](s.gateway, "flows top") })

	// More connections than the kernel will queue events for, while the gateway cannot read any.
	const flood, hers = 30_000, 500
	s.outside.Run("nft 'add table ip sink; add chain ip sink in { type filter hook input priority 0; }; add rule ip sink in udp dport != 7 drop'")
	meter.Signal(syscall.SIGSTOP)
	senders := []*net.UDPConn{s.host.ListenUDP(root, ":0"), s.host.ListenUDP(alice, ":0")}
	for port := range flood + hers {
		must(senders[port/flood].WriteToUDPAddrPort(make([]byte, 72), netip.AddrPortFrom(netip.MustParseAddr(lab.Server), uint16(1000+port))))(t)
	}
	router.Run("conntrack -F")
	meter.Signal(syscall.SIGCONT)
	s.awaitUsage("", map[string]counts{"alice": small.plus(counts{BytesOut: 100 * hers, PacketsOut: hers}), "bob": large})
	await(t, "the mark on the detail", true, func() bool { return lab.JSON[flow](s.gateway, "flows top --user bob")[0].Incomplete })
}

func TestALongFlowHasInterimRecords(t *testing.T) {
	s := single(t, settings{gateway: "flows = true"}, lab.PublicPool)
	s.host.Session("alice")
	s.host.Run("echo 600 | tee /proc/sys/net/netfilter/nf_conntrack_udp_timeout*")
	type flow struct {
		Open bool
		counts
	}
	sent := s.exchange(s.host, alice, echo, 5, 100)
	time.Sleep(50 * time.Second)
	await(t, "the flow", []flow{{true, sent}}, func() []flow { return lab.JSON[flow](s.host, "flows list") })
}
