package collector

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/multiip/multiip/internal/flowwire"
	"github.com/multiip/multiip/internal/pace"
)

// drainTime is how long a collector that is stopping goes on reading, to empty the kernel's queue.
const drainTime = 200 * time.Millisecond

func (c *Collector) listen(ctx context.Context) (conns []*net.UDPConn, err error) {
	config := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) error {
		return raw.Control(func(fd uintptr) {
			if unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, c.cfg.Buffer) != nil {
				_ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUF, c.cfg.Buffer) // up to rmem_max
			}
		})
	}}
	for _, address := range c.cfg.Listen {
		conn, err := config.ListenPacket(ctx, "udp", address)
		if err != nil {
			return conns, fmt.Errorf("%w: choose another listen in [collector]", err)
		}
		conns = append(conns, conn.(*net.UDPConn))
	}
	return conns, nil
}

func (c *Collector) receive(ctx context.Context, conn *net.UDPConn) {
	defer context.AfterFunc(ctx, func() { _ = conn.SetReadDeadline(time.Now().Add(drainTime)) })()
	for buffer := make([]byte, flowwire.MaxDatagram); ; {
		n, from, err := conn.ReadFromUDPAddrPort(buffer)
		if err == nil {
			c.take(netip.AddrPortFrom(from.Addr().Unmap().WithZone(""), from.Port()), buffer[:n])
		} else if !pace.Sleep(ctx, 10*time.Millisecond) {
			return
		}
	}
}

func (c *Collector) take(from netip.AddrPort, datagram []byte) {
	_, now := c.follower.Clock.Now()
	c.mu.Lock()
	defer c.mu.Unlock()
	i := slices.IndexFunc(c.sources, func(s *source) bool {
		return slices.ContainsFunc(s.Sources, func(p netip.Prefix) bool { return p.Contains(from.Addr()) })
	})
	if i < 0 {
		c.strangers++
		c.warn("dropping datagrams from an address that no [[collector.exporter]] lists", from, nil)
		return
	}
	s := c.sources[i]
	// sFlow is dated by its arrival, to which the offset is applied like to any time.
	records, err := s.decoder.Decode(from, now.Add(s.ClockOffset), datagram)
	if s.changed = true; err != nil {
		c.warn("dropping a malformed datagram", from, err)
	}
	if c.survey.leases = nil; c.follower.Current() {
		c.survey.leases = &c.follower.Replica
	}
	piled := 0
	for _, other := range c.sources {
		piled += len(other.pile.samples)
	}
	for i := range records {
		u, counts := s.mediator.mediate(&records[i], c.survey.scope, now)
		switch {
		case !counts:
		case piled >= 2*fullSamples || s.pile.count >= 2*fullCount:
			c.dropped, s.dropping = c.dropped+1, cmp.Or(s.dropping, u.flow.From)
		default:
			s.pile.add(u, &c.survey)
		}
		if u.flow.Misdated {
			c.warn("an exporter's times cannot be true: set its clock, or its clock_offset", from, nil)
		}
	}
	if piled >= fullSamples || s.pile.count >= fullCount {
		c.due.Ring()
	}
}

// warn logs at most one line in ten seconds, whatever arrives.
func (c *Collector) warn(what string, from netip.AddrPort, err error) {
	if time.Since(c.warned) < 10*time.Second {
		return
	}
	c.warned = time.Now()
	log := slog.With("from", from)
	if err != nil {
		log = log.With("error", err)
	}
	log.Warn(what)
}
