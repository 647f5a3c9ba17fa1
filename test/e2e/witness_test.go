package e2e

import (
	"fmt"
	"io"
	"math/rand/v2"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/multiip/multiip/test/internal/lab"
)

// TestUsageEqualsWhatTcpdumpSaw sends traffic through kills and the reuse of
// addresses. Which user a captured packet belongs to is told by its server's
// port, so the witness owes nothing to the product's map.
func TestUsageEqualsWhatTcpdumpSaw(t *testing.T) {
	const (
		seed      = 20260301
		users     = 12
		rounds    = 14
		firstPort = 4000
	)
	s, router, meter := trio(t, settings{}, "10.77.0.0/29 --nat --quarantine 1s --privacy", lab.Pool6)
	for machine, link := range map[*lab.Machine]string{s.host: "eth0", s.outside: "site"} {
		machine.Run("ethtool -K " + link + " tso off gso off gro off tx off")
	}
	for i := range users {
		s.host.AddUser(fmt.Sprint("u", i), uint32(2000+i))
		s.outside.ServeTCP(root, fmt.Sprint(":", firstPort+i), lab.EchoTCP)
		for _, server := range []string{lab.Server, lab.Server6} {
			go lab.EchoUDP(s.outside.ListenUDP(root, lab.At(server, firstPort+i)))
		}
	}
	capture := router.Start(fmt.Sprintf("exec tcpdump -Z root -i port0 -B 65536 -s 100 --immediate-mode -w /tmp/inside portrange %d-%d", firstPort, firstPort+users)).Await("listening")

	random := rand.New(rand.NewPCG(seed, 0))
	sessions := map[int]*lab.Process{}
	traffic := func() {
		for i := range users {
			if sessions[i] != nil {
				s.chatter(random, uint32(2000+i), firstPort+i)
			}
		}
	}
	for range rounds {
		for _, i := range random.Perm(users)[:5] {
			if sessions[i] != nil {
				sessions[i].Finish()
				delete(sessions, i)
			} else if len(sessions) < 6 {
				sessions[i] = s.host.Session(fmt.Sprint("u", i))
			}
		}
		await(t, "an address of each family for each session", 2*len(sessions), func() int {
			leases := s.leases()
			for _, l := range leases {
				if i, _ := strconv.Atoi(l.User[1:]); sessions[i] == nil {
					return -1
				}
			}
			return len(leases)
		})
		s.host.Run("multiip status --wait 1m")
		for i := range sessions { // a login returns only once the lease is bound
			s.host.Session(fmt.Sprint("u", i)).Finish()
		}
		traffic()
		time.Sleep(time.Duration(random.IntN(300)) * time.Millisecond)
		switch random.IntN(3) {
		case 0:
			meter.Stop(syscall.SIGKILL)
			traffic()
			meter = router.Serve("")
		case 1:
			s.restart(syscall.SIGKILL, traffic)
			s.host.Run("multiip status --wait 1m")
			router.Run("multiip status --wait 1m")
		case 2:
			s.agent.Stop(syscall.SIGKILL)
			traffic()
			s.agent = s.host.Serve("")
		}
		time.Sleep(400 * time.Millisecond)
	}
	contains(t, capture.Stop(syscall.SIGINT).Stderr, "\n0 packets dropped by kernel")

	want := map[string]counts{}
	packet := regexp.MustCompile(`length (\d+): \S+\.(\d+) > (\S+)\.(\d+):`)
	for line := range strings.Lines(router.Run("tcpdump -Z root -r /tmp/inside -neq")) {
		m := packet.FindStringSubmatch(line)
		frame, _ := strconv.ParseInt(m[1], 10, 64)
		port, seen := m[2], counts{BytesIn: frame - 14, PacketsIn: 1}
		if m[3] == lab.Server || m[3] == lab.Server6 {
			port, seen = m[4], counts{BytesOut: frame - 14, PacketsOut: 1}
		}
		user := fmt.Sprint("u", must(strconv.Atoi(port))(t)-firstPort)
		want[user] = want[user].plus(seen)
	}
	equal(t, "users with traffic", len(want), users)
	s.awaitUsage("", want)
	holders := map[string]int{}
	for _, l := range lab.JSON[lease](s.gateway, "history") {
		if netip.MustParseAddr(l.Address).Is4() {
			holders[l.Address]++
		}
	}
	if holders["10.77.0.1"] < 2 {
		t.Fatalf("addresses were hardly reused: %v", holders)
	}
}

// chatter makes a user talk to a port outside, over TCP and UDP.
func (s *site) chatter(random *rand.Rand, uid uint32, port int) {
	to := lab.At([]string{lab.Server, lab.Server6}[random.IntN(2)], port)
	s.exchange(s.host, uid, to, 1+random.IntN(5), 64+random.IntN(1300))
	conn := must(s.host.Dial(uid, "tcp", "", to))(s)
	defer conn.Close()
	must(lab.Ask(conn, 0))(s)
	data := make([]byte, 1+random.IntN(60_000))
	must(conn.Write(data))(s)
	must(io.ReadFull(conn, data))(s)
}
