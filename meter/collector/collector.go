// Package collector takes flow records from meters that a site already has,
// over UDP or from files, and makes readings of them.
package collector

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"net/netip"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/multiip/multiip/internal/flowwire"
	"github.com/multiip/multiip/internal/pace"
	"github.com/multiip/multiip/internal/spool"
	"github.com/multiip/multiip/ipam"
	"github.com/multiip/multiip/mapsync"
	"github.com/multiip/multiip/meter"
	"github.com/multiip/multiip/natgw/portblock"
)

// Config is a collector's settings.
type Config struct {
	Host, StateDir string
	// Listen is the UDP addresses that take exports, each of any protocol.
	Listen []string
	// Buffer is the bytes that the kernel may queue for each.
	Buffer int
	// OnLoginHost says that an agent runs on the same machine, whose users must not pose as exporters.
	OnLoginHost bool
	Interval    time.Duration
	Exporters   []Exporter
	Classes     meter.RuleSet
}

// Exporter is one or more devices that count as one meter, named "flows:" and Name.
type Exporter struct {
	Name    string
	Sources []netip.Prefix
	Mediation
}

// Controller is what a collector needs of the controller.
type Controller interface {
	mapsync.Controller
	Layouts(ctx context.Context) ([]portblock.Layout, error)
	SendFlowReading(ctx context.Context, host string, reading meter.Reading) error
}

const (
	// waitingBytes is the room, shared among exporters, for data that comes before its template.
	waitingBytes = 48 << 20
	// maxLiveAge is how old an exported flow can be.
	maxLiveAge    = 60 * 24 * time.Hour
	layoutsPeriod = time.Second
)

// Collector is the running role.
type Collector struct {
	cfg        Config
	controller Controller
	follower   *mapsync.Follower
	spool      *spool.Spool[meter.Reading]
	stream     string
	due        pace.Bell
	listening  atomic.Bool
	unspooled  []meter.Reading // belongs to the goroutine that takes readings

	reading, asking, fencing pace.Trouble

	mu        sync.Mutex
	sources   []*source
	site      site
	survey    survey
	strangers int64
	dropped   int64
	warned    time.Time
}

// site is what the collector remembers of the controller, to work while that is away.
type site struct {
	Pools   []ipam.Pool        `json:"pools"`
	Layouts []portblock.Layout `json:"layouts"`
}

// source is an exporter's meter.
type source struct {
	Exporter
	decoder  *flowwire.Decoder
	mediator *mediator
	pile     pile
	seq      int64
	// changed says that its state is not yet saved. Reported is what gaps have told of.
	changed  bool
	reported flowwire.Stats
	// dropping is when flows were first dropped for lack of room, since the last reading.
	dropping time.Time
}

// New opens a collector's state.
func New(cfg Config, controller Controller) (*Collector, error) {
	c := &Collector{
		cfg: cfg, controller: controller, follower: mapsync.NewFollower(), stream: rand.Text(), due: pace.NewBell(),
		reading: pace.Trouble{Task: "store flows"}, asking: pace.Trouble{Task: "get the gateways' port layouts"},
		fencing: pace.Trouble{Task: "keep users from posing as exporters"},
	}
	for _, e := range cfg.Exporters {
		c.sources = append(c.sources, &source{
			Exporter: e, decoder: flowwire.NewDecoder(waitingBytes / len(cfg.Exporters)), mediator: newMediator(e.Mediation, cfg.Classes, maxLiveAge),
		})
	}
	var err error
	if c.spool, err = spool.Open(filepath.Join(cfg.StateDir, "readings"), "flow readings", readingFormat); err != nil {
		return nil, err
	}
	return c, c.resume()
}

// Run collects until ctx ends.
func (c *Collector) Run(ctx context.Context) error {
	conns, err := c.listen(ctx)
	defer func() {
		for _, conn := range conns {
			_ = conn.Close()
		}
	}()
	if err != nil {
		return err
	}
	var tasks, receivers sync.WaitGroup
	defer tasks.Wait()
	tasks.Go(func() { c.follower.Run(ctx, c.controller, c.cfg.Host, "collector", c.notePools) })
	tasks.Go(func() { pace.Every(ctx, layoutsPeriod, func() { c.asking.Note(ctx, c.askLayouts(ctx)) }) })
	tasks.Go(func() { c.keepFence(ctx, conns) })
	tasks.Go(func() {
		c.spool.Deliver(ctx, func(ctx context.Context, r meter.Reading) error {
			return c.controller.SendFlowReading(ctx, c.cfg.Host, r)
		})
	})
	for !c.knowsSite() { // the kernel queues meanwhile
		if !pace.Sleep(ctx, 20*time.Millisecond) {
			return nil
		}
	}
	for _, conn := range conns {
		receivers.Go(func() { c.receive(ctx, conn) })
	}
	c.listening.Store(true)
	c.due.Loop(ctx, c.cfg.Interval, func() { c.reading.Note(ctx, c.takeReadings(false)) })
	receivers.Wait()
	return c.takeReadings(true)
}

func (c *Collector) knowsSite() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.site.Pools != nil && c.site.Layouts != nil
}

func (c *Collector) notePools() {
	pools := c.follower.Pools()
	c.mu.Lock()
	defer c.mu.Unlock()
	c.site.Pools = pools
	c.survey.scope = newScope(c.site.Pools, c.site.Layouts)
}

func (c *Collector) askLayouts(ctx context.Context) error {
	asked, _ := c.follower.Clock.Now()
	layouts, err := c.controller.Layouts(ctx)
	if err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.site.Layouts = layouts
	c.survey = survey{scope: newScope(c.site.Pools, layouts), layouts: layouts, asked: asked.Add(-layoutsPeriod)}
	return nil
}

// Ready returns nil if the collector takes flows, and can store and deliver them.
func (c *Collector) Ready(context.Context) error {
	if err := cmp.Or(c.reading.Err(), c.fencing.Err(), c.follower.Ready(), c.asking.Err()); err != nil || c.listening.Load() {
		return err
	}
	return errors.New("starting")
}

// Stats are figures for monitoring.
type Stats struct {
	Tally
	// Strangers are datagrams from no listed exporter.
	Datagrams, Malformed, Strangers int64
	// Lost is what sequence numbers show missing, sets that never got their template, and flows there was no room for.
	Lost int64
	// Waiting is the sets that wait for a template, and Backlog the readings that wait for the controller.
	Waiting, Backlog int
}

// Stats may be called at any time.
func (c *Collector) Stats() Stats {
	c.mu.Lock()
	defer c.mu.Unlock()
	all := Stats{Strangers: c.strangers, Lost: c.dropped}
	all.Backlog, _ = c.spool.Backlog()
	for _, s := range c.sources {
		d, m := s.decoder, s.mediator
		all.Datagrams, all.Malformed = all.Datagrams+d.Datagrams, all.Malformed+d.Malformed
		all.Lost, all.Waiting = all.Lost+d.Lost+d.Unread, all.Waiting+d.Waiting()
		all.Tally = Tally{all.Counted + m.Counted, all.Foreign + m.Foreign, all.Duplicates + m.Duplicates + d.Duplicates, all.Invalid + m.Invalid}
	}
	return all
}
