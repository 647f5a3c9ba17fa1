package flowlog

import (
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/multiip/multiip/internal/nflog"
	"github.com/multiip/multiip/internal/nft"
)

// tuple is a connection as the host sees it.
type tuple struct {
	protocol    uint8
	own, remote netip.AddrPort
}

func (f *Flow) tuple() tuple {
	return tuple{f.Protocol, netip.AddrPortFrom(f.Address, f.Port), netip.AddrPortFrom(f.Remote, f.RemotePort)}
}

// claims turns reports into flows. A flow begins at the earliest and ends at the
// latest time that it may have, so where a port changes hands the flows overlap.
type claims struct {
	box  *outbox
	open map[tuple]*tracked
	// bound has the flows of each UDP port, which has one user at a time.
	bound map[netip.AddrPort][]*tracked
	sweep int
}

func newClaims(box *outbox) claims {
	return claims{box: box, open: map[tuple]*tracked{}, bound: map[netip.AddrPort][]*tracked{}}
}

func (c *claims) claim(t tuple, user string, since, now time.Time) error {
	c.yield(t, user, now)
	f := c.open[t]
	if f == nil {
		if len(c.open) >= maxOpen {
			return errCrowded
		}
		f = c.box.track(Flow{
			User: user, Protocol: t.protocol, Address: t.own.Addr(), Port: t.own.Port(), Public: t.own.Addr(), PublicPort: t.own.Port(),
			Remote: t.remote.Addr(), RemotePort: t.remote.Port(), Start: since, End: now, Open: true,
		})
		if c.open[t] = f; t.protocol == unix.IPPROTO_UDP {
			c.bound[t.own] = append(c.bound[t.own], f)
		}
		c.box.queue(f)
	}
	f.sweep, f.finished = c.sweep, 0
	return nil
}

// yield ends what anyone else had of a connection that is now a user's.
func (c *claims) yield(t tuple, user string, now time.Time) {
	if f := c.open[t]; f != nil && f.User != user {
		c.end(f, now)
	}
	if flows := c.bound[t.own]; t.protocol == unix.IPPROTO_UDP && len(flows) > 0 && flows[0].User != user {
		for _, f := range flows {
			c.end(f, now)
		}
		delete(c.bound, t.own)
	}
}

func (c *claims) end(f *tracked, at time.Time) {
	if f.Open {
		f.Open, f.End = false, at
		delete(c.open, f.tuple())
		c.box.queue(f)
	}
}

func (c *claims) closing(t tuple, p nflog.Packet, now time.Time) {
	const out, in = 1, 2
	f := c.open[t]
	switch {
	case f == nil:
		return
	case p.TCPFlags&nft.RST != 0:
		f.finished = out | in
	case p.In:
		f.finished |= in
	default:
		f.finished |= out
	}
	if f.finished == out|in {
		c.end(f, now)
	}
}

// listed takes in a marked connection from conntrack's table. That keeps closed
// ones for a while, so only a fresh run takes those that it does not know.
func (c *claims) listed(t tuple, user string, fresh bool, since, now time.Time) error {
	switch f := c.open[t]; {
	case f == nil && fresh:
		if flows := c.bound[t.own]; t.protocol == unix.IPPROTO_UDP && len(flows) > 0 && flows[0].User != user {
			delete(c.bound, t.own) // the table does not say which of them was last
		}
		return c.claim(t, user, since, now)
	case f == nil:
	case f.User == "" && user != "":
		return c.claim(t, user, now, now)
	default:
		if f.sweep = c.sweep; now.Sub(f.End) > interimPeriod {
			f.End = now
			c.box.queue(f)
		}
	}
	return nil
}

// closeUnseen ends the flows that have not been seen since the sweep counter last moved.
func (c *claims) closeUnseen(now time.Time) {
	for _, f := range c.open {
		if f.sweep != c.sweep {
			c.end(f, now)
		}
	}
	for port, flows := range c.bound {
		if c.bound[port] = slices.DeleteFunc(flows, func(f *tracked) bool { return !f.Open }); len(c.bound[port]) == 0 {
			delete(c.bound, port)
		}
	}
}

// abandon ends all flows with their run, after which they may have changed hands unseen.
func (c *claims) abandon() {
	for _, f := range c.open {
		f.Incomplete = true
		c.end(f, slices.MaxFunc([]time.Time{f.End, c.box.run.Through}, time.Time.Compare))
	}
	clear(c.bound)
}
