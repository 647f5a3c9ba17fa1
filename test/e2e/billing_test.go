package e2e

import (
	"fmt"
	"io"
	"net"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/multiip/multiip/test/internal/lab"
)

// download is an endless transfer to a user, of at most 1 MB a second.
type download struct{ received atomic.Int64 }

func (s *site) download(uid uint32) *download {
	source := lab.At(lab.Server, 8000+int(uid))
	s.outside.ServeTCP(root, source, func(conn net.Conn) {
		for range 6000 {
			if _, err := conn.Write(make([]byte, 10_000)); err != nil {
				return
			}
			time.Sleep(10 * time.Millisecond)
		}
	})
	d, conn := new(download), must(s.host.Dial(uid, "tcp", "", source))(s)
	_ = conn.SetDeadline(time.Time{})
	s.Cleanup(func() { _ = conn.Close() })
	go func() { _, _ = io.Copy(d, conn) }()
	return d
}

func (d *download) Write(p []byte) (int, error) { d.received.Add(int64(len(p))); return len(p), nil }

func (d *download) during(span time.Duration) int64 {
	before := d.received.Load()
	time.Sleep(span)
	return d.received.Load() - before
}

func TestADownloadStopsAtItsQuotaAndGoesOnAfterATopUp(t *testing.T) {
	bothShapes(t, settings{agent: `bypass = "` + lab.Server6 + `"`}, []string{natPool}, func(s *site) {
		s.startSSH()
		s.ssh("alice")
		s.ssh("bob")
		s.gateway.Run("multiip quota set alice --bytes 1MB")
		d := s.download(alice)
		await(s, "a stall after the quota", true, func() bool { return d.received.Load() > 900_000 && d.during(500*time.Millisecond) == 0 })
		stalled := d.received.Load()
		s.blocked(alice, "", echo)
		s.sends(bob, echo, lab.Edge)
		if s.host == s.gateway {
			s.sends(alice, echo6, lab.Edge6)
		}
		contains(s, s.host.Run("echo exit | "+lab.SSH("alice", "127.0.0.1")+"-tt 2>&1"), "your network is blocked until", "quota of 1 MB per month")
		equal(s, "what has come since", d.received.Load(), stalled)
		if used := s.usage("")["alice"]; used.BytesIn > stalled*12/10 {
			s.Fatalf("%d bytes are counted, and %d arrived", used.BytesIn, stalled)
		}

		s.gateway.Run("multiip quota topup alice --bytes 1GB")
		await(s, "the download going on", true, func() bool { return d.received.Load() > stalled+500_000 })
		equal(s, "tables that are left", strings.Contains(s.host.Run("nft list tables")+s.gateway.Run("nft list tables"), "block"), false)
	})
}

func TestABlockFollowsItsUserAndOutlastsTheDaemons(t *testing.T) {
	s := split(t, settings{}, natPool)
	other := newHost(t, "other")
	s.attach(other, 1, settings{})
	s.host.Session("alice")
	s.gateway.Run("multiip block alice --reason 'Call us'")
	s.awaitBlock(alice)
	contains(t, other.Session("alice").Output(), "Call us")
	if _, err := other.Seen(alice, "udp", "", echo); err == nil {
		t.Fatal("the first packet on another host got through")
	}

	s.restart(syscall.SIGKILL, func() {
		s.agent.Stop(syscall.SIGKILL)
		s.blocked(alice, "", echo)
		s.host.Run("nft flush ruleset")
		s.host.Launch()
		awaitInTable(t, s.host, "multiip_block", "1001")
		s.blocked(alice, "", echo)
	})
	for _, lease := range s.leases() {
		awaitInTable(t, s.gateway, "multiip_block_forward", lease.Address)
	}

	s.gateway.Run("multiip unblock alice")
	s.awaitSource(alice, echo, lab.Edge)
	s.gateway.Run("multiip block alice --for 8s")
	s.awaitBlock(alice)
	s.daemon.Stop(syscall.SIGKILL)
	await(t, "the host's table at the block's end", false, func() bool { return strings.Contains(s.host.Run("nft list tables"), "multiip_block") })
}

func TestAKilledGatewayRemembersNewLeasesWithoutTheController(t *testing.T) {
	s, router, meter := trio(t, settings{gateway: "[[gateway.forward]]\nport = 8080\nuser = \"bob\""}, natPool)
	blocked, forwarded := s.host.Session("alice").Address(), s.host.Session("bob").Address()
	s.gateway.Run("multiip block alice")
	inForce := func() {
		awaitInTable(t, router, "multiip_block_forward", blocked)
		awaitInTable(t, router, "multiip_nat", forwarded)
	}
	inForce()
	s.daemon.Stop(syscall.SIGKILL)
	time.Sleep(3 * time.Second)
	meter.Stop(syscall.SIGKILL)
	router.Run("nft flush ruleset")
	router.Launch()
	inForce()
}

func awaitInTable(t *testing.T, m *lab.Machine, table, text string) {
	t.Helper()
	await(t, text+" in "+table, true, func() bool { return strings.Contains(m.Try("nft list table inet "+table).Stdout, text) })
}

func TestAThrottleHoldsItsRate(t *testing.T) {
	s := single(t, settings{}, natPool)
	s.host.Session("alice")
	s.host.Session("bob")
	s.host.Run("multiip block alice --throttle 400kbit/s")
	await(t, "the table", true, func() bool { return strings.Contains(s.host.Run("nft list ruleset"), "limit rate over") })
	began, slow, fast := time.Now(), s.download(alice), s.download(bob)
	await(t, "both downloads", true, func() bool { return fast.received.Load() > 2e6 && slow.received.Load() > 200e3 })
	if got, most := slow.received.Load(), 50e3*(time.Since(began).Seconds()+1)+128<<10; float64(got) > most {
		t.Fatalf("%d bytes passed, and the throttle allows %.0f", got, most)
	}
}

const testTariff = `name = "test"
currency = "EUR"
charge = [
  {name = "Traffic", kind = "volume", per = "kB", price = 0.5, share = [{provider = "carrier", percent = 25}]},
  {name = "Logins", kind = "session", price = 2},
]`

func TestFromTrafficToAnInvoice(t *testing.T) {
	s := split(t, settings{}, natPool)
	s.startSSH()
	s.gateway.Write("/tmp/tariff.toml", testTariff)
	s.gateway.Write("/tmp/bad.toml", strings.Replace(testTariff, "price = 2", "price = 'two'", 1))
	s.gateway.Write("/tmp/draft.toml", strings.Replace(testTariff, "price = 2", "price = 3", 1))
	s.gateway.Write("/tmp/members.csv", "\ufeffLogin;Department\r\nalice;Physics\r\nRoot;physics\r\nbob;physics\r\n")
	s.gateway.Run("cd /tmp; multiip tariff add tariff.toml; multiip customer import members.csv; multiip quota set --customer physics --bytes 1GB")
	refuses(t, s.gateway, "cd /tmp; multiip tariff add bad.toml", "bad.toml:5: charge.price")
	equal(t, "a name with a capital", len(lab.JSON[struct{}](s.gateway, "customer list --user root")), 1)
	s.ssh("alice")
	s.ssh("bob")
	s.awaitUsage("", map[string]counts{"alice": s.exchange(s.host, alice, echo, 2, 972), "bob": s.exchange(s.host, bob, echo, 6, 972)})

	type bill struct{ Account, Total string }
	await(t, "drafts", []bill{{"customer:Physics", "12.00"}}, func() []bill { return lab.JSON[bill](s.gateway, "invoice list") })
	type part struct{ Provider, Amount string }
	equal(t, "the settlement", lab.JSON[part](s.gateway, "invoice settlement"), []part{{"carrier", "2.00"}, {"site", "10.00"}})
	type trial struct{ Current, Draft string }
	month := time.Now().UTC().Format("2006-01")
	equal(t, "a trial", lab.JSON[trial](s.gateway, "tariff try /tmp/draft.toml --period "+month), []trial{{"12.00", "14.00"}})
	contains(t, s.gateway.Run("multiip invoice show --customer physics --format html"), "Physics", "12.00", "alice")
	contains(t, s.gateway.Run("multiip invoice show --format csv"), ",16,kB,0.5,8.00,EUR,test,1,false,false,")
	refuses(t, s.gateway, "multiip invoice close "+month, "lasts until")

	asAlice := fmt.Sprintf("setpriv --reuid %d --regid %[1]d --clear-groups multiip ", alice)
	me := s.host.Run(asAlice+"me") + s.host.Run(asAlice+"me --json")
	contains(t, me, "10.77.0.1", "2 kB out and 2 kB in", "4.00 EUR so far", "customer:Physics")
	if strings.Contains(me, "bob") || strings.Contains(me, "16000") || strings.Contains(me, "16 kB") {
		t.Fatalf("alice learns of bob:\n%s", me)
	}
	equal(t, "her tariff", s.host.Run(asAlice+"me --tariff"), testTariff)
	refuses(t, s.host, asAlice+"quota list")
}

func TestCustomersFromUnixGroups(t *testing.T) {
	s := single(t, settings{})
	type member struct{ User, Customer string }
	s.host.Append("/etc/group", "physics:x:5000:alice,bob\nchemistry:x:5001:bob\nprimary:x:5002:\n")
	s.host.Run("sed -i s/:1003:100:/:1003:5002:/ /etc/passwd")
	refuses(t, s.host, "multiip customer sync physics chemistry", "bob is in both")
	s.host.Run("multiip customer sync physics primary")
	equal(t, "members", lab.JSON[member](s.host, "customer list"), []member{{"alice", "physics"}, {"bob", "physics"}, {"carol", "primary"}})
	s.host.Run("sed -i s/5000:alice,bob/5000:alice/ /etc/group; multiip customer sync physics chemistry")
	equal(t, "after a move", lab.JSON[member](s.host, "customer list --user bob"), []member{{"bob", "chemistry"}, {"bob", "physics"}})
}
