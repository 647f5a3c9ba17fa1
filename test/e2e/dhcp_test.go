package e2e

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/multiip/multiip/test/internal/lab"
)

// dhcpServer is a real server, which leases first to last in 192.168.7.0/24 and asks for renewal every few seconds.
type dhcpServer struct {
	start func(m *lab.Machine, first, last int) *lab.Process
	// leases reads the server's own file: when each address expires.
	leases func(m *lab.Machine) map[string]int64
}

var dhcpServers = map[string]dhcpServer{
	"dnsmasq": {
		start: func(m *lab.Machine, first, last int) *lab.Process {
			return m.Start(fmt.Sprintf("exec dnsmasq -d -C /dev/null -p 0 -i eth0 --no-ping --dhcp-authoritative --dhcp-sequential-ip -l /tmp/leases "+
				"-F 192.168.7.%d,192.168.7.%d,2m -O option:T1,3 -O option:T2,4", first, last)).Await("DHCP, IP range")
		},
		leases: func(m *lab.Machine) map[string]int64 {
			leases := map[string]int64{}
			for line := range strings.Lines(m.Read("/tmp/leases")) {
				if fields := strings.Fields(line); len(fields) == 5 {
					leases[fields[2]], _ = strconv.ParseInt(fields[0], 10, 64)
				}
			}
			return leases
		},
	},
	"kea": {
		start: func(m *lab.Machine, first, last int) *lab.Process {
			m.Write("/tmp/kea.json", fmt.Sprintf(`{"Dhcp4": {"interfaces-config": {"interfaces": ["eth0"]}, "authoritative": true,
				"lease-database": {"type": "memfile", "name": "/tmp/leases", "lfc-interval": 0}, "valid-lifetime": 12, "renew-timer": 2, "rebind-timer": 4,
				"subnet4": [{"id": 1, "subnet": "192.168.7.0/24", "pools": [{"pool": "192.168.7.%d - 192.168.7.%d"}]}]}}`, first, last))
			return m.Start("KEA_PIDFILE_DIR=/tmp KEA_LOCKFILE_DIR=/tmp KEA_DHCP_DATA_DIR=/tmp exec kea-dhcp4 -c /tmp/kea.json").Await("DHCP4_STARTED")
		},
		leases: func(m *lab.Machine) map[string]int64 {
			leases := map[string]int64{}
			for line := range strings.Lines(m.Read("/tmp/leases")) { // a journal: address,hwaddr,client_id,valid_lifetime,expire,...
				if fields := strings.Split(line, ","); len(fields) > 5 && fields[0] != "address" {
					if leases[fields[0]], _ = strconv.ParseInt(fields[4], 10, 64); fields[3] == "0" || fields[2] == "" {
						delete(leases, fields[0])
					}
				}
			}
			return leases
		},
	},
}

func dhcpSite(t *testing.T, pools ...string) (*site, *lab.Machine) {
	s := split(t, settings{agent: `timeout = "4400ms"`}, pools...)
	server := lab.NewMachine(t, "dhcp")
	lab.Attach(server, s.gateway, 1)
	// A server that reads below the IP stack would see checksums that veth leaves unfinished.
	s.host.Run("ethtool -K eth0 tx off")
	return s, server
}

const dhcpPool = "192.168.7.128/25 --nat --dhcp --quarantine 2s"

func TestDHCP(t *testing.T) {
	t.Parallel()
	for name, kind := range dhcpServers {
		t.Run(name, func(t *testing.T) {
			s, machine := dhcpSite(t, dhcpPool)
			leased := func() []string { return slices.Sorted(maps.Keys(kind.leases(machine))) }
			squatter := lab.NewMachine(t, "squatter")
			lab.Attach(squatter, s.gateway, 120) // it has .130, unknown to the server
			server := kind.start(machine, 130, 139)

			first, second := s.host.Session("alice"), s.host.Session("bob")
			held := s.awaitHolders("alice", "bob")
			equal(t, "the server's leases", leased(), []string{held[0].Address, held[1].Address})
			if held[0].Address == lab.Address(120) {
				t.Fatal("an address that was in use has been leased")
			}
			s.sends(alice, echo, lab.Edge)

			s.agent.Stop(syscall.SIGKILL)
			before := kind.leases(machine)
			s.agent = s.host.Serve("")
			await(t, "renewal after a restart", true, func() bool {
				now := kind.leases(machine)
				return now[held[0].Address] > before[held[0].Address] && now[held[1].Address] > before[held[1].Address]
			})
			equal(t, "leases", s.leases(), held)

			first.Finish()
			kept := s.awaitHolders("bob")[0].Address
			await(t, "the server's leases after a logout", []string{kept}, leased)

			// The server is renumbered, and answers the next renewal with a NAK.
			server.Stop(syscall.SIGTERM)
			kind.start(machine, 200, 209)
			await(t, "his new address", true, func() bool {
				now := s.leases()
				return len(now) == 1 && strings.HasPrefix(now[0].Address, "192.168.7.20")
			})
			s.awaitSource(bob, echo, lab.Edge)
			second.Finish()
			s.awaitHolders()
		})
	}
}

func TestASilentDHCPServer(t *testing.T) {
	s, machine := dhcpSite(t, dhcpPool, natPool)
	server := dhcpServers["kea"].start(machine, 130, 139)
	s.host.Session("alice")
	equal(t, "the pool", s.awaitHolders("alice")[0].Pool, "pool0")
	server.Stop(syscall.SIGTERM)
	time.Sleep(5 * time.Second)
	equal(t, "the pool while the lease runs", s.leases()[0].Pool, "pool0")
	time.Sleep(5 * time.Second)
	await(t, "the pool that she overflows to", true, func() bool {
		now := s.leases()
		return len(now) == 1 && now[0].Pool == "pool1"
	})
	contains(t, s.agent.Output(), "a DHCP lease ran out", "no DHCP server on eth0")
}
