package main

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"os"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/multiip/multiip/meter"
	"github.com/multiip/multiip/test/internal/lab"
)

const (
	addresses = 65_000
	// One public address has too few ports for them all to reach one port of one server.
	sinkPorts  = 8
	packetSize = 20 + 8 + payloadSize
	interval   = 10 * time.Second
)

// path is a host that has every address of the pool, behind a router.
type path struct {
	*bench
	host   host
	router *lab.Machine
	socket int
	sent   int64
}

func (b *bench) newPath(name string) *path {
	p := &path{bench: b, router: lab.NewMachine(b, name)}
	p.host = b.uplink(p.router, sinkPorts)
	p.host.Machine = lab.NewMachine(b, name+"-host")
	lab.Link(p.host.Machine, "eth0", p.router, "lan")
	p.host.Run("ip addr add 192.168.7.10/24 dev eth0; ip route add default via " + lab.Inside + "; ip route add local 10.77.0.0/16 dev lo; ping -c 1 -W 0.1 " + lab.Inside + " || true")
	p.router.Run("ip addr add " + lab.Inside + "/24 dev lan; ip route add 10.77.0.0/16 via 192.168.7.10; echo 1 >/proc/sys/net/ipv4/ip_forward; ping -c 1 192.168.7.10; ping -c 1 " + lab.Server)
	p.host.Run("ping -c 1 " + lab.Inside)
	p.host.Do(func() (err error) {
		p.socket, err = unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
		return err
	})
	return p
}

// round sends one datagram from every address, and returns the time of one. That includes its sender and its receiver.
func (p *path) round() time.Duration {
	payload := make([]byte, payloadSize)
	p.sent += addresses * packetSize
	return timed(func() {
		for i := range addresses {
			_, to := sockaddr(lab.Server, sinkPort+i%sinkPorts)
			p.check(unix.Sendmsg(p.socket, payload, unix.PktInfo4(&unix.Inet4Pktinfo{Spec_dst: nth(1 + i).As4()}), to, 0))
		}
	}) / addresses
}

func (b *bench) gateway() {
	plain, ours := b.newPath("plain"), b.newPath("gateway")
	plain.router.Run("nft 'add table ip nat; add chain ip nat out { type nat hook postrouting priority 100; }; add rule ip nat out oif wan masquerade'")
	ours.router.Write("/etc/controller.toml", "[controller]")
	ours.router.Start("exec multiip --config /etc/controller.toml run").Await("msg=ready")
	daemon := ours.router.Serve(fmt.Sprintf("[gateway]\ninterval = %q", interval))
	ours.router.Run("multiip pool add users 10.77.0.0/16 --nat")
	b.note("importing 65,000 leases", "%s", brief(timed(func() { importLeases(ours.router, addresses) })))

	// The first round opens the connections and makes the users known to the ledger.
	b.note("the first reading, beside 65,000 new connections to log", "%s", brief(ours.readingTime()))
	b.atMost("a reading of 65,000 addresses reaches the ledger in", race(3, median, ours.readingTime)[0].Seconds(), 2, " s", "")
	plain.round()
	times := race(25, best, plain.round, ours.round)
	b.atLeast("forwarding 64-byte UDP, to a plain masquerade", ratio(times[0], times[1]), 0.85, against(times[1], times[0]))
	times = race(101, best, b.bulkTime(plain.host, 0, "10.77.0.1", lab.Server), b.bulkTime(ours.host, 0, "10.77.0.1", lab.Server))
	b.atLeast("forwarding bulk TCP, to a plain masquerade", ratio(times[0], times[1]), 0.95, against(times[1], times[0]))

	b.note("1,300,000 packets from 65,000 addresses", "CPU outside the kernel's packet path, and error")
	counted := func() (bytes int64) {
		ours.awaitReading()
		for _, counts := range lab.JSON[meter.Counts](ours.router, "usage --by pool") {
			bytes += counts.BytesOut
		}
		return bytes
	}
	earlier := counted()
	ours.compare("multiip", daemon, func() int64 { return counted() - earlier })
	plain.pmacct()
	plain.softflowd()

	b.atMost("the gateway's peak memory", peakMemory(daemon), 200, " MiB", "")
	times = race(5, median, plain.connectTime, ours.connectTime)
	b.note("one user's new TCP connections, to a plain masquerade", "%.3gx, %s", ratio(times[0], times[1]), against(times[1], times[0]))
}

// importLeases gives the first n addresses of the pool to as many users.
func importLeases(controller *lab.Machine, n int) {
	var table strings.Builder
	table.WriteString("user,host,address\n")
	for i := range n {
		fmt.Fprintf(&table, "u%d,login,%s\n", i, nth(1+i))
	}
	controller.Write("/tmp/leases.csv", table.String())
	controller.Run("multiip --config /etc/controller.toml lease import /tmp/leases.csv")
}

// connectTime returns the time to open and close a connection. In all, there are more than the limit allows at once.
func (p *path) connectTime() time.Duration {
	const n = 5000
	dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: nth(1).AsSlice()}, Timeout: 30 * time.Second}
	return timed(func() {
		p.host.Do(func() error {
			for range n {
				conn, err := dialer.Dial("tcp", lab.At(lab.Server, sinkPort))
				if err != nil {
					return err
				}
				far, err := p.host.sink.Accept()
				if err = errors.Join(err, conn.(*net.TCPConn).SetLinger(0), conn.Close()); err != nil {
					return err
				}
				_ = far.Close()
			}
			return nil
		})
	}) / n
}

func (p *path) readingTime() time.Duration {
	if next := time.Now().Truncate(interval).Add(interval); time.Until(next) < 3*time.Second {
		time.Sleep(time.Until(next) + 3*time.Second)
	}
	p.round()
	return p.awaitReading()
}

// awaitReading returns the time from when the next reading is due until it has
// left the spool, which it does once the ledger has committed it.
func (p *path) awaitReading() time.Duration {
	due := time.Now().Truncate(interval).Add(interval)
	time.Sleep(time.Until(due))
	for seen := false; ; time.Sleep(5 * time.Millisecond) {
		spooled, err := os.ReadDir(p.router.Path("/var/lib/multiip/gateway/readings"))
		if p.check(err); len(spooled) == 0 && (seen || time.Since(due) > interval/2) {
			return time.Since(due)
		}
		seen = seen || len(spooled) > 0
	}
}

// compare sends the same traffic past a meter, and reports how it did. Counted returns the bytes that it has counted.
func (p *path) compare(name string, process *lab.Process, counted func() int64) {
	began, before := time.Now(), cpuTime(process.PID())
	p.sent = 0
	var rounds []time.Duration
	for range 20 {
		rounds = append(rounds, p.round())
	}
	time.Sleep(time.Until(began.Add(2 * interval)))
	used := cpuTime(process.PID()) - before
	p.note("  "+name, "%s in %s, error %+.2f%%, %s a packet", used, 2*interval, 100*float64(counted()-p.sent)/float64(p.sent), brief(quantile(rounds, median)))
}

// printPlugin is the part of a pmacct config that writes its sums every so many seconds.
func printPlugin(seconds int) string {
	return fmt.Sprintf("plugins: print\nplugin_buffer_size: 102400\nplugin_pipe_size: 204800000\nprint_cache_entries: 131071\nprint_refresh_time: %d\n"+
		"print_output: csv\nprint_output_file: /tmp/pmacct.csv\nprint_output_file_append: true\n", seconds)
}

// printed stops a pmacct daemon, and returns the bytes that it has counted.
func printed(m *lab.Machine, daemon *lab.Process) (bytes int64) {
	daemon.Stop(syscall.SIGINT)
	for line := range strings.Lines(m.Read("/tmp/pmacct.csv")) {
		n, _ := strconv.ParseInt(strings.TrimSpace(line[strings.LastIndexByte(line, ',')+1:]), 10, 64)
		bytes += n
	}
	return bytes
}

func (p *path) pmacct() {
	p.router.Write("/tmp/pmacct.conf", "pcap_interface: lan\npcap_filter: src net 10.77.0.0/16\naggregate: src_host\n"+printPlugin(10))
	process := p.router.Start("exec pmacctd -f /tmp/pmacct.conf").Await("link type is")
	time.Sleep(2 * time.Second)
	p.compare("pmacctd", process, func() int64 { return printed(p.router, process) })
}

func (p *path) softflowd() {
	const header, record, octets = 24, 48, 20 // of NetFlow v5
	var bytes atomic.Int64
	collector := p.router.ListenUDP(0, "127.0.0.1:2055")
	raw, err := collector.SyscallConn()
	p.check(err)
	p.check(raw.Control(func(fd uintptr) { p.check(unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 64<<20)) }))
	go func() {
		for datagram := make([]byte, 2000); ; {
			n, err := collector.Read(datagram)
			if err != nil {
				return
			}
			for at := header; at+record <= n; at += record {
				bytes.Add(int64(binary.BigEndian.Uint32(datagram[at+octets:])))
			}
		}
	}()
	process := p.router.Start("exec softflowd -d -i lan -v 5 -m 131072 -B 67108864 -n 127.0.0.1:2055 -c /tmp/softflowd src net 10.77.0.0/16")
	time.Sleep(2 * time.Second)
	p.compare("softflowd", process, func() int64 {
		p.router.Run("softflowctl -c /tmp/softflowd shutdown")
		process.Finish()
		time.Sleep(time.Second)
		return bytes.Load()
	})
}
