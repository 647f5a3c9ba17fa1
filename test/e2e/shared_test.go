package e2e

import (
	"fmt"
	"net"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/multiip/multiip/test/internal/lab"
)

func (s *site) whois(address fmt.Stringer, at time.Time) (users []string) {
	s.Helper()
	for _, holder := range lab.JSON[lease](s.gateway, fmt.Sprintf("whois %s --at %s", lab.Quote(address.String()), at.Format(time.RFC3339Nano))) {
		users = append(users, holder.User)
	}
	return users
}

// fromPort exchanges one datagram from a fixed port, and returns when that was.
func (s *site) fromPort(uid uint32, port, size int) (net.Addr, time.Time) {
	conn := s.host.ListenUDP(uid, lab.At(lab.Edge, port))
	defer conn.Close()
	must(conn.WriteTo(make([]byte, size), must(net.ResolveUDPAddr("udp", echo))(s)))(s)
	at := time.Now()
	must(conn.Read(make([]byte, size)))(s)
	return conn.LocalAddr(), at
}

func once(size int64) counts { return counts{size + 28, size + 28, 1, 1} }

func TestCountersAndFlowsAgreeOnASharedAddress(t *testing.T) {
	s := single(t, settings{agent: shared, gateway: "[[class]]\nname = \"echo\"\nports = 7" + collecting("edge", "127.0.0.1")})
	s.startSSH()
	export := softflowd(t, s.host, "wan", "127.0.0.1", 10)
	equal(t, "an address", s.ssh("alice").Address(), "")
	s.ssh("bob")
	time.Sleep(2 * time.Second) // past the slack at the start of the log
	want := map[string]counts{
		"alice": s.exchange(s.host, alice, echo, 30, 1000).plus(s.exchange(s.host, alice, echo6, 4, 200)),
		"bob":   s.exchange(s.host, bob, echo, 7, 77), "carol": s.exchange(s.host, carol, echo, 2, 500), // who has not logged in
	}
	nobodys := s.exchange(s.host, root, echo, 1, 64)
	s.awaitUsage("", want)
	equal(t, "leases", s.leases(), []lease{})
	equal(t, "rules", strings.Count(s.host.Run("ip rule"), "\n"), 2)
	s.awaitUsage("--by class", map[string]counts{"echo": want["alice"].plus(want["bob"]).plus(want["carol"])})
	export()
	want["no record"] = nobodys
	s.awaitUsage("--meter flows:edge", want)
	delete(want, "no record")

	for _, signal := range []syscall.Signal{syscall.SIGTERM, syscall.SIGKILL} {
		s.restart(signal, func() { want["bob"] = want["bob"].plus(s.exchange(s.host, bob, echo, 3, 200)) })
		s.awaitUsage("", want)
	}
	// The system's own tools can show the rules, and load what they show.
	rules := s.host.Run("nft list ruleset")
	s.outside.Write("/tmp/rules", rules)
	s.outside.Run("nft -c -f /tmp/rules")
}

func TestAFlowWaitsForItsReport(t *testing.T) {
	s := split(t, settings{agent: shared, gateway: collecting("edge", "127.0.0.1")})
	s.outside.Run("ip route add 192.168.7.0/24 via " + lab.Edge)
	export := softflowd(t, s.gateway, "lan", "127.0.0.1", 10)
	s.host.Session("alice")
	time.Sleep(2 * time.Second)
	s.gateway.Run("nft 'add table inet cut; add chain inet cut in { type filter hook input priority 0; }; add rule inet cut in tcp dport 7443 drop'")
	want := map[string]counts{"alice": s.exchange(s.host, alice, echo, 3, 100), "bob": s.exchange(s.host, bob, echo, 5, 300)}
	export()
	time.Sleep(5 * time.Second)
	s.gateway.Run("nft delete table inet cut")
	s.awaitUsage("--meter flows:edge", want)
	s.awaitUsage("", want)
}

func TestWhoisNamesTheUserOfAPort(t *testing.T) {
	bothLedgers(t, settings{agent: shared, gateway: collecting("edge", "127.0.0.1")}, whoisOfAPort)
}

func whoisOfAPort(t *testing.T, c settings) {
	s := single(t, c)
	s.host.ServeTCP(carol, ":8080", lab.EchoTCP)
	brief := must(s.host.Dial(alice, "tcp", "", echo))(t)
	at := time.Now()
	_ = brief.Close()
	equal(t, "a brief connection", s.whois(brief.LocalAddr(), at), []string{"alice"})
	equal(t, "an hour before", s.whois(brief.LocalAddr(), at.Add(-time.Hour)), nil)

	client := must(s.outside.Dial(root, "tcp", "", lab.At(lab.Edge6, 8080)))(t)
	must(client.Write(make([]byte, 1000)))(t)
	must(lab.Ask(client, 0))(t)
	equal(t, "a server", s.whois(client.RemoteAddr(), time.Now()), []string{"carol"})
	await(t, "the server's usage", true, func() bool { c := s.usage("")["carol"]; return c.BytesIn > 1000 && c.BytesOut > 1000 })

	// Conntrack has one entry for all three.
	want := s.usage("")
	var times []time.Time
	var port net.Addr
	for i, uid := range []uint32{bob, root, alice} {
		port, at = s.fromPort(uid, 5000, 100*(i+1))
		times = append(times, at)
		time.Sleep(1500 * time.Millisecond)
	}
	equal(t, "the port's users", [][]string{s.whois(port, times[0]), s.whois(port, times[2])}, [][]string{{"bob"}, {"alice"}})
	equal(t, "their usage", []counts{s.usage("")["bob"], s.usage("")["alice"]}, []counts{once(100), want["alice"].plus(once(300))})
}

func TestLostReportsAreNobodys(t *testing.T) {
	s := split(t, settings{agent: shared, gateway: collecting("edge", "127.0.0.1")})
	s.outside.Run("ip route add 192.168.7.0/24 via " + lab.Edge)
	export := softflowd(t, s.gateway, "lan", "127.0.0.1", 10)
	from := func(uid uint32, size int) net.Addr {
		conn := s.host.ListenUDP(uid, lab.At(lab.Address(0), 5000))
		defer conn.Close()
		must(conn.WriteTo(make([]byte, size), must(net.ResolveUDPAddr("udp", echo))(s)))(s)
		must(conn.Read(make([]byte, size)))(s)
		return conn.LocalAddr()
	}
	time.Sleep(2 * time.Second)
	port := from(alice, 100)
	equal(t, "before", s.whois(port, time.Now()), []string{"alice"})
	export()
	s.awaitUsage("--meter flows:edge", map[string]counts{"alice": once(100)})

	s.agent.Stop(syscall.SIGKILL)
	time.Sleep(2 * time.Second)
	from(bob, 200)
	at := time.Now()
	s.host.Run("conntrack -F")
	time.Sleep(2 * time.Second)
	s.host.Serve("")
	export()
	equal(t, "during the loss", s.whois(port, at), nil)
	s.awaitUsage("", map[string]counts{"alice": once(100), "bob": once(200)})
	await(t, "flows", map[string]counts{"alice": once(100), "records lost": once(200)}, func() map[string]counts { return s.usage("--meter flows:edge") })
	equal(t, "incomplete", lab.JSON[usage](s.gateway, "usage --meter flows:edge --by meter")[0].Incomplete, true)
}

func TestOtherBitsOfTheMarkAreLeftAlone(t *testing.T) {
	s := unstarted(t)
	s.host.Run(`nft 'add table inet theirs; add chain inet theirs out { type filter hook output priority 0; }
		add rule inet theirs out ct state new ct mark set 0xabcd00ef meta mark set 0x12345678
		add chain inet theirs late { type filter hook postrouting priority 0; }
		add rule inet theirs late udp dport 7 meta mark 0x12345678 ct mark and 0xffff00ff == 0xabcd00ef counter
		add rule inet theirs late tcp flags syn,ack / syn,ack meta mark != 0 drop'`)
	s.start(settings{agent: shared + "\nmark_mask = 0x0000ff00"})
	s.awaitUsage("", map[string]counts{"alice": s.exchange(s.host, alice, echo, 1, 100)})
	contains(t, s.host.Run("nft list table inet theirs"), "counter packets 1 ")
	s.host.ServeTCP(bob, ":8080", lab.EchoTCP)
	must(s.outside.Seen(root, "tcp", "", lab.At(lab.Edge, 8080)))(t)
}

func TestMarksAreReusedAndStrangersAdopted(t *testing.T) {
	s := single(t, settings{top: `metrics = "127.0.0.1:9377"`, agent: shared + "\nmark_mask = 0xf0"})
	want := map[string]counts{}
	for i := range 20 { // of 14 marks
		name, uid := fmt.Sprint("u", i), uint32(2000+i)
		s.host.AddUser(name, uid)
		s.host.Session(name).Finish()
		want[name] = s.exchange(s.host, uid, echo, 1+i, 100)
		s.host.Run("conntrack -F")
	}
	want["unknown user"] = s.exchange(s.host, 4000, echo, 2, 100)
	s.awaitUsage("", want)

	await(t, "the metric", true, func() bool {
		return strings.Contains(s.host.Run("curl -s 127.0.0.1:9377/metrics"), `unattributed_bytes{reason="unknown user"} 512`)
	})

	// The first has lost the mark, and gets one again by sending.
	await(t, "u0's traffic", true, func() bool { s.exchange(s.host, 2000, echo, 1, 100); return s.usage("")["u0"] != want["u0"] })
	for name, used := range s.usage("") {
		if name != "u0" && name != "unknown user" {
			equal(t, name, used, want[name])
		}
	}
}

func TestQuotasAndBlocksOnASharedAddress(t *testing.T) {
	s := single(t, settings{agent: shared})
	s.host.Run("multiip quota set alice --bytes 1MB")
	d := s.download(alice)
	await(s, "a stall after the quota", true, func() bool { return d.received.Load() > 900_000 && d.during(500*time.Millisecond) == 0 })
	stalled := d.received.Load()
	s.blocked(alice, "", echo)
	s.sends(bob, echo, lab.Edge)
	contains(t, s.host.Session("alice").Output(), "your network is blocked")
	s.host.Run("multiip quota topup alice --bytes 1GB")
	await(s, "the download going on", true, func() bool { return d.received.Load() > stalled+500_000 })

	s.host.Run("multiip block bob --throttle 400kbit/s")
	await(t, "the table", true, func() bool { return strings.Contains(s.host.Run("nft list ruleset"), "limit rate over") })
	began, slow := time.Now(), s.download(bob)
	await(t, "the download", true, func() bool { return slow.received.Load() > 200e3 })
	if got, most := slow.received.Load(), 50e3*(time.Since(began).Seconds()+1)+128<<10; float64(got) > most {
		t.Fatalf("%d bytes passed, and the throttle allows %.0f", got, most)
	}
}

func TestAMixedFleetChargesNothingTwice(t *testing.T) {
	s := split(t, settings{}, natPool)
	s.outside.Run("ip route add 192.168.7.0/24 via " + lab.Edge)
	other := newHost(t, "other")
	s.attach(other, 1, settings{agent: shared})
	go lab.EchoUDP(other.ListenUDP(bob, lab.At(lab.Address(1), 4000)))
	s.host.Session("alice")
	other.Session("alice")
	await(t, "the pool among the other's rules", true, func() bool { return strings.Contains(other.Run("nft list ruleset"), lab.PrivatePool) })
	s.awaitUsage("", map[string]counts{"alice": s.exchange(s.host, alice, echo, 3, 100).plus(s.exchange(other, alice, echo, 5, 200))})

	before := s.usage("")["alice"]
	other.Run("ip route add " + lab.PrivatePool + " via " + lab.Address(0))
	s.exchange(s.host, alice, lab.At(lab.Address(1), 4000), 2, 100)
	time.Sleep(time.Second)
	if after := s.usage(""); len(after) != 1 || after["alice"].PacketsOut > before.PacketsOut+2 {
		t.Fatalf("traffic between the hosts makes %+v of %+v", after, before)
	}
}

func TestAFlushedSharedHostHasAGapAndCountsOn(t *testing.T) {
	s := single(t, settings{agent: shared})
	want := map[string]counts{"alice": s.exchange(s.host, alice, echo, 2, 100)}
	s.awaitUsage("", want)
	s.host.Run("nft delete table inet multiip_users")
	await(t, "a gap", true, func() bool { return strings.Contains(s.host.Run("multiip usage --gaps"), "agent:login") })
	want["bob"] = s.exchange(s.host, bob, echo, 3, 100)
	s.awaitUsage("", want)
}

func TestAHostChangesItsBindingAndIsReset(t *testing.T) {
	s := unstarted(t)
	clean := kernelState(s.host)
	s.start(settings{}, natPool)
	s.host.Session("alice")
	var want counts
	for _, binding := range []string{shared, "", shared} {
		want = want.plus(s.exchange(s.host, alice, echo, 2, 100))
		s.restart(syscall.SIGTERM, func() { s.host.Write(lab.ConfigPath, settings{agent: binding}.forAll()) })
		s.host.Session("alice")
		await(t, "a lease", binding != shared, func() bool { return len(s.leases()) > 0 })
		s.awaitUsage("", map[string]counts{"alice": want})
	}
	s.restart(syscall.SIGTERM, func() {
		want = want.plus(s.exchange(s.host, alice, echo, 1, 100))
		s.host.Run("multiip reset")
		equal(t, "the kernel", kernelState(s.host), clean)
	})
	s.awaitUsage("", map[string]counts{"alice": want})
}
