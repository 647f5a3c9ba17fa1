package flowlog

import (
	"context"
	"crypto/rand"
	"fmt"
	"strconv"
	"time"

	"golang.org/x/sys/unix"

	"github.com/multiip/multiip/internal/spool"
	"github.com/multiip/multiip/internal/statefile"
	"github.com/multiip/multiip/mapsync"
	"github.com/multiip/multiip/meter"
)

const (
	// quietPeriod is the longest time between batches while a run lasts.
	quietPeriod = 2 * time.Second
	// interimPeriod is the time between records of a long flow.
	interimPeriod = time.Minute
	// resumePause is the least time from one dump to the next after a loss.
	resumePause = 3 * time.Second
	// maxOpen bounds the flows that are followed at once, and with it memory.
	maxOpen = 1 << 18

	// Flows are given up before they can crowd readings off the disk.
	maxSpoolBytes = 1 << 30
	minFreeBytes  = 64 << 20
)

var errCrowded = fmt.Errorf("over %d connections are open", maxOpen)

var batchFormat = statefile.Format[Batch]{Version: 1, Volatile: true}

// tracked is a flow that is being followed.
type tracked struct {
	Flow
	// earlier is what the connection had carried before it was found.
	earlier meter.Counts
	// sweep is the last in which it was seen.
	sweep  int
	queued bool
	// finished has a bit for each direction that has had its FIN.
	finished uint8
}

// outbox numbers flows, and spools those that have changed with the run that they belong to.
type outbox struct {
	meter, dir string
	clock      *mapsync.Clock
	spool      *spool.Spool[Batch]

	prefix  string
	serial  int64
	changed []*tracked

	run    Run
	broken bool
	// Every event before polled has been taken in. It and from are by the controller's clock.
	polled, from time.Time
	sent         time.Time
}

func openOutbox(meter, dir string, clock *mapsync.Clock) (*outbox, error) {
	queue, err := spool.Open(dir, "flows", batchFormat)
	return &outbox{meter: meter, dir: dir, clock: clock, spool: queue, prefix: strconv.FormatInt(time.Now().Unix(), 36) + rand.Text()[:8]}, err
}

// Deliver sends spooled batches until ctx ends.
func (o *outbox) Deliver(ctx context.Context, send func(context.Context, Batch) error) {
	o.spool.Deliver(ctx, send)
}

// listen comes just before a subscription to events.
func (o *outbox) listen() {
	o.polled, _ = o.clock.Now()
	o.broken, o.from = true, o.polled
}

// polledThrough takes in the outcome of a poll, which has had all events before a time unless there are more.
func (o *outbox) polledThrough(t time.Time, more bool, err error) {
	if o.broken = o.broken || err != nil; !more && t.After(o.polled) {
		o.polled = t
	}
	if !o.broken {
		o.run.Through = o.polled
	}
}

// resume starts a new run if the last one has broken.
func (o *outbox) resume() error {
	if !o.broken {
		return nil
	}
	if err := o.flush(); err != nil {
		return err
	}
	o.run, o.sent, o.broken = Run{ID: rand.Text(), Since: o.polled, Through: o.polled}, time.Time{}, false
	return nil
}

// track gives a flow its id. Ids that rise keep the database's index compact.
func (o *outbox) track(flow Flow) *tracked {
	o.serial++
	flow.ID = o.prefix + "-" + strconv.FormatInt(1<<52+o.serial, 32)
	return &tracked{Flow: flow}
}

func (o *outbox) queue(f *tracked) {
	if !f.queued {
		f.queued, o.changed = true, append(o.changed, f)
	}
}

// take returns up to a batch of the flows that have changed.
func (o *outbox) take() []Flow {
	flows := make([]Flow, min(len(o.changed), maxBatch))
	for i := range flows {
		flows[i], o.changed[i].queued = o.changed[i].Flow, false
	}
	if o.changed = o.changed[len(flows):]; len(o.changed) == 0 {
		o.changed = nil
	}
	return flows
}

func (o *outbox) flush() error {
	if o.run.ID == "" {
		return nil
	}
	_, now := o.clock.Now()
	err := o.room()
	for first := true; first || len(o.changed) > 0; first = false {
		batch := Batch{Meter: o.meter, From: o.from, To: now, Run: o.run, Flows: o.take()}
		if len(o.changed) > 0 { // only the last part vouches for the time
			batch.Run.Through = batch.Run.Since
		}
		if err == nil {
			err = o.spool.Put(batch)
		}
	}
	if o.from, o.sent = o.polled, time.Now(); err != nil {
		o.run, o.broken = Run{}, true // so that no later batch vouches for what was given up
	}
	return err
}

func (o *outbox) room() error {
	var disk unix.Statfs_t
	if err := unix.Statfs(o.dir, &disk); err != nil {
		return err
	}
	if _, spooled := o.spool.Backlog(); spooled > maxSpoolBytes || disk.Bavail*uint64(disk.Bsize) < minFreeBytes {
		return fmt.Errorf("no room in %s", o.dir)
	}
	return nil
}
