package flowlog

import (
	"cmp"
	"context"
	"errors"
	"net/netip"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/multiip/multiip/internal/conns"
	"github.com/multiip/multiip/internal/nflog"
	"github.com/multiip/multiip/internal/pace"
	"github.com/multiip/multiip/mapsync"
)

// Group is the NFLOG group of a [Reporter].
const Group = 19789

// Event is the prefix with which a rule logs a packet to the [Group].
type Event byte

// The events.
const (
	// Claimed is the packet by which a connection becomes its socket's owner's.
	Claimed Event = 'c'
	// ClaimedByMark is the same where the log would not have the owner, with the connection's mark on it.
	ClaimedByMark Event = 'm'
	// Disowned is the packet by which a connection becomes no user's.
	Disowned Event = 'd'
	// Closing is a FIN or RST of a user's connection.
	Closing Event = 'f'
	// Stranger is any packet of a UID that has no mark yet.
	Stranger Event = 's'
)

const (
	// A report is dated to within reportPeriod and [nflog.Delay].
	reportPeriod = 25 * time.Millisecond
	reportQueue  = 32 << 20
	reportLimit  = 500 // batches in one poll
	// Most connections begin and end within gatherTime, and so take one record.
	gatherTime = 400 * time.Millisecond
	// A connection that just stops is missed within sweepPeriod, unless that would take over a sweepShare-th of the time.
	sweepPeriod = 10 * time.Second
	sweepShare  = 30
)

// Owners knows whose connections are. An empty name is a user who is not known.
type Owners interface {
	OfUID(ctx context.Context, uid uint32) string
	OfMark(mark uint32) (user string, marked bool)
	IsOwn(netip.Addr) bool
}

// Reporter records which user had which connection of a host whose address they share.
type Reporter struct {
	*outbox
	owners    Owners
	trouble   pace.Trouble
	disturbed atomic.Bool

	// The rest belongs to the goroutine in Run.
	listener          *nflog.Listener
	claims            claims
	dumped, nextSweep time.Time
}

// NewReporter returns a reporter that spools in dir.
func NewReporter(meter, dir string, clock *mapsync.Clock, owners Owners) (*Reporter, error) {
	box, err := openOutbox(meter, dir, clock)
	return &Reporter{outbox: box, owners: owners, claims: newClaims(box), trouble: pace.Trouble{Task: "report every connection"}}, err
}

// Disturb says that the rules may have missed connections. It may be called during [Reporter.Run].
func (r *Reporter) Disturb() { r.disturbed.Store(true) }

// Listen starts to queue events. It comes before [Reporter.Run], which tries again if it fails.
func (r *Reporter) Listen() (err error) {
	r.listen()
	r.listener, err = nflog.Listen(Group, reportQueue)
	return err
}

// Run reports until ctx ends.
func (r *Reporter) Run(ctx context.Context) {
	pace.Every(ctx, reportPeriod, func() {
		err := r.step(ctx)
		if r.broken = r.broken || err != nil; err != nil || !r.broken {
			r.trouble.Note(ctx, err)
		}
	})
	if r.listener != nil {
		time.Sleep(nflog.Delay)
		_ = r.poll(ctx)
		_ = r.flush()
		r.listener.Close()
	}
}

func (r *Reporter) step(ctx context.Context) error {
	if r.listener == nil {
		if err := r.Listen(); err != nil {
			return err
		}
	}
	r.broken = r.disturbed.Swap(false) || r.broken
	if r.broken && time.Since(r.dumped) > resumePause || !r.broken && time.Now().After(r.nextSweep) {
		if err := r.sweep(ctx); err != nil {
			return err
		}
	}
	err := r.poll(ctx)
	if age := time.Since(r.sent); len(r.changed) >= maxBatch || len(r.changed) > 0 && age > gatherTime || age > quietPeriod {
		err = errors.Join(err, r.flush())
	}
	return err
}

func (r *Reporter) poll(ctx context.Context) error {
	earliest, _ := r.clock.Now()
	var packets []nflog.Packet
	more, err := r.listener.Poll(reportLimit, func(p nflog.Packet) { packets = append(packets, p) })
	_, latest := r.clock.Now()
	for _, p := range packets {
		err = cmp.Or(err, r.see(ctx, p, latest))
	}
	r.polledThrough(earliest.Add(-nflog.Delay), more, err)
	return err
}

func (r *Reporter) see(ctx context.Context, p nflog.Packet, now time.Time) error {
	t := tuple{p.Protocol, p.Source, p.Destination}
	if p.In {
		t.own, t.remote = t.remote, t.own
	}
	var user string
	switch event := Event(p.Prefix); {
	case event == Closing:
		r.claims.closing(t, p, now)
		return nil
	case event == Disowned:
		r.claims.yield(t, "", now)
		return nil
	case event == ClaimedByMark:
		user, _ = r.owners.OfMark(p.Mark)
	case p.Owned:
		user = r.owners.OfUID(ctx, p.UID)
	}
	if Event(p.Prefix) == Stranger { // who has just been given a mark
		return nil
	}
	return r.claims.claim(t, user, r.polled, now)
}

// sweep reads conntrack's whole table. That ends the records of connections
// that have stopped without a word, and starts a new run after a loss.
func (r *Reporter) sweep(ctx context.Context) error {
	fresh := r.broken
	if r.dumped = time.Now(); fresh {
		if r.run.ID != "" {
			_ = r.poll(ctx) // what was queued before the loss ended says nothing of the present
		}
		r.claims.abandon()
	}
	if err := r.resume(); err != nil {
		return err
	}
	r.claims.sweep++
	_, now := r.clock.Now()
	var crowded error
	err := conns.Each(func(c conns.Conn) {
		user, marked := r.owners.OfMark(c.Mark)
		t := tuple{c.Protocol, c.Original.Source, c.Reply.Source}
		if !marked || c.Protocol != unix.IPPROTO_TCP && c.Protocol != unix.IPPROTO_UDP {
			return
		}
		if !r.owners.IsOwn(t.own.Addr()) {
			t.own, t.remote = t.remote, t.own
		}
		crowded = cmp.Or(crowded, r.claims.listed(t, user, fresh, r.run.Since, now))
	})
	if err == nil {
		r.claims.closeUnseen(now)
	}
	r.nextSweep = time.Now().Add(max(sweepPeriod, sweepShare*time.Since(r.dumped)))
	return cmp.Or(err, crowded)
}
