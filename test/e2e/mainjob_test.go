package e2e

import (
	"syscall"
	"testing"
	"time"

	"github.com/multiip/multiip/test/internal/lab"
)

// bothShapes runs a test on one machine, and on a login host behind a gateway.
func bothShapes(t *testing.T, c settings, pools []string, test func(*site)) {
	t.Parallel()
	t.Run("one machine", func(t *testing.T) { test(single(t, c, pools...)) })
	t.Run("behind a gateway", func(t *testing.T) { test(split(t, c, pools...)) })
}

// ssh logs in to the login host, and returns a shell that has shown its addresses.
func (s *site) ssh(user string) *lab.Process {
	s.Helper()
	shell := s.host.Start("exec " + lab.SSH(user, "127.0.0.1") + "sh")
	shell.Say("env | grep ^MULTIIP_; echo logged-in")
	return shell.Await("logged-in")
}

func (s *site) startSSH() {
	s.host.Run("multiip init")
	s.host.StartSSHD()
}

func TestUsersSendFromTheirOwnAddresses(t *testing.T) {
	bothShapes(t, settings{}, []string{lab.PublicPool}, func(s *site) {
		hostAddress := lab.Edge
		if s.host != s.gateway {
			hostAddress = lab.Address(0)
			s.outside.Run("ip route add 192.168.7.0/24 via " + lab.Edge)
		}
		s.startSSH()
		shells := map[uint32]*lab.Process{alice: s.ssh("alice"), bob: s.ssh("bob"), root: s.ssh("root")}
		want := map[uint32]string{alice: "192.0.2.1", bob: "192.0.2.2", root: hostAddress}
		equal(s, "the sessions' variables", []string{shells[alice].Address(), shells[bob].Address(), shells[root].Address()}, []string{want[alice], want[bob], ""})
		for uid, shell := range shells {
			s.sends(uid, echo, want[uid])
			capture := s.outside.Start("exec tcpdump -c 1 -nl --immediate-mode -i site 'icmp[0] = 8'").Await("listening")
			shell.Say("ping -c 1 " + lab.Server + " >/dev/null && echo answered; curl -s --http0.9 -m 1 " + echo)
			contains(s, capture.Finish().Stdout, "IP "+want[uid]+" > "+lab.Server)
			shell.Await("answered\n" + want[uid] + ":")
		}
	})
}

func TestCountsAreExactAndOutlastARestart(t *testing.T) {
	bothShapes(t, settings{}, []string{natPool, lab.Pool6}, func(s *site) {
		s.startSSH()
		shell := s.ssh("alice")
		want := map[string]counts{"alice": s.exchange(s.host, alice, echo, 100, 1000).plus(s.exchange(s.host, alice, echo6, 7, 300))}
		s.ssh("bob")
		want["bob"] = s.exchange(s.host, bob, echo, 13, 77)
		// One way only, to a server that says nothing.
		s.outside.ListenUDP(root, ":9")
		must(must(s.host.Dial(bob, "udp", "", lab.At(lab.Server, 9)))(s).Write(make([]byte, 500)))(s)
		want["bob"] = want["bob"].plus(counts{BytesOut: 528, PacketsOut: 1})
		s.exchange(s.gateway, root, echo, 5, 100)
		s.awaitUsage("", want)

		before := s.leases()
		for _, signal := range []syscall.Signal{syscall.SIGTERM, syscall.SIGKILL} {
			s.restart(signal, func() { want["alice"] = want["alice"].plus(s.exchange(s.host, alice, echo, 3, 200)) })
			equal(s, "leases after a restart", s.leases(), before)
			s.awaitUsage("", want)
		}
		equal(s, "one user's usage", s.usage("--user bob"), map[string]counts{"bob": want["bob"]})
		equal(s, "usage long ago", s.usage("--to 2020-01-01"), map[string]counts{})
		equal(s, "the translated source", must(s.host.Seen(alice, "udp", "", echo))(s).Addr().String(), lab.Edge)
		s.sends(alice, echo6, shell.Address6())
	})
}

func TestSessionsShareALeaseAndWhoisRemembersIt(t *testing.T) {
	bothShapes(t, settings{}, []string{natPool}, func(s *site) {
		s.startSSH()
		before := time.Now()
		first, second := s.ssh("alice"), s.ssh("alice")
		held := s.awaitHolders("alice")[0]
		equal(s, "the lease", held, lease{User: "alice", UID: alice, Host: "login", Address: first.Address(), Pool: "pool0", Start: held.Start})
		equal(s, "the second session's address", second.Address(), held.Address)

		first.Finish()
		time.Sleep(2500 * time.Millisecond)
		equal(s, "leases after the first logout", s.leases(), []lease{held})
		s.sends(alice, echo, lab.Edge)
		during := time.Now()
		second.Finish()
		s.awaitHolders()
		s.blocked(alice, "", echo)

		whois := func(at time.Time) []lease {
			return lab.JSON[lease](s.gateway, "whois "+held.Address+" --at "+at.Format(time.RFC3339Nano))
		}
		s.restart(syscall.SIGTERM, nil)
		past := whois(during)
		if len(past) != 1 || past[0].User != "alice" || past[0].Host != "login" || !past[0].Start.Equal(held.Start) || !past[0].End.After(during) {
			s.Fatalf("whois during the lease: %+v", past)
		}
		equal(s, "whois at the first instant", len(whois(held.Start)), 1)
		for _, at := range []time.Time{before, *past[0].End, time.Now()} {
			equal(s, "whois outside the lease", whois(at), []lease{})
		}
	})
}

func TestMachinesAddressesAreNeverLeased(t *testing.T) {
	// The pool has the network address .0, the gateway .1, and the host .10.
	s := split(t, settings{}, "192.168.7.0/28 --range 192.168.7.0-192.168.7.2 --range 192.168.7.10-192.168.7.12 --range 192.168.7.15")
	s.host.Run("ip addr add 192.168.7.11/24 dev eth0")
	equal(s, "addresses", []string{s.host.Session("alice").Address(), s.host.Session("bob").Address()}, []string{"192.168.7.2", "192.168.7.12"})
	contains(s, s.host.Session("carol").Output(), "pool pool0 is full")
}

func TestNoPoolLocksTheAdminOut(t *testing.T) {
	s := single(t, settings{}, "198.51.100.0/24 --nat")
	s.host.ServeTCP(root, ":22", lab.EchoTCP)
	must(s.outside.Seen(root, "tcp", "", lab.Edge+":22"))(t)

	taken := s.host.Session("alice").Address()
	s.host.Run("ip addr add " + taken + "/24 dev wan")
	await(t, "her next address", "198.51.100.4", func() string { return s.host.Session("alice").Address() })
	lab.Eventually(t, func() error {
		_, err := s.outside.Seen(root, "tcp", "", taken+":22")
		return err
	})
	s.awaitUsage("--user alice", map[string]counts{"alice": s.exchange(s.host, alice, echo, 1, 100)})
}

func TestBadInputGetsOneClearLine(t *testing.T) {
	s := unstarted(t)
	refuses(t, s.host, "multiip run", "no config", "multiip init")
	before := kernelState(s.host)
	s.host.Write(lab.ConfigPath, "[controller]\n\n[agent]\nlinger = \"soon\"\n")
	for _, command := range []string{"run", "lease list"} {
		refuses(t, s.host, "multiip "+command, "multiip: "+lab.ConfigPath+":4: agent.linger")
	}
	equal(t, "what a bad config started", kernelState(s.host)+s.host.Run("ls /var/lib/multiip"), before)

	s.host.Write(lab.ConfigPath, settings{}.forAll())
	refuses(t, s.host, "multiip lease list", "controller is not running", "multiip run")
	refuses(t, s.host, "multiip session open alice", "agent is not running")
	refuses(t, s.host, "multiip status", "not ready")
	refuses(t, s.host, "setpriv --reuid 1001 multiip run", "as root")
	refuses(t, s.host, "setpriv --bounding-set -net_admin multiip run", "CAP_NET_ADMIN")

	s.start(settings{}, natPool)
	s.host.Run("multiip status; multiip pool add pool0 " + natPool)
	for script, phrase := range map[string]string{
		"pool add other 10.77.0.128/25":   "overlaps pool pool0",
		"pool add pool0 10.78.0.0/24":     "exists",
		"pool add other 10.78.0.5/24":     "write 10.78.0.0/24",
		"pool add other 10.78.0.0/33":     "not a prefix",
		"pool add other 10.78.0.0":        "no prefix length",
		"pool add other 127.0.0.0/24":     "cannot be routed",
		"pool add 'a/b' 10.78.0.0/24":     "letters, digits",
		"pool remove other":               "no pool is named",
		"session open mallory":            `no user "mallory"`,
		"whois example.org":               "not an IP address",
		"whois 10.77.0.1 --at yesterday":  "not a time",
		"usage --by colour":               "cannot group",
		"usage --from now --to '1h ago'":  "not before",
		"host token":                      "set listen",
		"run":                             "is running",
		"reset":                           "stop it first",
		"frobnicate":                      "--help",
		"lease release 10.77.0.9":         "nobody holds",
		"lease reserve bob pc 10.77.0.0":  "network or broadcast",
		"lease reserve bob pc 10.200.0.1": "in no pool",
	} {
		refuses(t, s.host, "multiip "+script, phrase)
	}
}

func TestLocalUsersReachNothing(t *testing.T) {
	s := single(t, settings{}, natPool)
	s.host.Session("alice")
	equal(t, "listening ports", s.host.Run("ss -Htuln; ss -Hxl | grep @ || true"), "")
	s.host.Run("chmod 755 /var/lib/multiip")
	const bobs = "setpriv --reuid 1002 --regid 100 --clear-groups "
	equal(t, "files that a user can read or write", s.host.Try(bobs+"find /var/lib/multiip /run/multiip ! -type d -readable -o -writable").Stdout, "/run/multiip/user.sock")
	for _, command := range []string{"lease list", "session open bob", "pool add mine 10.1.0.0/24", "usage"} {
		refuses(t, s.host, bobs+"multiip "+command, "as root")
	}
	// The kernel's word on the peer counts, even if an admin opens the sockets up.
	s.host.Run("chmod 666 /run/multiip/*.sock")
	for _, command := range []string{"lease list", "session open bob"} {
		refuses(t, s.host, bobs+"multiip "+command)
	}
	s.awaitHolders("alice")
}

func TestResetLeavesTheKernelAsItWas(t *testing.T) {
	s := unstarted(t)
	s.host.Run(`ip rule add pref 32765 to 10.9.0.0/16 lookup 50; ip route add blackhole default table 50
		ip addr add 2001:db8:1::99/128 dev wan nodad noprefixroute preferred_lft 0
		nft add table inet site; nft add chain inet site mine`)
	before := kernelState(s.host)
	s.start(settings{agent: `bypass = ["10.8.0.0/16", "fd00::/8"]`, gateway: `interval = "1h"`}, natPool, lab.Pool6)
	s.host.Session("alice")
	want := s.exchange(s.host, alice, echo, 3, 100)
	s.daemon.Stop(syscall.SIGKILL)
	s.host.Run("multiip reset; multiip reset")
	equal(t, "the kernel", kernelState(s.host), before)
	s.sends(bob, echo, lab.Edge)

	s.host.Serve("")
	s.awaitUsage("", map[string]counts{"alice": want})
}
