// Package fault runs a fleet through kills, partitions and loss of quorum.
package fault

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/multiip/multiip/test/internal/lab"
)

var seed = flag.Uint64("seed", 20260301, "chooses the faults and the logins")

func TestMain(m *testing.M) {
	lab.Main(lab.Needs{Packages: []string{"demo", "test"}, Product: true}, m.Run)
}

// node is a machine with one process that faults are aimed at.
type node struct {
	*lab.Machine
	port    int
	start   func() *lab.Process
	process *lab.Process
}

type fleet struct {
	*testing.T
	gateway                      *lab.Machine
	members, controllers, agents []*node
	urls                         []string
	ports                        int
}

func (f *fleet) add(name string) *node {
	n := &node{Machine: lab.NewMachine(f, name), port: f.ports}
	lab.Attach(n.Machine, f.gateway, n.port)
	n.start = n.Launch
	f.ports++
	return n
}

const usersPerHost = 3

func newFleet(t *testing.T) *fleet {
	outside := lab.NewOutside(t)
	outside.ServeEcho(lab.Server)
	f := &fleet{T: t, gateway: lab.NewGateway(t, outside)}
	lab.Reach(f.gateway)
	if out, err := exec.Command("ip", "route", "add", "192.168.7.0/24", "via", lab.Reached).CombinedOutput(); err != nil {
		t.Fatal(string(out))
	}
	members := []string{lab.Address(0), lab.Address(1), lab.Address(2)}
	for i := range members {
		n := f.add(fmt.Sprint("etcd", i))
		n.start = func() *lab.Process { return n.StartEtcd(i, members, "") }
		n.process, f.members = n.start(), append(f.members, n)
	}
	ledger := f.add("postgres").StartPostgres(lab.Address(3))
	f.urls = []string{"https://" + lab.Address(4) + ":7443", "https://" + lab.Address(5) + ":7443"}
	for i := range f.urls {
		n := f.add(fmt.Sprint("controller", i))
		n.process = n.Serve(fmt.Sprintf("[controller]\nlisten = \":7443\"\nadvertise = [%q, %q]\nledger = %q\n[controller.etcd]\nendpoints = [\"%s:2379\"]",
			f.urls[0], f.urls[1], ledger, strings.Join(members, `:2379", "`)))
		f.controllers = append(f.controllers, n)
	}
	// Fewer addresses than users, so that they change hands all the time.
	f.admin().Run(`multiip pool add users 10.77.0.0/26 --range 10.77.0.1-10.77.0.45 --nat --quarantine 0s --privacy --host 'login*'
		multiip pool add scripted 10.78.0.0/28 --quarantine 0s --host script`)
	f.gateway.Join(f.admin(), "gateway")
	f.gateway.Serve("[gateway]\ninside = \"lan\"")
	token := f.admin().Run("multiip host token --uses 20")
	for i := range 20 {
		n := f.add(fmt.Sprint("login", i))
		for u := range usersPerHost + 1 {
			n.AddUser(fmt.Sprint("u", u), uint32(1000+u))
		}
		// Half of them prefer each controller.
		n.Write(lab.ConfigPath, fmt.Sprintf("controllers = [%q, %q]\n[agent]\nlinger = \"0s\"\ntimeout = \"1s\"", f.urls[i%2], f.urls[1-i%2]))
		n.Run("multiip join --no-pam " + token)
		n.process, f.agents = n.Serve(""), append(f.agents, n)
	}
	return f
}

func (f *fleet) admin() *lab.Machine { return f.controllers[0].Machine }

func (f *fleet) kill(nodes ...*node) (heal func()) {
	for _, n := range nodes {
		n.process.Stop(syscall.SIGKILL)
	}
	return func() {
		for _, n := range nodes {
			n.process = n.start()
		}
	}
}

// partition cuts machines off with no sign to them: their links stay up.
func (f *fleet) partition(nodes ...*node) (heal func()) {
	set := func(state string) {
		for _, n := range nodes {
			f.gateway.Run(fmt.Sprintf("ip link set port%d %s", n.port, state))
		}
	}
	set("nomaster")
	return func() { set("master lan") }
}

// torment goes through every kind of fault, in an order and on machines that the seed chooses.
func (f *fleet) torment(random *rand.Rand) {
	some := func(nodes []*node, n int) (chosen []*node) {
		for _, i := range random.Perm(len(nodes))[:n] {
			chosen = append(chosen, nodes[i])
		}
		return chosen
	}
	faults := []func() func(){
		func() func() { return f.kill(some(f.members, 1)...) },
		func() func() { return f.kill(some(f.members, 2)...) },
		func() func() { return f.partition(some(f.members, 1)...) },
		func() func() { return f.partition(some(f.members, 2)...) },
		func() func() { return f.kill(some(f.controllers, 1)...) },
		func() func() { return f.kill(f.controllers...) },
		func() func() { return f.kill(some(f.agents, 6)...) },
		func() func() { return f.partition(some(f.agents[anchors:], 6)...) },
		func() func() { // and its watch falls behind a compaction
			heal := f.partition(some(f.controllers, 1)...)
			return func() {
				f.members[0].Try(`e='etcdctl --endpoints ` + lab.Address(0) + `:2379'; $e compact $($e get x -w fields | sed -n 's/"Revision" : //p')`)
				heal()
			}
		},
	}
	for _, i := range random.Perm(len(faults)) {
		heal := faults[i]()
		time.Sleep(time.Duration(2000+random.IntN(3000)) * time.Millisecond)
		heal()
		time.Sleep(3 * time.Second)
	}
}
