package main

import (
	"fmt"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/multiip/multiip/test/internal/lab"
)

const conntrackOnly = "nft 'add table inet t; add chain inet t in { type filter hook input priority 0; }; add rule inet t in ct state established accept'"

// shared compares a host whose users share its address with one that has conntrack alone.
func (b *bench) shared() {
	const rounds, each = 21, 5000
	tracked, ours := b.host("conntrack"), b.host("login")
	tracked.Run(conntrackOnly)
	var passwd strings.Builder
	for uid := firstUID; uid < firstUID+users; uid++ {
		fmt.Fprintf(&passwd, "u%d:x:%[1]d:100::/tmp:/bin/sh\n", uid)
	}
	for _, h := range []host{tracked, ours} {
		h.AddUser("copier", 1001)
		h.Append("/etc/passwd", passwd.String())
		h.StartSSHD()
	}
	ours.Write("/etc/controller.toml", "[controller]")
	controller := ours.Start("exec multiip --config /etc/controller.toml run").Await("msg=ready")
	agent := ours.Serve("[agent]\nbinding = \"shared\"")
	ours.EnablePAM("")
	b.copyRate("scp, shared binding, to conntrack alone", tracked, ours)

	// The controller of a fleet has another machine's processor, so this one waits while connections are made.
	connect := func(h host) func() time.Duration {
		run := b.connectTime(h, firstUID+users/2, each)
		return func() time.Duration {
			h.Run("conntrack -F")
			time.Sleep(time.Second)
			controller.Signal(unix.SIGSTOP)
			defer controller.Signal(unix.SIGCONT)
			return run()
		}
	}
	before := cpuTime(agent.PID())
	times := race(rounds, median, connect(tracked), connect(ours))
	b.atLeast("new TCP connections, to conntrack alone", ratio(times[0], times[1]), 0.8, fmt.Sprintf("%s, %.0f a second", against(times[1], times[0]), 1/times[1].Seconds()))
	type talker struct {
		Flows      int
		Incomplete bool
	}
	var top []talker
	for last := -1; len(top) == 0 || top[0].Flows != last; time.Sleep(5 * time.Second) {
		if len(top) > 0 {
			last = top[0].Flows
		}
		top = lab.JSON[talker](ours.Machine, "--config /etc/controller.toml flows top --by user")
	}
	b.atMost("reports lost", float64(rounds*each-top[0].Flows), 0, "", fmt.Sprintf("of %d; incomplete: %t", rounds*each, top[0].Incomplete))
	b.note("the agent's time for each connection", "%s", brief((cpuTime(agent.PID())-before)/(rounds*each)))

	agent.Stop(unix.SIGTERM)
	ours.Run("multiip --config /etc/controller.toml pool add users 10.77.0.0/16")
	ours.Serve("[agent]")
	b.copyRate("scp, leased binding, to conntrack alone", tracked, ours)
}

// connectTime returns the time in which a user opens and closes a connection, on average over n.
func (b *bench) connectTime(h host, uid uint32, n int) func() time.Duration {
	family, to := sockaddr(lab.Server, sinkPort)
	return func() (took time.Duration) {
		b.check(h.As(uid, func() error {
			began := time.Now()
			for range n {
				fd, err := unix.Socket(family, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
				if err == nil {
					err = unix.Connect(fd, to)
				}
				if err != nil {
					return err
				}
				far, err := h.sink.Accept()
				if err != nil {
					return err
				}
				_, _ = far.Close(), unix.Close(fd)
			}
			took = time.Since(began) / time.Duration(n)
			return nil
		}))
		return took
	}
}

// copyRate compares downloads by scp from two hosts.
func (b *bench) copyRate(what string, baseline, ours host) {
	download := func(h host) func() time.Duration {
		h.Run("truncate -s 64M /tmp/file")
		return func() time.Duration {
			return timed(func() { h.outside.Run("scp " + lab.SSHOptions + " copier@" + lab.Edge + ":/tmp/file /dev/null") })
		}
	}
	times := race(101, median, download(baseline), download(ours))
	b.atLeast(what, ratio(times[0], times[1]), 0.95, against(times[1], times[0]))
}
