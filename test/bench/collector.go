package main

import (
	"encoding/binary"
	"fmt"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/multiip/multiip/internal/flowwire"
	"github.com/multiip/multiip/meter"
	"github.com/multiip/multiip/test/internal/lab"
)

const (
	replayTime   = 4 * time.Second
	socketBuffer = 8 << 20
	flowBytes    = 1000
)

// replay is a stream of IPFIX, and the machine on which it is sent and collected.
type replay struct {
	*bench
	*lab.Machine
	datagrams [][]byte
	records   []uint32
	sequence  uint32
}

// contestant starts a collector on port 2055. Counted returns the bytes that it has stored since.
type contestant func() (process *lab.Process, counted func(sent int64) int64)

func (b *bench) collector() {
	r := &replay{bench: b, Machine: lab.NewMachine(b, "collector")}
	r.Write("/etc/controller.toml", "[controller]")
	controller := r.Start("exec multiip --config /etc/controller.toml run").Await("msg=ready")
	r.Run("multiip --config /etc/controller.toml pool add users 10.77.0.0/16")
	importLeases(r.Machine, users)
	time.Sleep(time.Second)
	r.record()

	var memory float64
	ours := r.highest(func() (*lab.Process, func(int64) int64) {
		before := r.usage()
		daemon := r.Serve("[collector]\ninterval = \"2s\"\n[[collector.exporter]]\naddress = \"127.0.0.1\"\n[export]\n[[export.file]]\npath = \"/tmp/map\"\nformat = \"pmacct\"")
		return daemon, func(sent int64) int64 {
			for deadline := time.Now().Add(4 * time.Second); time.Now().Before(deadline) && r.usage()-before < sent; {
				time.Sleep(300 * time.Millisecond)
			}
			memory = max(memory, peakMemory(daemon))
			daemon.Stop(syscall.SIGTERM)
			counted := r.usage() - before
			r.Run("rm -r /var/lib/multiip/collector") // with what an overload has left
			return counted
		}
	})
	plain, labelled, nfcapd := r.highest(r.nfacctd("aggregate: src_host,dst_host")), r.highest(r.nfacctd("aggregate: label\npre_tag_map: /tmp/map\nmaps_entries: 50000")), r.highest(r.nfcapd)
	b.atLeast("records a second with no loss, to nfacctd by address", ours/plain, 1, fmt.Sprintf("%.0f against %.0f", ours, plain))
	b.note("  nfacctd, by user from the map file", "%.0f", labelled)
	b.note("  nfcapd, which only stores", "%.0f", nfcapd)
	b.atMost("peak memory of the collector and the controller", memory+peakMemory(controller), 300, " MiB", fmt.Sprintf("the collector has %.0f", memory))
}

// record makes flows between every user and a few servers, half of them each way.
func (r *replay) record() {
	var count uint32
	encoder := flowwire.Encoder{TextLength: 4, Send: func(message []byte) { r.datagrams = append(r.datagrams, slices.Clone(message)) }}
	random, now := rand.New(rand.NewPCG(1, 1)), time.Now()
	for i := range 20 * users {
		f := flowwire.Flow{
			Src:      netip.AddrPortFrom(nth(1+random.IntN(users)), uint16(random.Uint32())),
			Dst:      netip.AddrPortFrom(netip.AddrFrom4([4]byte{203, 0, 113, byte(i / 2 % 2)}), 443),
			Protocol: unix.IPPROTO_TCP, Count: flowwire.Count{Bytes: flowBytes, Packets: 1}, Start: now, End: now,
		}
		if i%2 == 1 {
			f.Src, f.Dst = f.Dst, f.Src
		}
		if encoder.Flow(f); encoder.Sequence > count {
			r.records, count = append(r.records, encoder.Sequence-count), encoder.Sequence
		}
	}
}

// highest finds the highest rate at which a collector stores every byte, to within 5%.
func (r *replay) highest(start contestant) float64 {
	low, high := 2000.0, 8e6
	for high/low > 1.05 {
		rate := math.Sqrt(low * high)
		process, counted := start()
		r.growBuffers(process)
		sent, reached := r.send(rate)
		if counted(sent) == sent && reached {
			low = rate
		} else {
			high = rate
		}
	}
	return low
}

// growBuffers gives every collector the same room in the kernel, whatever rmem_max allows it.
func (r *replay) growBuffers(process *lab.Process) {
	pidfd, err := unix.PidfdOpen(process.PID(), 0)
	r.check(err)
	defer unix.Close(pidfd)
	for theirs := range 64 {
		if fd, err := unix.PidfdGetfd(pidfd, theirs, 0); err == nil {
			_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, socketBuffer) // unless it is no socket
			_ = unix.Close(fd)
		}
	}
}

// send replays at a rate, and returns the bytes told of, and whether it kept that rate.
func (r *replay) send(rate float64) (bytes int64, reached bool) {
	conn, err := r.Dial(0, "udp", "", "127.0.0.1:2055")
	r.check(err)
	defer conn.Close()
	began, sent := time.Now(), 0.0
	for i := 0; sent < rate*replayTime.Seconds(); i = (i + 1) % len(r.datagrams) {
		if ahead := time.Duration(sent/rate*1e9) - time.Since(began); ahead > time.Millisecond {
			time.Sleep(ahead)
		}
		binary.BigEndian.PutUint32(r.datagrams[i][8:], r.sequence)
		_, err := conn.Write(r.datagrams[i])
		r.check(err)
		r.sequence, sent = r.sequence+r.records[i], sent+float64(r.records[i])
	}
	return int64(sent) * flowBytes, time.Since(began) < replayTime*21/20
}

func (r *replay) usage() (bytes int64) {
	for _, row := range lab.JSON[struct {
		Reason string
		meter.Counts
	}](r.Machine, "--config /etc/controller.toml usage --by pool") {
		if row.Reason == "" {
			bytes += row.BytesOut + row.BytesIn
		}
	}
	return bytes
}

func (r *replay) nfacctd(config string) contestant {
	return func() (*lab.Process, func(int64) int64) {
		r.Write("/tmp/nfacctd.conf", config+"\nnfacctd_port: 2055\nnfacctd_time_new: true\n"+printPlugin(2))
		process := r.Start("rm -f /tmp/pmacct.csv; exec nfacctd -f /tmp/nfacctd.conf").Await("waiting for NetFlow")
		time.Sleep(500 * time.Millisecond)
		return process, func(int64) int64 {
			time.Sleep(time.Second)
			return printed(r.Machine, process)
		}
	}
}

func (r *replay) nfcapd() (*lab.Process, func(int64) int64) {
	process := r.Start("d=/var/lib/multiip/nf; rm -rf $d; mkdir $d; exec nfcapd -w $d -p 2055").Await("Startup")
	return process, func(int64) int64 {
		time.Sleep(time.Second)
		process.Stop(syscall.SIGTERM)
		bytes, _ := strconv.ParseInt(strings.TrimSpace(r.Run("nfdump -R /var/lib/multiip/nf -I | sed -n 's/^Bytes: //p'")), 10, 64)
		return bytes
	}
}
