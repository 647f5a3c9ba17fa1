package main

import (
	"fmt"
	"io"
	"log"
	"net"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/multiip/multiip/test/internal/lab"
)

const (
	users    = 10_000
	firstUID = 20_000
	// sshLogins is how many more accounts there are, so that each ssh login takes a new lease.
	sshLogins = 40
	// sleepers lists the processes that keep the users' leases.
	sleepers = "/tmp/sleepers"
)

// logIn gives every user a lease and a process, as tmux would leave behind, and prints how long each lease took.
func logIn() {
	ask := func(op string, uid int) {
		conn, err := net.Dial("unix", "/run/multiip/agent.sock")
		if err != nil {
			log.Fatal(err)
		}
		defer conn.Close()
		fmt.Fprintf(conn, "multiip 1\nop %s\nuser u%d\nuid %[2]d\ntimeout 60000\n\n", op, uid)
		if reply, _ := io.ReadAll(conn); op == "open" && (!strings.HasPrefix(string(reply), "env ") || strings.Contains(string(reply), "say ")) {
			log.Fatalf("UID %d: %s", uid, reply)
		}
	}
	var pids []byte
	for uid := firstUID; uid < firstUID+users; uid++ {
		fmt.Println(int64(timed(func() { ask("open", uid) })))
		sleep := exec.Command("/bin/sleep", "1d")
		sleep.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: uint32(uid), Gid: 100}}
		if err := sleep.Start(); err != nil {
			log.Fatal(err)
		}
		pids = fmt.Appendln(pids, sleep.Process.Pid)
		_ = sleep.Process.Release()
		ask("close", uid)
	}
	if err := os.WriteFile(sleepers, pids, 0o600); err != nil {
		log.Fatal(err)
	}
}

func (b *bench) host(name string) host {
	return b.uplink(lab.NewMachine(b, name), 1)
}

func (b *bench) agent(ipv6 bool) {
	pool, server, flag := "10.77.0.0/16", lab.Server, "-4"
	if ipv6 {
		pool, server, flag = lab.Pool6, lab.Server6, "-6"
	}
	bare, list, tracked, ours := b.host("bare"), b.host("list"), b.host("conntrack"), b.host("login")
	tracked.Run(conntrackOnly)
	var rules, passwd, shadow strings.Builder
	for uid := firstUID; uid < firstUID+users+sshLogins; uid++ {
		fmt.Fprintf(&rules, "rule add pref %d uidrange %d-%[2]d lookup main\n", 1+uid-firstUID, uid)
		fmt.Fprintf(&passwd, "u%d:x:%[1]d:100::/tmp:/bin/sh\n", uid)
		fmt.Fprintf(&shadow, "u%d:*:19000::::::\n", uid)
	}
	list.Write("/tmp/rules", rules.String())
	list.Run("ip " + flag + " -batch /tmp/rules")
	ours.Append("/etc/passwd", passwd.String())
	ours.Append("/etc/shadow", shadow.String())
	ours.Write("/etc/controller.toml", "[controller]")
	ours.Start("exec multiip --config /etc/controller.toml run").Await("msg=ready")
	ours.Run("multiip --config /etc/controller.toml pool add users " + pool)
	agent := ours.Serve("[agent]\nlinger = \"1h\"\ntimeout = \"1m\"")

	logins := ours.Start("exec lab-self log-in")
	for !logins.Ended() {
		time.Sleep(time.Second)
	}
	if result := logins.Finish(); result.Code != 0 {
		b.Fatalf("%s", result.Stderr)
	}
	var leases []time.Duration
	for line := range strings.FieldsSeq(logins.Finish().Stdout) {
		if n, err := strconv.Atoi(line); err == nil {
			leases = append(leases, time.Duration(n))
		}
	}
	early, late := quantile(leases[50:150], median), quantile(leases[users-100:], median)
	b.atMost("the 10,000th lease, to the 100th", ratio(late, early), 2, "x", against(late, early))

	b.packetRates([]host{bare, ours, list, tracked}, server)
	if ipv6 {
		ours.Run("ip -6 route change default via 2001:db8:1::1 src " + lab.Edge6)
		times := race(9, best, b.sendTime(bare, []uint32{0}, server, false), b.sendTime(ours, []uint32{0}, server, false))
		b.atLeast("root, unconnected UDP, with src on the main table's route", ratio(times[0], times[1]), 0.6, against(times[1], times[0]))
	}
	b.sshLogin(ours.Machine)
	agent = b.upkeep(ours.Machine, agent, flag)
	if !ipv6 { // whose kernel is still busy with the link flap
		b.exodus(ours.Machine, agent)
	}
}

// packetRates compares a bare machine, ours, one with a plain list of rules, and one with conntrack alone.
func (b *bench) packetRates(machines []host, server string) {
	var spread []uint32
	for uid := uint32(firstUID + users/16); uid < firstUID+users; uid += users/8 + 1 {
		spread = append(spread, uid)
	}
	for i, uids := range [][]uint32{spread, {0, 0, 0, 0}} {
		compare := func(what string, target float64, measure func(host) func() time.Duration) {
			var contestants []func() time.Duration
			for _, m := range machines {
				contestants = append(contestants, measure(m))
			}
			times := race(31, best, contestants...)
			b.atLeast([]string{"users", "root"}[i]+", "+what+", to the bare rate", ratio(times[0], times[1]), target,
				fmt.Sprintf("%s; a plain list %.2gx, conntrack alone %.2gx", against(times[1], times[0]), ratio(times[0], times[2]), ratio(times[0], times[3])))
		}
		compare("unconnected UDP", 0.6, func(m host) func() time.Duration { return b.sendTime(m, uids, server, false) })
		compare("connected UDP", 0.85, func(m host) func() time.Duration { return b.sendTime(m, uids, server, true) })
		compare("bulk TCP", 0.9, func(m host) func() time.Duration { return b.bulkTime(m, uids[3], "", server) })
	}
}

func (b *bench) sshLogin(host *lab.Machine) {
	host.StartSSHD()
	stack, uid := host.Read("/etc/pam.d/common-session"), firstUID+users
	login := func(module string) func() time.Duration {
		return func() time.Duration {
			host.Write("/etc/pam.d/common-session", stack+module)
			if module != "" {
				defer func() { uid++ }()
			}
			return timed(func() {
				if address := host.Run(lab.SSH(fmt.Sprint("u", uid), "127.0.0.1") + "'echo $MULTIIP_ADDRESS$MULTIIP_ADDRESS6'"); (address == "") != (module == "") {
					b.Fatalf("a login with %q got the address %q", module, address)
				}
			})
		}
	}
	times := race(sshLogins, median, login(""), login("session required pam_multiip.so\n"))
	b.atMost("an ssh login with a new lease, to one without the module", ratio(times[1], times[0]), 1.1, "x", against(times[1], times[0]))
}

func (b *bench) upkeep(host *lab.Machine, agent *lab.Process, flag string) (restarted *lab.Process) {
	const idle = 30 * time.Second
	time.Sleep(10 * time.Second)
	before := cpuTime(agent.PID())
	time.Sleep(idle)
	b.atMost("the idle agent's share of a core", 100*ratio(cpuTime(agent.PID())-before, idle), 1, "%", "")

	peak := peakMemory(agent)
	agent.Stop(syscall.SIGKILL)
	b.atMost("a restart, until ready", timed(func() { agent = host.Serve("") }).Seconds(), 5, " s", "")

	for _, damage := range [][2]string{
		{"nft flush ruleset", "nft flush ruleset"},
		{"one deleted rule", "ip " + flag + " rule del pref 32765"},
		{"a link flap", "ip link set wan down; ip link set wan up; ip route add default via 198.51.100.1; ip addr add " + lab.Edge6 + "/64 dev wan; ip route add default via 2001:db8:1::1"},
	} {
		const patience = 30 * time.Second
		time.Sleep(2 * time.Second)
		logged := strings.Count(agent.Output(), "repaired")
		// With thousands of IPv6 addresses, even the commands wait minutes for the kernel.
		for doing, began := host.Start(damage[1]), time.Now(); !doing.Ended() && time.Since(began) < patience; {
			time.Sleep(time.Millisecond)
		}
		whole := func() bool { // a link that goes down loses its IPv6 addresses
			return strings.Count(agent.Output(), "repaired") > logged && (flag == "-4" || strings.Count(host.Read("/proc/1/net/if_inet6"), "wan") > users)
		}
		began := time.Now()
		for !whole() && time.Since(began) < patience {
			time.Sleep(20 * time.Millisecond)
		}
		b.atMost("repair after "+damage[0], time.Since(began).Seconds(), 2, " s", map[bool]string{true: "or more"}[time.Since(began) >= patience])
	}
	b.atMost("the agent's peak memory", max(peak, peakMemory(agent)), 150, " MiB", "")
	return agent
}

// exodus has every user leave at once, and another log in while their leases end.
func (b *bench) exodus(host *lab.Machine, agent *lab.Process) {
	agent.Stop(syscall.SIGKILL)
	host.Run("kill $(cat " + sleepers + ")")
	host.AddUser("latecomer", firstUID-1)
	agent = host.Serve("[agent]\nlinger = \"1s\"\ntimeout = \"1m\"").Await("lease ended")
	var login time.Duration
	all := timed(func() {
		login = timed(func() { host.Session("latecomer") })
		for strings.Count(agent.Output(), "lease ended") < users {
			time.Sleep(200 * time.Millisecond)
		}
	})
	b.note("10,000 leases end at once", "%s, with %d repairs; a login meanwhile takes %s", brief(all), strings.Count(agent.Output(), "repaired"), brief(login))
}
