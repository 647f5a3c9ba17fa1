package e2e

import (
	"fmt"
	"io"
	"net"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/multiip/multiip/test/internal/lab"
)

const shared = `binding = "shared"`

// bothBindings runs a test on one machine that has sshd, with leases and with a shared address.
func bothBindings(t *testing.T, test func(*site)) {
	t.Parallel()
	for name, c := range map[string]settings{"leased": {}, "shared": {agent: shared}} {
		t.Run(name, func(t *testing.T) {
			s := single(t, c, natPool)
			s.startSSH()
			test(s)
		})
	}
}

// visit logs in from outside.
func (s *site) visit(user, options string) *lab.Process {
	s.Helper()
	shell := s.outside.Start("exec " + lab.SSH(user, lab.Edge) + options + " sh")
	shell.Say("echo logged-in")
	return shell.Await("logged-in")
}

// witness counts the host's ssh packets by rules of its own, and returns a function that reads them.
func (s *site) witness() func() counts {
	s.host.Run(`nft 'add table inet witness
		add chain inet witness in { type filter hook input priority 400; }; add rule inet witness in tcp dport 22 counter
		add chain inet witness out { type filter hook output priority 400; }; add rule inet witness out tcp sport 22 counter'`)
	return func() (c counts) {
		must(fmt.Sscan(s.host.Run(`nft list table inet witness | awk '/counter/ { print $(NF-2), $NF }'`), &c.PacketsIn, &c.BytesIn, &c.PacketsOut, &c.BytesOut))(s)
		return c
	}
}

func (s *site) settledUsage(user string) (c counts) {
	await(s, "usage that stands still", true, func() bool {
		before := s.usage("")[user]
		time.Sleep(time.Second)
		c = s.usage("")[user]
		return c == before
	})
	return c
}

func TestCopiesCountForTheirUser(t *testing.T) {
	bothBindings(t, func(s *site) {
		const size = 3_000_000
		s.outside.Run(fmt.Sprintf("head -c %d /dev/urandom >/tmp/file", size))
		rsync := "rsync -e 'ssh " + lab.SSHOptions + "' %s %s"
		for i, tool := range []struct{ address, up, down string }{
			{lab.Edge, "scp -O " + lab.SSHOptions + " %s %s", ""},
			{"[" + lab.Edge6 + "]", "echo put %s $(echo %s | cut -d] -f2 | cut -c2-) | sftp -b - " + lab.SSHOptions + " $(echo %[2]s | cut -d] -f1)]", "sftp " + lab.SSHOptions + " %s %s"},
			{lab.Edge, rsync, ""},
		} {
			user := []string{"alice", "bob", "carol"}[i]
			remote := fmt.Sprintf("%s@%s:/tmp/%[1]s", user, tool.address)
			if tool.down == "" {
				tool.down = tool.up
			}
			// Framing and headers add a little, and the other direction has only acknowledgements.
			about := func(n int64, files int64) bool { return n >= files*size && n < files*size+size/10 }
			s.outside.Run("set -f; " + fmt.Sprintf(tool.up, "/tmp/file", remote))
			await(s, user+"'s upload", true, func() bool { c := s.usage("")[user]; return about(c.BytesIn, 1) && about(c.BytesOut, 0) })
			s.outside.Run("set -f; " + fmt.Sprintf(tool.down, remote, "/tmp/"+user) + "; cmp /tmp/file /tmp/" + user)
			await(s, user+"'s download", true, func() bool { c := s.usage("")[user]; return about(c.BytesIn, 1) && about(c.BytesOut, 1) })
		}
		s.visit("root", "").Finish()
		equal(s, "classes", len(s.usage("--by class")), 1)
		equal(s, "users", len(s.usage("")), 3)
		if all := s.usage("--by class")["session"]; all.BytesIn < 3*size {
			s.Fatalf("the class session has %+v", all)
		}
		s.host.Write("/tmp/tariff.toml", "name = 't'\ncurrency = 'EUR'\ncharge = [{kind = 'volume', class = 'session', direction = 'in', per = 'GB', price = 100}]")
		contains(s, s.host.Run("multiip tariff add /tmp/tariff.toml; multiip invoice list"), " 0.3")
	})
}

func TestATunnelCountsEachOfItsSidesOnce(t *testing.T) {
	bothBindings(t, func(s *site) {
		const size = 1_000_000
		sink := lab.At(lab.Server, 9)
		s.outside.ServeTCP(root, sink, func(conn net.Conn) { _, _ = io.Copy(io.Discard, conn) })
		seen := s.witness()
		s.outside.Run(fmt.Sprintf("head -c %d /dev/zero | %s -W %s", size, lab.SSH("alice", lab.Edge), sink))
		s.settledUsage("alice")
		byClass := s.usage("--user alice --by class")
		client, server := byClass["session"], byClass["default"]
		if client.BytesIn < size || client.BytesIn > seen().BytesIn || server.BytesOut < size || server.BytesOut > size*11/10 {
			s.Fatalf("the client's side has %+v of %+v, and the server's %+v", client, seen(), server)
		}
	})
}

func TestALoginCountsOnceThroughChannelsSuAndRestarts(t *testing.T) {
	bothBindings(t, func(s *site) {
		s.host.Run("sed -i '1i auth sufficient pam_permit.so' /etc/pam.d/su")
		shell := s.visit("alice", "-M -S /tmp/master")
		before := s.settledUsage("alice")
		seen, channel := s.witness(), lab.SSH("alice", lab.Edge)+"-S /tmp/master "
		check := func() {
			s.Helper()
			s.settledUsage("alice")
			s.awaitUsage("", map[string]counts{"alice": before.plus(seen())})
		}
		s.outside.Run("for i in 1 2 3; do " + channel + "head -c 200000 /dev/zero >/dev/null & done; wait")
		shell.Say("su bob -c 'head -c 100000 /dev/zero; id -un'")
		shell.Await("bob\n")
		check()
		for _, signal := range []syscall.Signal{syscall.SIGTERM, syscall.SIGKILL} {
			s.restart(signal, func() { s.outside.Run("head -c 300000 /dev/zero | " + channel + "wc") })
			s.outside.Run(channel + "true")
		}
		check()
		shell.Finish()
		check()
		if seen().BytesOut < 700_000 || seen().BytesIn < 600_000 {
			s.Fatalf("the witness saw only %+v", seen())
		}
		await(s, "logins that are followed", "", func() string { return s.host.Run("ls /var/lib/multiip/agent/meter/logins") })
	})
}

func TestALoginUsesUpAQuotaAndStaysAShell(t *testing.T) {
	bothBindings(t, func(s *site) {
		shell := s.visit("alice", "")
		s.host.Run("multiip quota set alice --bytes 1MB")
		s.outside.Run(lab.SSH("alice", lab.Edge) + "head -c 1100000 /dev/zero >/dev/null")
		s.awaitBlock(alice)
		shell.Say("echo still $((1+1))")
		shell.Await("still 2")
		s.visit("alice", "").Finish()

		began := time.Now()
		slow := s.outside.Start("exec " + lab.SSH("alice", lab.Edge) + "head -c 5000000 /dev/zero")
		equal(s, "what bob gets", strings.TrimSpace(s.outside.Run(lab.SSH("bob", lab.Edge)+"head -c 5000000 /dev/zero | wc -c")), "5000000")
		time.Sleep(2 * time.Second)
		if got, most := len(slow.Output()), 16e3*(time.Since(began).Seconds()+1)+256<<10; got == 0 || float64(got) > most {
			s.Fatalf("%d bytes passed, and the throttle allows %.0f", got, most)
		}
		s.host.Run("multiip quota topup alice --bytes 1GB")
		equal(s, "what comes after a top-up", len(slow.Finish().Stdout), 5000000)
	})
}
