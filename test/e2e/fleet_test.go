package e2e

import (
	"fmt"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/multiip/multiip/test/internal/lab"
)

func TestJoining(t *testing.T) {
	s := split(t, settings{}, natPool)
	other := newHost(t, "other")
	lab.Attach(other, s.gateway, 1)
	token := func(flags string) string { return s.gateway.Run("multiip host token " + flags) }
	refuses(t, other, "multiip join "+token("--ttl 1ms"), "expired")
	refuses(t, other, "multiip join "+token("--host third"), "is for third")
	good := token("")
	refuses(t, other, "multiip join "+good[:len(good)-3], "not a whole join token")
	parts := strings.Split(good, ".")
	parts[2] = strings.Repeat("0", 64)
	refuses(t, other, "multiip join "+strings.Join(parts, "."), "not from the authority")
	other.Run("echo login >/proc/sys/kernel/hostname")
	refuses(t, other, "multiip join "+good, "there is a host named login")
	other.Run("echo other >/proc/sys/kernel/hostname")

	other.Run("multiip join " + good) // with no config yet
	other.Serve("")
	refuses(t, other, "multiip join "+good, "used up")
	if s.host.Session("alice").Address() == other.Session("alice").Address() {
		t.Fatal("a user on two hosts has one address")
	}
}

func TestACredentialReachesOnlyItsOwnHost(t *testing.T) {
	s := split(t, settings{}, natPool)
	other := newHost(t, "other")
	otherAgent := s.attach(other, 1, settings{})
	s.host.Session("alice")
	other.Session("bob")
	id := lab.JSON[struct{ ID string }](s.gateway, "lease list --user alice")[0].ID
	secret := secretOf(other)
	call := func(secret, method, path, body string) string {
		return other.Run(fmt.Sprintf("curl -sk -m 1 -o /tmp/body -w '%%{http_code}' -X %s -H 'Authorization: Bearer %s' -H 'Content-Type: application/json' -d '%s' 'https://%s:7443/api/v1%s' || true",
			method, secret, body, lab.Inside, path))
	}
	equal(t, "an agent's reading", call(secret, "POST", "/hosts/other/readings", "{}"), "403")
	equal(t, "releasing another host's lease as its own", call(secret, "POST", "/hosts/other/release", `["`+id+`"]`), "204")
	equal(t, "its own map", call(secret, "GET", "/map?host=other", ""), "200")
	if body := other.Read("/tmp/body"); !strings.Contains(body, "bob") || strings.Contains(body, "alice") {
		t.Fatalf("its map is %s", body)
	}
	s.awaitHolders("alice", "bob")

	s.gateway.Run("multiip host revoke other")
	contains(t, other.Session("carol").Output(), "revoked")
	s.awaitHolders("alice", "bob")
	refuses(t, s.gateway, "multiip host remove other", "still heard from")
	otherAgent.Stop(syscall.SIGKILL)
	type host struct {
		Name, State string
		Leases      int
	}
	time.Sleep(25 * time.Second)
	await(t, "hosts", []host{{"gateway", "ok", 0}, {"login", "ok", 1}, {"other", "silent", 1}}, func() []host { return lab.JSON[host](s.gateway, "host list") })
	s.gateway.Run("multiip host remove other")
	s.awaitHolders("alice")
}

func TestRestoringAnOldBackupDoublesNoAddress(t *testing.T) {
	s := split(t, settings{}, "10.77.0.0/29 --nat --quarantine 0s --range 10.77.0.1-10.77.0.3")
	other := newHost(t, "other")
	otherAgent := s.attach(other, 1, settings{})
	gone := s.host.Session("alice")
	want := map[string]counts{"alice": s.exchange(s.host, alice, echo, 2, 100)}
	s.awaitUsage("", want)
	s.gateway.Run("multiip backup /tmp/backup; head -c -20 /tmp/backup >/tmp/cut")

	// After the backup, one address changes holder and two are taken.
	other.Session("bob")
	other.Session("carol")
	gone.Finish()
	s.awaitHolders("bob", "carol")
	other.Session("alice")
	inUse := s.leases()
	otherAgent.Stop(syscall.SIGKILL)

	refuses(t, s.gateway, "multiip restore /tmp/backup", "is running")
	s.restart(syscall.SIGTERM, func() {
		refuses(t, s.gateway, "multiip restore /tmp/backup", "--replace")
		refuses(t, s.gateway, "multiip restore --replace /tmp/cut", "damaged")
		refuses(t, s.gateway, "multiip restore --replace /etc/passwd", "not a whole file")
		s.gateway.Run("multiip restore --replace /tmp/backup")
	})
	await(t, "why a login waits", true, func() bool { return strings.Contains(s.host.Session("bob").Output(), "and other must report") })
	s.exchange(other, carol, echo, 1, 100)
	other.Serve("")
	await(t, "leases", inUse, s.leases)
	await(t, "why a login waits now", true, func() bool { return strings.Contains(s.host.Session("bob").Output(), "is full") })
	equal(t, "the backup's usage", s.usage("--user alice"), want)
}

func TestFromEmbeddedStoresToAFleet(t *testing.T) {
	s := split(t, settings{}, natPool)
	session := s.host.Session("alice")
	want := map[string]counts{"alice": s.exchange(s.host, alice, echo, 2, 100)}
	s.host.Session("bob").Finish()
	held := s.awaitHolders("alice")
	s.awaitUsage("", want)
	history := lab.JSON[lease](s.gateway, "history")

	stores := lab.NewMachine(t, "stores")
	lab.Attach(stores, s.gateway, 5)
	tls := lab.Certificates(stores, lab.Address(5))
	stores.StartEtcd(0, []string{lab.Address(5)}, tls).Await("ready to serve client requests")
	stores.Run(fmt.Sprintf(`e='etcdctl --endpoints https://%s:2379 --cacert %s/ca.crt --cert %[2]s/lab.crt --key %[2]s/lab.key'
		$e user add root:secret; $e user grant-role root root; $e user add multiip:hunter2; $e role add multiip
		$e role grant-permission multiip --prefix readwrite /multiip/; $e user grant-role multiip multiip; $e auth enable`, lab.Address(5), tls))
	fleet := fmt.Sprintf("[controller]\nlisten = \":7443\"\nledger = %q\n[controller.etcd]\nendpoints = [\"https://%s:2379\"]\n"+
		"ca_file = \"%s/ca.crt\"\ncert_file = \"%[3]s/lab.crt\"\nkey_file = \"%[3]s/lab.key\"\nusername = \"multiip\"\npassword = \"hunter2\"\n",
		stores.StartPostgres(lab.Address(5)), lab.Address(5), tls)

	s.restart(syscall.SIGTERM, func() {
		s.gateway.Run("multiip backup /tmp/backup; rm -r /var/lib/multiip/controller")
		s.gateway.Write(lab.ConfigPath, strings.Replace(fleet, "hunter2", "wrong", 1))
		refuses(t, s.gateway, "multiip restore /tmp/backup", "etcd", "authentication failed")
		s.gateway.Write(lab.ConfigPath, fleet+settings{}.forGateway())
		s.gateway.Run("multiip restore /tmp/backup")
		want["alice"] = want["alice"].plus(s.exchange(s.host, alice, echo, 1, 100))
	})
	equal(t, "leases", s.leases(), held)
	equal(t, "history", lab.JSON[lease](s.gateway, "history"), history)
	s.awaitUsage("", want)
	equal(t, "a connection in the NAT log", s.whoisPublic(must(s.host.Seen(alice, "tcp", "", echo))(t).String(), ""), []string{"alice"})

	// A second controller, to which the agent moves when the first dies.
	second := lab.NewMachine(t, "second")
	lab.Attach(second, s.gateway, 6)
	second.Serve(fleet)
	s.agent.Stop(syscall.SIGTERM)
	s.agent = s.host.Serve(fmt.Sprintf("controllers = [\"%s:7443\", \"%s:7443\"]\n", lab.Inside, lab.Address(6)) + settings{}.forAgent())
	s.daemon.Stop(syscall.SIGKILL)
	s.gateway = second
	equal(t, "a new lease", s.host.Session("carol").Address(), "10.77.0.3")
	s.blocked(bob, "", echo)
	await(t, "violations", 1, func() int { return len(lab.JSON[violation](second, "violations")) })
	session.Finish()
	s.awaitHolders("carol")
	second.Run("multiip erase alice; multiip backup /tmp/backup; multiip flows top; multiip host list")
}
