package export

import (
	"cmp"
	"context"
	"net"
	"net/netip"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/multiip/multiip/internal/flowwire"
	"github.com/multiip/multiip/internal/pace"
	"github.com/multiip/multiip/meter"
	"github.com/multiip/multiip/meter/flowlog"
)

// IPFIX is a receiver of IPFIX over UDP.
type IPFIX struct {
	Address string
	Domain  uint32
	// NameLength, unless it is 0, is the fixed length of names, for receivers that read no other.
	NameLength int
	// What it is sent. Usage and Flows tell of the same bytes.
	Usage, Flows, NAT bool
}

// A burst of datagrams would overflow a receiver's socket.
const datagramRate, datagramBurst = 5000, 40

type receiver struct {
	IPFIX
	encoder flowwire.Encoder
	conn    net.Conn
	limiter *rate.Limiter
	err     error
	trouble pace.Trouble
	sent    atomic.Int64
}

func newReceiver(to IPFIX, sequence uint32) *receiver {
	r := &receiver{IPFIX: to, limiter: rate.NewLimiter(datagramRate, datagramBurst), trouble: pace.Trouble{Task: "send IPFIX to " + to.Address}}
	r.encoder = flowwire.Encoder{Domain: to.Domain, Sequence: sequence, TextLength: to.NameLength, Send: r.send}
	return r
}

func (r *receiver) send(message []byte) {
	if r.conn == nil && r.err == nil { // a name that does not resolve is tried once for each flush
		r.conn, r.err = net.DialTimeout("udp", r.Address, 5*time.Second)
	}
	if r.conn == nil {
		return
	}
	time.Sleep(r.limiter.Reserve().Delay())
	if _, err := r.conn.Write(message); err != nil { // the error is an earlier datagram's
		r.err = err
		_, _ = r.conn.Write(message)
	}
	r.sent.Add(1)
}

func (r *receiver) flush(ctx context.Context) {
	before := r.sent.Load()
	if r.encoder.Flush(); r.err != nil || r.sent.Load() > before {
		r.trouble.Note(ctx, r.err)
	}
	if r.err != nil {
		r.encoder.Retell()
	}
	r.err = nil
}

func (r *receiver) hangUp() {
	if r.conn != nil {
		_ = r.conn.Close()
	}
}

// name fits a user's name to the receiver, without making it another's.
func (r *receiver) name(user string) string {
	return strings.ToValidUTF8(shorten(user, user, cmp.Or(r.NameLength, len(user))), "")
}

func (r *receiver) take(entry Entry) {
	for _, u := range entry.Usage {
		if r.Usage {
			anywhere := netip.IPv4Unspecified()
			if u.Address.Is6() {
				anywhere = netip.IPv6Unspecified()
			}
			r.bothWays(flowwire.Flow{Src: netip.AddrPortFrom(u.Address, 0), Dst: netip.AddrPortFrom(anywhere, 0), Start: u.From, End: u.To, User: r.name(u.User), Class: u.Class}, u.Counts)
		}
	}
	if entry.Connections != nil {
		for _, f := range entry.Connections.Flows {
			r.connection(f, !f.Start.Before(entry.Connections.From))
		}
	}
}

func (r *receiver) connection(f flowlog.Flow, fresh bool) {
	own, remote := netip.AddrPortFrom(f.Address, f.Port), netip.AddrPortFrom(f.Remote, f.RemotePort)
	if r.Flows && !f.Open && f.Remote.BitLen() == f.Address.BitLen() {
		r.bothWays(flowwire.Flow{Src: own, Dst: remote, Protocol: f.Protocol, Start: f.Start, End: f.End, User: r.name(f.User)}, f.Counts)
	}
	if !r.NAT || !f.Public.Is4() || !f.Address.Is4() || f.Remote.Is6() || f.Public == f.Address {
		return
	}
	n := flowwire.NATEvent{User: r.name(f.User), Protocol: f.Protocol, Private: own, Public: netip.AddrPortFrom(f.Public, f.PublicPort), Remote: remote}
	if fresh {
		n.Event, n.Time = flowwire.SessionCreated, f.Start
		r.encoder.NAT(n)
	}
	if !f.Open {
		n.Event, n.Time = flowwire.SessionDeleted, f.End
		r.encoder.NAT(n)
	}
}

// bothWays sends a record for each direction that has traffic, given the outbound one's ends.
func (r *receiver) bothWays(f flowwire.Flow, c meter.Counts) {
	if f.Count = (flowwire.Count{Bytes: uint64(c.BytesOut), Packets: uint64(c.PacketsOut)}); f.Bytes > 0 {
		r.encoder.Flow(f)
	}
	f.Src, f.Dst, f.Inbound = f.Dst, f.Src, true
	if f.Count = (flowwire.Count{Bytes: uint64(c.BytesIn), Packets: uint64(c.PacketsIn)}); f.Bytes > 0 {
		r.encoder.Flow(f)
	}
}

func (r *receiver) announce(events []event) {
	kinds := map[uint32]uint8{blockGiven: flowwire.BlockAllocated, blockTaken: flowwire.BlockReleased}
	for _, e := range events {
		if kind, ofBlock := kinds[e.Kind]; ofBlock && r.NAT {
			r.encoder.NAT(flowwire.NATEvent{
				Event: kind, Time: e.Time, User: r.name(e.Lease.User), Private: netip.AddrPortFrom(e.Lease.Address, 0),
				Public: netip.AddrPortFrom(e.block.Address, e.block.Ports.First), LastPort: e.block.Ports.Last,
			})
		}
	}
}
