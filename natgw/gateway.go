// Package natgw is the gateway role: it translates the pools that ask for it,
// and runs the meter on all of them.
package natgw

import (
	"cmp"
	"context"
	"errors"
	"net/netip"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/multiip/multiip/billing/blocklist"
	"github.com/multiip/multiip/internal/hostnet"
	"github.com/multiip/multiip/internal/iprange"
	"github.com/multiip/multiip/internal/nft"
	"github.com/multiip/multiip/internal/pace"
	"github.com/multiip/multiip/internal/span"
	"github.com/multiip/multiip/internal/spool"
	"github.com/multiip/multiip/internal/statefile"
	"github.com/multiip/multiip/mapsync"
	"github.com/multiip/multiip/meter"
	"github.com/multiip/multiip/meter/flowlog"
	"github.com/multiip/multiip/meter/poolmeter"
	"github.com/multiip/multiip/natgw/portblock"
)

// Config is a gateway's settings.
type Config struct {
	// Name is the host's, and names the meter.
	Name     string
	StateDir string
	// OnLoginHost says that an agent runs on the same machine.
	OnLoginHost bool
	Interval    time.Duration
	// Uplinks and Inside name interfaces. They are found if left empty.
	Uplinks []string
	Inside  string
	// Public addresses are translated to. Without any, the gateway masquerades.
	Public []iprange.Range
	// PortBlock, unless it is 0, gives each private address that many of Ports.
	PortBlock int
	Ports     span.Ports
	// MaxConnections, unless it is 0, limits each private address.
	MaxConnections uint32
	Forwards       []Forward
	Classes        meter.RuleSet

	NATLog, LogDestinations, Flows bool
}

// Forward sends a public port to a user's server, wherever the user's lease is.
type Forward struct {
	Protocol uint8
	// Public, if set, is the only public address that forwards.
	Public       netip.Addr
	Port, ToPort uint16
	// Host, if set, is the only host whose lease counts.
	User, Host string
}

// Controller is what a gateway needs of the controller.
type Controller interface {
	mapsync.Source
	blocklist.Source
	SendReading(ctx context.Context, reading meter.Reading) error
	Heartbeat(ctx context.Context, beat mapsync.Heartbeat) (time.Time, error)
	SendFlows(ctx context.Context, batch flowlog.Batch) error
	SendLayout(ctx context.Context, layout portblock.Layout) error
}

// memory is what lets a gateway repair its tables while the controller is away.
type memory struct {
	Map    mapsync.Update   `json:"map"`
	Layout portblock.Layout `json:"layout"`
}

var (
	memoryFormat = statefile.Format[memory]{Version: 1}
	layoutFormat = statefile.Format[portblock.Layout]{Version: 1}
)

// Gateway is the running role.
type Gateway struct {
	cfg        Config
	controller Controller
	clock      mapsync.Clock
	replica    mapsync.Replica
	meter      *poolmeter.Meter
	flows      *flowlog.Recorder
	layouts    *spool.Spool[portblock.Layout]
	updates    chan mapsync.Update
	blocks     *blocklist.Copy

	beatBell, blockBell pace.Bell
	beat                atomic.Pointer[mapsync.Heartbeat] // nil until the kernel has first been set up
	heard               atomic.Bool
	repairs             atomic.Int64
	// How its tasks last went.
	converging, reading, beating, forgetting, restricting, saving pace.Trouble

	kernel // belongs to the goroutine in work
}

// New opens a gateway's state. It changes nothing in the kernel.
func New(cfg Config, controller Controller) (*Gateway, error) {
	g := &Gateway{
		cfg: cfg, controller: controller, updates: make(chan mapsync.Update), beatBell: pace.NewBell(), blockBell: pace.NewBell(),
		converging: pace.Trouble{Task: "set up NAT and counters"}, reading: pace.Trouble{Task: "take a reading"},
		beating: pace.Trouble{Task: "reach the controller"}, forgetting: pace.Trouble{Task: "remove old connections"},
		restricting: pace.Trouble{Task: "enforce the block list"}, saving: pace.Trouble{Task: "save the gateway's copy of the map"},
		kernel: kernel{nat: nft.Open(tableName), barrier: blocklist.OnGateway(), gone: map[netip.Addr]bool{}, dirty: true},
	}
	if err := os.MkdirAll(cfg.StateDir, 0o700); err != nil {
		return nil, err
	}
	saved, _, err := memoryFormat.Resume(g.memoryPath())
	if err != nil {
		return nil, err
	}
	g.replica.Apply(saved.Map)
	g.recorded = saved.Layout
	if g.layouts, err = spool.Open(filepath.Join(cfg.StateDir, "layouts"), "port layouts", layoutFormat); err != nil {
		return nil, err
	}
	if g.flows, err = flowlog.NewRecorder(cfg.Name, filepath.Join(cfg.StateDir, "flows"), &g.clock); err != nil {
		return nil, err
	}
	if g.blocks, err = blocklist.Load(cfg.StateDir); err != nil {
		return nil, err
	}
	g.meter, err = poolmeter.Open(cfg.Name, cfg.StateDir, cfg.Classes, &g.clock)
	return g, err
}

func (g *Gateway) memoryPath() string { return filepath.Join(g.cfg.StateDir, "map.json.gz") }

// Run works until ctx ends, and leaves the kernel translating and counting.
func (g *Gateway) Run(ctx context.Context) error {
	var err error
	if g.watch, err = hostnet.NewWatch(); err != nil {
		return err
	}
	defer g.watch.Close()
	defer g.nat.Close()
	defer g.barrier.Close()
	defer g.meter.Close()
	var tasks sync.WaitGroup
	defer tasks.Wait()
	tasks.Go(func() { g.meter.Deliver(ctx, g.controller.SendReading) })
	tasks.Go(func() { g.layouts.Deliver(ctx, g.controller.SendLayout) })
	tasks.Go(func() { g.blocks.Follow(ctx, g.controller, g.blockBell) })
	tasks.Go(func() { g.flows.Run(ctx) })
	tasks.Go(func() { g.flows.Deliver(ctx, g.controller.SendFlows) })
	tasks.Go(func() { mapsync.Beat(ctx, g.beatBell, &g.beating, g.heartbeat) })
	tasks.Go(func() {
		mapsync.Follow(ctx, g.controller, mapsync.Query{After: g.replica.Cursor()}, func(update mapsync.Update) error {
			select {
			case g.updates <- update:
				return nil
			case <-ctx.Done():
				return ctx.Err()
			}
		})
	})
	g.work(ctx)
	return nil
}

func (g *Gateway) heartbeat(ctx context.Context) error {
	applied := g.beat.Load()
	if applied == nil {
		return nil // the bell rings when there is something to say
	}
	beat := *applied
	beat.Clock = time.Now()
	err := g.clock.Sync(func() (time.Time, error) { return g.controller.Heartbeat(ctx, beat) })
	g.heard.Store(err == nil)
	return err
}

// Ready returns nil if the gateway counts and translates, and the controller knows.
func (g *Gateway) Ready(context.Context) error {
	if err := cmp.Or(g.converging.Err(), g.reading.Err(), g.restricting.Err(), g.beating.Err()); err != nil || g.heard.Load() {
		return err
	}
	return errors.New("waiting for the controller")
}

// Stats are figures for monitoring.
type Stats struct {
	// Repairs counts the times that the kernel's tables were found changed.
	Repairs int64
	// Backlog is the number of readings that wait for the controller.
	Backlog int
}

// Stats may be called at any time.
func (g *Gateway) Stats() Stats { return Stats{g.repairs.Load(), g.meter.Backlog()} }

// Reset removes all that a gateway put in the kernel. What the counters hold is
// first spooled in stateDir, for the next run to deliver.
func Reset(name, stateDir string) error {
	if _, err := os.Stat(stateDir); err == nil {
		m, err := poolmeter.Open(name, stateDir, nil, &mapsync.Clock{})
		if err != nil {
			return err
		}
		defer m.Close()
		if err := m.Read(nil); err != nil {
			return err
		}
	}
	return errors.Join(nft.Remove(tableName), poolmeter.Reset(), blocklist.Reset(), setRoutes(nil))
}
