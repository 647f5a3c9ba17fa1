package e2e

import (
	"encoding/json"
	"fmt"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/multiip/multiip/test/internal/lab"
)

func TestPoolsAreChosenGrownDrainedAndRemoved(t *testing.T) {
	s := single(t, settings{})
	s.host.Append("/etc/group", "physics:x:500:alice,bob\n")
	s.host.Run(`multiip pool add elsewhere 10.1.0.0/24 --host 'node*'
		multiip pool add all 10.2.0.0/30 --exclude 10.2.0.1 --quarantine 0s
		multiip pool add physics 10.3.0.7/32 --group physics`)
	first, second := s.host.Session("alice"), s.host.Session("bob")
	equal(t, "addresses", []string{first.Address(), second.Address()}, []string{"10.3.0.7", "10.2.0.2"})
	contains(t, s.host.Session("carol").Output(), "pool all is full")

	s.host.Run("multiip pool set all --cidr 10.2.0.0/29 --exclude ''")
	equal(t, "carol's address in the grown pool", s.awaitHolders("alice", "bob", "carol")[0].Address, "10.2.0.1")
	refuses(t, s.host, "multiip pool set all --cidr 10.2.0.4/30", "would leave out")
	refuses(t, s.host, "multiip pool remove physics", "in use", "drain")

	s.host.Run("multiip pool drain physics")
	first.Finish()
	s.awaitHolders("bob", "carol")
	equal(t, "her address after the drain", s.host.Session("alice").Address(), "10.2.0.3")
	s.host.Run("multiip pool remove physics")
	contains(t, s.host.Run("multiip pool list"), "all        10.2.0.0/29  6     3")
}

func TestStaticLeaseLastsUntilTheAccountIsRemoved(t *testing.T) {
	s := single(t, settings{agent: `static_grace = "1s"`}, lab.PublicPool+" --static")
	s.host.Run("multiip lease reserve bob login 192.0.2.80; multiip lease reserve dora pc17 192.0.2.17")
	session := s.host.Session("alice")
	session.Finish()
	time.Sleep(3 * time.Second)
	s.awaitHolders("alice", "bob", "dora")
	s.sends(alice, echo, session.Address())
	s.host.Run("sed -i '/^alice:/d; /^bob:/d' /etc/passwd")
	s.awaitHolders("dora")
	s.blocked(alice, "", echo)
}

func TestASingleUserMachineIsMeteredWithNoAgent(t *testing.T) {
	s := split(t, settings{}, "192.168.7.0/24 --nat --drain")
	pc := lab.NewMachine(t, "pc17")
	lab.Attach(pc, s.gateway, 7)
	s.gateway.Run("multiip lease reserve dora pc17 " + lab.Address(7))
	want := map[string]counts{"dora": s.exchange(pc, root, echo, 3, 100), "no holder": s.exchange(s.host, root, echo, 2, 100)}
	s.awaitUsage("", want)
	s.gateway.Run("multiip lease release " + lab.Address(7))
	s.awaitHolders()
}

func TestImportIsAllOrNothingAndExportRoundTrips(t *testing.T) {
	s := single(t, settings{}, "10.77.0.0/16", lab.Pool6)
	s.host.Write("/tmp/bad.csv", "user,host,address\nann,pc1,10.77.0.1\nben,pc2,10.77.0.1\ncat,pc3,10.77.0.300\n,pc4,10.77.0.4\nann,pc1,10.77.0.5\ndan,pc5,10.9.0.1\n")
	result := s.host.Try("multiip lease import /tmp/bad.csv")
	contains(t, result.Stderr, "line 3: 10.77.0.1 already goes to ann", "line 4: ", "line 5: the user is missing", "line 6: ann on pc1 already has", "line 7: 10.9.0.1 is in no pool", "nothing was imported")
	equal(t, "failure and leases", []any{result.Code, s.leases()}, []any{1, []lease{}})

	// As a spreadsheet in Germany saves it, and more than one transaction of etcd can hold.
	text := "Adressen 2026;;;\r\n;;;\r\nIP Address;Raum;Host;USER\r\n10.77.0.1;1;PC1;j\xfcrgen\r\n2001:DB8:7::1;1;PC1;j\xfcrgen\r\n10.77.0.2;;pc2;=cmd|x\r\n"
	const rows = 6000
	for i := range rows {
		text += fmt.Sprintf("10.77.%d.%d;;node%d;user%d\r\n", 1+i/250, 1+i%250, i, i)
	}
	s.host.Write("/tmp/good.csv", text)
	contains(t, s.host.Run("multiip lease import --dry-run /tmp/good.csv"), "Would reserve 6003")
	equal(t, "leases after a dry run", s.leases(), []lease{})
	s.host.Run("multiip lease import /tmp/good.csv")
	s.host.Run("multiip lease reserve ju\u0308rgen pc1 10.77.0.1")
	s.restart(syscall.SIGKILL, nil)
	exported := s.host.Run("multiip lease export | tee /tmp/out.csv")
	contains(t, exported, "user,host,address\njürgen,pc1,10.77.0.1\n'=cmd|x',pc2,10.77.0.2\n", "jürgen,pc1,2001:db8:7::1")
	contains(t, s.host.Run("multiip lease import /tmp/out.csv"), "Reserved 0 leases; 6003 already there")
}

func TestHistoryRetentionAndErasure(t *testing.T) {
	s := single(t, settings{}, natPool+" --privacy")
	const name = "zebedee"
	s.host.AddUser(name, 1500)
	var want counts
	for range 2 {
		session := s.host.Session(name)
		want = want.plus(s.exchange(s.host, 1500, echo, 2, 100))
		refuses(t, s.host, "multiip erase "+name, "holds")
		session.Finish()
		s.awaitHolders()
	}
	s.blocked(1500, "", echo)
	await(t, "violations", 1, func() int { return len(lab.JSON[violation](s.host, "violations")) })
	history := lab.JSON[lease](s.host, "history "+name)
	equal(t, "a private user's addresses", []string{history[0].Address, history[1].Address}, []string{"10.77.0.1", "10.77.0.2"})
	s.awaitUsage("", map[string]counts{name: want})

	s.host.Run("multiip erase " + name)
	alias := lab.JSON[lease](s.host, "whois 10.77.0.1 --at "+history[0].Start.Format(time.RFC3339Nano))[0]
	equal(t, "usage", s.usage(""), map[string]counts{alias.User: want})
	if everything := s.host.Run("multiip backup - | gunzip"); strings.Contains(everything, name) || alias.UID != 0 {
		t.Fatalf("the name or UID is still stored:\n%s", everything)
	}

	s.daemon.Stop(syscall.SIGTERM)
	s.start(settings{controller: `keep_history = "1s"`})
	await(t, "history past its retention", []lease{}, func() []lease { return lab.JSON[lease](s.host, "history") })
}

func TestThreeWaysToFollowTheMap(t *testing.T) {
	s := single(t, settings{agent: `linger = "1h"`}, natPool)
	type update struct {
		Cursor   string
		Snapshot bool
		Leases   []lease
	}
	users := func(lines string) (seen []string, cursor string) {
		for line := range strings.Lines(lines) {
			var u update
			equal(t, line, json.Unmarshal([]byte(line), &u), nil)
			if cursor = u.Cursor; u.Snapshot {
				seen = []string{"snapshot"}
			}
			for _, l := range u.Leases {
				seen = append(seen, l.User)
			}
		}
		return seen, cursor
	}
	s.host.Session("alice")
	followers := []*lab.Process{s.host.Start("exec multiip map --follow 2>/dev/null").Await("alice"), s.host.Start("exec multiip map --every 200ms 2>/dev/null").Await("alice")}
	_, cursor := users(s.host.Run("multiip map"))
	s.host.Session("bob")
	changes, _ := users(s.host.Run("multiip map --after " + cursor))
	equal(t, "changes on request", changes, []string{"bob"})
	for _, follower := range followers {
		follower.Await("bob")
	}
	s.restart(syscall.SIGKILL, nil)
	s.host.Session("carol")
	for _, follower := range followers {
		seen, _ := users(follower.Await("carol").Stop(syscall.SIGINT).Stdout)
		equal(t, "what a follower saw", seen, []string{"snapshot", "alice", "bob", "carol"})
	}
	stale, _ := users(s.host.Run("multiip map --after " + cursor))
	equal(t, "the answer to a cursor that is too old", stale, []string{"snapshot", "alice", "bob", "carol"})
}
