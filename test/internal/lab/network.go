package lab

import (
	"fmt"
	"os/exec"
)

// The lab's addresses, from the ranges set aside for documentation and private use.
const (
	// Server and Server6 are outside, beyond the default route.
	Server  = "203.0.113.9"
	Server6 = "2001:db8:9::9"
	// Edge and Edge6 are those of the machine that has the uplink.
	Edge  = "198.51.100.2"
	Edge6 = "2001:db8:1::2"
	// Inside is the gateway's address on the login hosts' link, 192.168.7.0/24.
	Inside = "192.168.7.1"

	// The outside has a route to PublicPool and Pool6, and none to PrivatePool.
	PrivatePool = "10.77.0.0/24"
	PublicPool  = "192.0.2.0/24"
	Pool6       = "2001:db8:7::/64"
)

// NewOutside returns the rest of the world.
func NewOutside(t T) *Machine {
	outside := NewMachine(t, "outside")
	outside.Run("ip addr add " + Server + " dev lo; ip addr add " + Server6 + " dev lo nodad")
	return outside
}

// Uplink connects a machine's interface "wan" to the outside, as its default route.
func Uplink(edge, outside *Machine) {
	Link(edge, "wan", outside, "site")
	edge.Run(`ip addr add ` + Edge + `/24 dev wan; ip route add default via 198.51.100.1
		ip addr add ` + Edge6 + `/64 dev wan nodad; ip route add default via 2001:db8:1::1`)
	outside.Run(`ip addr add 198.51.100.1/24 dev site; ip route add ` + PublicPool + ` via ` + Edge + `
		ip addr add 2001:db8:1::1/64 dev site nodad; ip route add ` + Pool6 + ` via ` + Edge6)
}

// NewGateway returns a router with an uplink, and a bridge "lan" for login hosts.
func NewGateway(t T, outside *Machine) *Machine {
	gateway := NewMachine(t, "gateway")
	Route(gateway, outside)
	return gateway
}

// Route sets a gateway's network up.
func Route(gateway, outside *Machine) {
	Uplink(gateway, outside)
	// Without br_netfilter's hooks, as on a router whose inside is a plain interface.
	gateway.Run(`ip link add lan address 02:00:00:00:07:01 type bridge mcast_snooping 0; ip link set lan up
		ip addr add ` + Inside + `/24 dev lan; ip addr add fd00:7::1/64 dev lan nodad
		for f in /proc/sys/net/bridge/bridge-nf-call-*; do [ ! -e $f ] || echo 0 >$f; done
		echo 1 | tee /proc/sys/net/ipv4/ip_forward /proc/sys/net/ipv6/conf/all/forwarding`)
}

// Address returns the address of the nth machine behind a gateway.
func Address(n int) string { return fmt.Sprintf("192.168.7.%d", 10+n) }

// Attach connects a machine's interface "eth0" to a gateway, as the nth behind it.
func Attach(m, gateway *Machine, n int) {
	port := fmt.Sprint("port", n)
	Link(m, "eth0", gateway, port)
	gateway.Run("ip link set " + port + " master lan")
	m.Run(fmt.Sprintf(`ip addr replace %s/24 dev eth0; ip route replace default via %s
		ip addr replace fd00:7::%d/64 dev eth0 nodad; ip route replace default via fd00:7::1`, Address(n), Inside, 10+n))
}

// Reached is the address at which the program itself reaches the machine given to [Reach].
const Reached = "172.31.0.2"

// Reach joins a machine to the sandbox's own network, where the program's ordinary sockets are.
// That network changes no more once Reach returns: a browser drops its requests when a link comes up
// or a link-local address appears, which the kernel would do a second or two later.
func Reach(m *Machine) {
	m.t.Helper()
	here := func(script string) error {
		if out, err := exec.Command("sh", "-ec", script).CombinedOutput(); err != nil {
			return fmt.Errorf("%s: %w: %s", script, err, out)
		}
		return nil
	}
	m.check(here(fmt.Sprintf(`ip link add lab type veth peer name lab netns %d; ip link set lab addrgenmode none
		ip addr add 172.31.0.1/24 dev lab; ip link set lab up`, m.init.Process.Pid)))
	m.Run("ip addr add " + Reached + "/24 dev lab; ip link set lab up")
	Eventually(m.t, func() error { return here("ip link show lab | grep 'state UP'") })
}
