// Package e2e tests the built product from outside, on machines made of namespaces.
package e2e

import (
	"errors"
	"fmt"
	"net"
	"os"
	"reflect"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/multiip/multiip/test/internal/lab"
)

func TestMain(m *testing.M) {
	lab.Main(lab.Needs{Packages: []string{"demo", "test", "meters"}, Product: true}, m.Run)
}

const (
	root  uint32 = 0
	alice uint32 = 1001
	bob   uint32 = 1002
	carol uint32 = 1003
)

var (
	echo  = lab.At(lab.Server, lab.EchoPort)
	echo6 = lab.At(lab.Server6, lab.EchoPort)
)

// site is a login host, the outside, and the machine with the controller and the
// gateway, which may be the login host.
type site struct {
	*testing.T
	host, gateway, outside *lab.Machine
	// agent and daemon are the same process on a single machine.
	agent, daemon *lab.Process
}

// settings are lines for the sections of the config.
type settings struct {
	top, controller, agent, gateway string
	// postgres puts the ledger in PostgreSQL, on the controller's machine.
	postgres bool
}

// bothLedgers runs a test with each kind of database.
func bothLedgers(t *testing.T, c settings, test func(*testing.T, settings)) {
	t.Parallel()
	for _, name := range []string{"SQLite", "PostgreSQL"} {
		c.postgres = name == "PostgreSQL"
		t.Run(name, func(t *testing.T) { test(t, c) })
	}
}

// withLedger starts the database that the settings need, and names it in them.
func (c settings) withLedger(m *lab.Machine) settings {
	if c.postgres {
		c.controller = fmt.Sprintf("ledger = %q\n%s", m.StartPostgres("127.0.0.1"), c.controller)
	}
	return c
}

func (c settings) section(name, lines string, defaults ...string) string {
	own, _, _ := strings.Cut("\n"+lines, "\n[") // other sections may follow
	for _, line := range defaults {
		if key, _, _ := strings.Cut(line, " "); !strings.Contains(own, key+" =") {
			lines = line + "\n" + lines
		}
	}
	return "[" + name + "]\n" + lines + "\n"
}

func (c settings) forAgent() string {
	return c.section("agent", c.agent, `linger = "500ms"`, `interval = "300ms"`)
}

func (c settings) forGateway() string { return c.section("gateway", c.gateway, `interval = "300ms"`) }

func (c settings) forAll() string {
	return c.top + "\n" + c.section("controller", c.controller) + c.forAgent() + c.forGateway()
}

func newHost(t *testing.T, name string) *lab.Machine {
	host := lab.NewMachine(t, name)
	host.AddUser("alice", alice)
	host.AddUser("bob", bob)
	host.AddUser("carol", carol)
	return host
}

func newOutside(t *testing.T) *lab.Machine {
	outside := lab.NewOutside(t)
	outside.ServeEcho(lab.Server, lab.Server6)
	return outside
}

// unstarted returns one machine with an uplink, on which multiip does not run yet.
func unstarted(t *testing.T) *site {
	t.Parallel()
	s := &site{T: t, host: newHost(t, "login"), outside: newOutside(t)}
	s.gateway = s.host
	lab.Uplink(s.host, s.outside)
	return s
}

// single returns one machine with every role, and the pools that `pool add` makes of the arguments.
func single(t *testing.T, c settings, pools ...string) *site {
	return unstarted(t).start(c, pools...)
}

func (s *site) start(c settings, pools ...string) *site {
	s.daemon = s.host.Serve(c.withLedger(s.host).forAll())
	s.agent = s.daemon
	s.addPools(pools...)
	return s
}

// split returns a login host behind a gateway, which also has the controller.
func split(t *testing.T, c settings, pools ...string) *site {
	t.Parallel()
	s := &site{T: t, host: newHost(t, "login"), outside: newOutside(t)}
	s.gateway = lab.NewGateway(t, s.outside)
	c = c.withLedger(s.gateway)
	s.daemon = s.gateway.Serve(c.section("controller", c.controller, `listen = "`+lab.Inside+`:7443"`) + c.forGateway())
	s.addPools(pools...)
	s.agent = s.attach(s.host, 0, c)
	return s
}

func (s *site) attach(host *lab.Machine, n int, c settings) *lab.Process {
	lab.Attach(host, s.gateway, n)
	host.Write(lab.ConfigPath, c.top+"\n"+c.forAgent())
	host.Join(s.gateway, "agent")
	return host.Serve("")
}

func (s *site) addPools(pools ...string) {
	s.Helper()
	for i, pool := range pools {
		s.gateway.Run(fmt.Sprintf("multiip pool add pool%d %s", i, pool))
	}
}

// restart stops the daemon that has the controller, calls between, and starts it again.
func (s *site) restart(signal syscall.Signal, between func()) {
	s.Helper()
	shared := s.agent == s.daemon
	s.daemon.Stop(signal)
	if between != nil {
		between()
	}
	if s.daemon = s.gateway.Serve(""); shared {
		s.agent = s.daemon
	}
}

const natPool = lab.PrivatePool + " --nat"

// The rows that commands print, as their documented fields.
type (
	lease struct {
		User, Host, Address, Pool, Via string
		UID                            uint32
		Static                         bool
		Start                          time.Time
		End                            *time.Time
	}
	counts struct {
		BytesOut   int64 `json:"bytes_out"`
		BytesIn    int64 `json:"bytes_in"`
		PacketsOut int64 `json:"packets_out"`
		PacketsIn  int64 `json:"packets_in"`
	}
	usage struct {
		User, Class, Meter, Reason string
		RuleSet                    string `json:"rule_set"`
		Incomplete, Estimated      bool
		counts
	}
	violation struct {
		User, Source, Action string
		Packets              int64
	}
)

func (c counts) plus(d counts) counts {
	return counts{c.BytesOut + d.BytesOut, c.BytesIn + d.BytesIn, c.PacketsOut + d.PacketsOut, c.PacketsIn + d.PacketsIn}
}

func (s *site) leases() []lease { s.Helper(); return lab.JSON[lease](s.gateway, "lease list") }

// awaitHolders waits until exactly these users hold leases.
func (s *site) awaitHolders(users ...string) []lease {
	s.Helper()
	var leases []lease
	await(s, "holders", users, func() (holders []string) {
		leases = s.leases()
		for _, l := range leases {
			holders = append(holders, l.User)
		}
		slices.Sort(holders)
		return holders
	})
	return leases
}

// usage returns counts by user, or by the reason why they have none.
func (s *site) usage(flags string) map[string]counts {
	s.Helper()
	byUser := map[string]counts{}
	for _, row := range lab.JSON[usage](s.gateway, "usage "+flags) {
		byUser[row.User+row.Class+row.Reason] = row.counts
	}
	return byUser
}

// awaitUsage waits for exactly this usage, and checks that later readings add nothing.
func (s *site) awaitUsage(flags string, want map[string]counts) {
	s.Helper()
	await(s, "usage", want, func() map[string]counts { return s.usage(flags) })
	time.Sleep(700 * time.Millisecond)
	equal(s, "later usage", s.usage(flags), want)
}

// exchange sends n datagrams of a size to an echo server, and returns what should be counted for them.
func (s *site) exchange(host *lab.Machine, uid uint32, to string, n, size int) counts {
	s.Helper()
	conn := must(host.Dial(uid, "udp", "", to))(s)
	defer conn.Close()
	for range n {
		must(lab.Ask(conn, size))(s)
	}
	headers := 20 + 8
	if strings.HasPrefix(to, "[") {
		headers = 40 + 8
	}
	bytes := int64(n * (size + headers))
	return counts{bytes, bytes, int64(n), int64(n)}
}

// sends checks the source that a server sees from a user, over TCP and UDP.
func (s *site) sends(uid uint32, to, want string) {
	s.Helper()
	for _, network := range []string{"tcp", "udp"} {
		equal(s, fmt.Sprintf("the %s source of UID %d", network, uid), must(s.host.Seen(uid, network, "", to))(s).Addr().String(), want)
	}
}

// awaitSource waits until a user's datagrams get through from an address.
func (s *site) awaitSource(uid uint32, to, want string) {
	s.Helper()
	await(s, "the source", want, func() string {
		seen, err := s.host.Probe(uid, to)
		if err != nil {
			return err.Error()
		}
		return seen.Addr().String()
	})
}

// awaitBlock waits until a user's datagrams are refused on the login host.
func (s *site) awaitBlock(uid uint32) {
	s.Helper()
	await(s, "a refusal", true, func() bool {
		_, err := s.host.Probe(uid, echo)
		return errors.Is(err, syscall.EPERM)
	})
}

// blocked checks that a user gets an error at once, over TCP and UDP.
func (s *site) blocked(uid uint32, source, to string) {
	s.Helper()
	for network, want := range map[string]error{"tcp": syscall.ECONNREFUSED, "udp": syscall.EPERM} {
		if seen, err := s.host.Seen(uid, network, source, to); !errors.Is(err, want) {
			s.Fatalf("UID %d from %q over %s: seen as %v with error %v, want %v", uid, source, network, seen, err, want)
		}
	}
}

// silent checks that nothing arrives on a socket for a while.
func silent(t lab.T, conn net.Conn) {
	t.Helper()
	_ = conn.SetReadDeadline(time.Now().Add(400 * time.Millisecond))
	buffer := make([]byte, 2000)
	if n, err := conn.Read(buffer); !os.IsTimeout(err) {
		t.Fatalf("got %q with error %v, want silence", buffer[:n], err)
	}
}

// refuses checks that a command fails with one line that has some phrases.
func refuses(t lab.T, m *lab.Machine, script string, phrases ...string) {
	t.Helper()
	result := m.Try(script)
	if result.Code == 0 || strings.Count(result.Stderr, "\n") > 0 {
		t.Fatalf("%s: want one line of failure, got %s", script, result)
	}
	contains(t, result.Stderr, phrases...)
}

// kernelState is the routing and firewall as the system's own tools show them.
func kernelState(m *lab.Machine) string {
	return m.Run("ip -4 rule; ip -6 rule; ip -4 route show table all; ip -6 route show table all; ip -o addr; nft -s list ruleset")
}

func must[T any](value T, err error) func(lab.T) T {
	return func(t lab.T) T {
		t.Helper()
		if err != nil {
			t.Fatalf("%v", err)
		}
		return value
	}
}

func equal[T any](t lab.T, what string, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Fatalf("%s:\n got %+v\nwant %+v", what, got, want)
	}
}

func contains(t lab.T, text string, phrases ...string) {
	t.Helper()
	for _, phrase := range phrases {
		if !strings.Contains(text, phrase) {
			t.Fatalf("%q is not in:\n%s", phrase, text)
		}
	}
}

func await[T any](t lab.T, what string, want T, get func() T) {
	t.Helper()
	lab.Eventually(t, func() error {
		if got := get(); !reflect.DeepEqual(got, want) {
			return fmt.Errorf("%s:\n got %+v\nwant %+v", what, got, want)
		}
		return nil
	})
}
