package e2e

import (
	"fmt"
	"math"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/multiip/multiip/test/internal/lab"
)

// whoami prints the source that the echo server sees.
var whoami = "curl -s --http0.9 -m 1 " + echo + " | head -n 1 | cut -d: -f1"

func TestEveryWayInGetsTheAddress(t *testing.T) {
	s := single(t, settings{agent: `linger = "1m"`}, lab.PublicPool)
	s.host.EnablePAM("")
	s.host.StartSSHD()
	users := map[string]uint32{`ann@EXAMPLE.ORG`: 70_000, `DOM\ann`: 1_500_000_123, `jürgen`: math.MaxUint32 - 1}
	for name, uid := range users {
		s.host.AddUser(name, uid)
	}
	for name, uid := range users {
		address := s.host.Run(lab.SSH(name, "127.0.0.1") + "'echo $MULTIIP_ADDRESS'")
		s.sends(uid, echo, address)
		got := lab.JSON[lease](s.host, "whois "+address)[0]
		equal(t, "the holder", []any{got.User, got.UID}, []any{name, uid})
	}
	both := "'echo $MULTIIP_ADDRESS; " + whoami + "'"
	equal(t, "su", s.host.Run("su alice -c "+both), "192.0.2.4\n192.0.2.4")
	equal(t, "runuser", s.host.Run("runuser -u bob -- sh -c "+both), "192.0.2.5\n192.0.2.5")
	equal(t, "the variable after su to root", s.host.Run("MULTIIP_ADDRESS=192.0.2.4 su root -c 'echo =$MULTIIP_ADDRESS'"), "=")

	s.host.Write("/etc/crontab", "@reboot carol "+whoami+" >/tmp/cron\n")
	s.host.Start("exec cron -f")
	await(t, "cron", "192.0.2.6\n", func() string { return s.host.Read("/tmp/cron") })
}

func TestWhoIsManaged(t *testing.T) {
	s := unstarted(t)
	s.host.Append("/etc/login.defs", "UID_MIN 900\n")
	s.host.Append("/etc/group", "staff:x:500:carol\n")
	s.host.Write("/etc/subuid", "alice:100000:65536\n1002:200000:10\nroot:300000:1000\n")
	for name, uid := range map[string]uint32{"daemon": 899, "early": 900, "dynamic": 61184, "dave": 1004, "squatter": 100_007} {
		s.host.AddUser(name, uid)
	}
	s.start(settings{agent: "exempt_users = [\"bob\"]\nexempt_groups = [\"staff\"]"}, lab.PublicPool)
	for _, uid := range []uint32{899, 61184, 65534, bob, carol, 200_005, 300_000} { // with no login at all
		s.sends(uid, echo, lab.Edge)
	}
	for _, name := range []string{"root", "daemon", "dynamic", "nobody", "bob", "carol"} {
		contains(t, s.host.Session(name).Output(), "not managed")
	}
	s.blocked(1004, "", echo)
	s.host.Run("sed -i s/:carol/:carol,dave/ /etc/group")
	contains(t, s.host.Session("dave").Output(), "not managed")
	s.sends(1004, echo, lab.Edge)
	s.sends(900, echo, s.host.Session("early").Address())

	s.blocked(100_000, "", echo)
	address := s.host.Session("alice").Address()
	s.sends(100_000, echo, address)
	s.sends(165_535, echo, address)
	s.blocked(165_536, address, echo)
	// An account inside her range must not be charged to her, nor she to it.
	s.sends(100_007, echo, s.host.Session("squatter").Address())
	s.blocked(100_000, "", echo)
	s.sends(alice, echo, address)
	s.awaitHolders("alice", "early", "squatter")
}

func TestLeaseLastsAsLongAsAnyProcess(t *testing.T) {
	s := unstarted(t)
	s.host.Write("/etc/subuid", "carol:100000:65536\n")
	s.start(settings{}, lab.PublicPool).startSSH()
	s.host.Run(lab.SSH("alice", "127.0.0.1") + "tmux new -d")
	s.host.Run(lab.SSH("bob", "127.0.0.1") + "'nohup sleep 600 >/dev/null 2>&1 & echo $! >/tmp/bob'")
	neverClosed := s.host.Session("carol")
	container := s.host.Start("exec setpriv --reuid 100005 sh -c 'echo up; exec sleep 600'").Await("up")
	neverClosed.Stop(syscall.SIGKILL)
	held := s.awaitHolders("alice", "bob", "carol")
	time.Sleep(3 * time.Second)
	equal(t, "leases after logout", s.leases(), held)

	container.Stop(syscall.SIGKILL)
	s.awaitHolders("alice", "bob")
	s.restart(syscall.SIGKILL, func() { s.host.Run("kill $(cat /tmp/bob)") })
	s.awaitHolders("alice")
	s.host.Run("setpriv --reuid 1001 tmux kill-server")
	s.awaitHolders()
}

func TestLingerBridgesSessions(t *testing.T) {
	s := single(t, settings{agent: `linger = "1h"`}, natPool)
	s.host.Session("alice").Finish()
	held := s.leases()
	time.Sleep(2 * time.Second)
	s.host.Session("alice")
	equal(t, "leases", s.leases(), held)
}

func TestNothingIsLeftForTheNextHolder(t *testing.T) {
	s := split(t, settings{gateway: `interval = "1h"`}, "10.77.0.1/32 --nat --quarantine 1s")
	session := s.host.Session("alice")
	// The sockets are this test's, so no process of hers holds the lease.
	stream, datagrams := must(s.host.Dial(alice, "tcp", "", echo))(t), must(s.host.Dial(alice, "udp", "", echo))(t)
	must(lab.Ask(stream, 0))(t)
	must(lab.Ask(datagrams, 64))(t)
	const leftovers = "conntrack -L -s 10.77.0.1 2>/dev/null; ss -Htuan state connected src 10.77.0.1"
	equal(t, "entries and sockets", strings.Count(s.host.Run(leftovers), "\n")+1, 4)
	session.Finish()
	s.awaitHolders()
	equal(t, "what is left on the host", s.host.Run(leftovers), "")
	await(t, "what is left on the gateway", "", func() string { return s.gateway.Run(leftovers) })
	if _, err := stream.Write([]byte("late")); err == nil {
		t.Fatal("her socket still works")
	}

	// The reading is an hour away, yet each holder gets exactly their own.
	await(t, "who has usage", 1, func() int { return len(s.usage("")) })
	want := s.usage("")
	session = s.host.Session("bob")
	s.awaitHolders("bob")
	s.awaitSource(bob, echo, lab.Edge)
	want["bob"] = counts{92, 92, 1, 1}.plus(s.exchange(s.host, bob, echo, 4, 100))
	session.Finish()
	s.awaitUsage("", want)
}

func TestRebootFreesDynamicLeases(t *testing.T) {
	s := split(t, settings{agent: `linger = "1h"`}, natPool)
	s.gateway.Run("multiip lease reserve bob login 10.77.0.50")
	s.host.Session("alice")
	equal(t, "the reserved address", s.host.Session("bob").Address(), "10.77.0.50")
	s.host.Reboot()
	s.awaitHolders("alice", "bob") // silence frees nothing
	lab.Attach(s.host, s.gateway, 0)
	s.host.Serve("")
	s.awaitHolders("bob")
	s.sends(bob, echo, lab.Edge)
}

func TestOnFailure(t *testing.T) {
	t.Parallel()
	full := func(t *testing.T, choice string) (*site, *lab.Process) {
		s := single(t, settings{agent: choice}, "192.0.2.1/32 --quarantine 0s")
		s.startSSH()
		return s, s.host.Session("alice")
	}
	login := "echo 'echo in as $USER; exit' | " + lab.SSH("bob", "127.0.0.1") + "-tt 2>&1"
	t.Run("wait", func(t *testing.T) {
		s, holder := full(t, "")
		contains(t, s.host.Run(login), "multiip: no network", "pool pool0 is full", "in as bob")
		s.host.Session("bob")
		s.blocked(bob, "", echo)
		holder.Finish()
		s.awaitSource(bob, echo, "192.0.2.1")
	})
	t.Run("host", func(t *testing.T) {
		s, holder := full(t, `on_failure = "host"`)
		contains(t, s.host.Session("bob").Output(), "share the host's address", "pool pool0 is full")
		s.sends(bob, echo, lab.Edge)
		s.blocked(bob, "192.0.2.1", echo)
		early := must(s.host.Dial(bob, "udp", "", echo))(t)
		must(lab.Ask(early, 64))(t)
		holder.Finish()
		s.awaitSource(bob, echo, "192.0.2.1")
		equal(t, "an earlier connection", must(lab.Ask(early, 64))(t).Addr().String(), lab.Edge)
		s.blocked(bob, lab.Edge, echo)
	})
	t.Run("refuse", func(t *testing.T) {
		s, _ := full(t, `on_failure = "refuse"`)
		result := s.host.Try(login)
		if contains(t, result.Stdout, "login refused", "pool pool0 is full"); result.Code == 0 {
			t.Fatalf("ssh let him in: %s", result)
		}
		refuses(t, s.host, "multiip session open bob", "login refused")
		if result := s.host.Try("su bob -c 'echo in'"); result.Code == 0 {
			t.Fatalf("su let him in: %s", result)
		}
		s.ssh("root")
		s.ssh("alice")
	})
}

func TestLoginsOutlastTheControllerAndTheAgent(t *testing.T) {
	s := split(t, settings{agent: `timeout = "10m"`}, natPool)
	s.host.EnablePAM("timeout=600")
	s.host.StartSSHD()
	address := s.ssh("alice").Address()

	// Were these to wait for the frozen controller, they would outlast the test.
	s.daemon.Signal(syscall.SIGSTOP)
	equal(t, "a holder's address", s.ssh("alice").Address(), address)
	s.agent.Signal(syscall.SIGSTOP)
	s.ssh("root")

	s.host.Run("sed -i s/timeout=600/timeout=0.5/ /etc/pam.d/*")
	contains(t, s.host.Run("echo 'echo in as $USER; exit' | "+lab.SSH("bob", "127.0.0.1")+"-tt"), "does not answer", "in as bob")
	waiting := s.ssh("bob")
	s.agent.Signal(syscall.SIGCONT)
	s.daemon.Signal(syscall.SIGCONT)
	s.awaitSource(bob, echo, lab.Edge)
	waiting.Finish()

	s.agent.Stop(syscall.SIGKILL)
	s.ssh("carol")
	s.blocked(carol, "", echo)
	s.agent = s.host.Serve("")
	s.awaitSource(carol, echo, lab.Edge)
	s.awaitHolders("alice", "carol")

	s.restart(syscall.SIGKILL, func() { contains(t, s.host.Session("bob").Output(), "no network", "cannot reach the controller") })
	s.awaitSource(bob, echo, lab.Edge)
}

func TestAReusedUIDIsANewUser(t *testing.T) {
	s := single(t, settings{agent: `linger = "1h"`}, natPool)
	s.host.AddUser("alias", alice)
	first := s.host.Session("alice").Address()
	equal(t, "an alias's address", s.host.Session("alias").Address(), first)
	s.host.Run("sed -i '/^alias/d; s/^alice:/zoe:/' /etc/passwd")
	if s.host.Session("zoe").Address() == first {
		t.Fatal("the new account has the old one's address")
	}
	s.awaitHolders("zoe")
}

func TestManyLoginsAtOnce(t *testing.T) {
	s := single(t, settings{agent: `timeout = "1m"`}, lab.PublicPool)
	s.host.EnablePAM("timeout=60")
	const n = 40
	var users []string
	for i := range n {
		users = append(users, fmt.Sprintf("u%02d", i))
		s.host.AddUser(users[i], uint32(2000+i*i*i*1009))
	}
	var logins []*lab.Process
	for _, user := range users {
		logins = append(logins, s.host.Start("exec runuser -u "+user+" -- sh -c 'env; echo in; read _'"))
	}
	for i, login := range logins {
		s.sends(uint32(2000+i*i*i*1009), echo, login.Await("\nin\n").Address())
	}
	s.awaitHolders(users...)
	for _, login := range logins {
		login.Finish()
	}
	s.awaitHolders()
	equal(t, "rules that are left", s.host.Run("ip rule | wc -l"), "3")
	equal(t, "repairs that the fast path needed", strings.Count(s.agent.Output(), "repaired"), 0)
}

func TestLeasesStillEndAfterACrowdHasLeft(t *testing.T) {
	s := unstarted(t)
	var users []string
	for i := range 200 {
		users = append(users, fmt.Sprintf("u%03d", i))
		s.host.AddUser(users[i], uint32(2000+i))
	}
	crowd := s.host.Start("for uid in $(seq 2000 2199); do setpriv --reuid $uid sleep 600 & pids=\"$pids $!\"; done; echo in; read _ || kill $pids; wait").Await("in")
	await(t, "processes", "200", func() string { return s.host.Run("stat -c %u /proc/[0-9]* | grep -x '2...' | wc -l") })
	s.start(settings{}, "10.77.0.0/24 --nat")
	s.awaitHolders(users...)
	s.restart(syscall.SIGKILL, func() { crowd.Finish() })

	// However long ending them takes, it must not put off the next look at /proc.
	s.agent.Await("lease ended").Signal(syscall.SIGSTOP)
	time.Sleep(2 * time.Second)
	s.agent.Signal(syscall.SIGCONT)
	s.host.Session("alice").Finish()
	s.awaitHolders()
}
