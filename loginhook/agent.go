// Package loginhook is the agent role. It answers PAM, keeps track of who is on
// the host, gets each of them a lease, and binds it in the kernel.
package loginhook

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

	"github.com/multiip/multiip/antispoof"
	"github.com/multiip/multiip/billing"
	"github.com/multiip/multiip/billing/blocklist"
	"github.com/multiip/multiip/internal/accounts"
	"github.com/multiip/multiip/internal/pace"
	"github.com/multiip/multiip/internal/rootsock"
	"github.com/multiip/multiip/internal/span"
	"github.com/multiip/multiip/ipam"
	"github.com/multiip/multiip/loginhook/internal/dhcp"
	"github.com/multiip/multiip/loginhook/internal/routing"
	"github.com/multiip/multiip/mapsync"
	"github.com/multiip/multiip/meter"
	"github.com/multiip/multiip/meter/usermeter"
)

// OnFailure says what becomes of a login for which there is no lease.
type OnFailure string

// The choices.
const (
	// Wait lets the user in without network, which comes with the lease.
	Wait OnFailure = "wait"
	// UseHost lends the host's address until the lease comes.
	UseHost OnFailure = "host"
	// Refuse turns the login away.
	Refuse OnFailure = "refuse"
)

// Binding says how a host tells its users' packets apart.
type Binding string

// The bindings.
const (
	// Leased gives each user an address.
	Leased Binding = "leased"
	// Shared leaves users the host's address, and marks their connections.
	Shared Binding = "shared"
)

// Config is an agent's settings.
type Config struct {
	Host, StateDir string
	// Socket is where PAM finds the agent, and UserSocket where users ask about themselves.
	Socket, UserSocket string
	// Linger is how long a lease outlasts the user's last session and process.
	Linger time.Duration
	// Timeout is the longest that a login waits for a lease.
	Timeout   time.Duration
	OnFailure OnFailure
	// StaticGrace is how long an account must be missing before its static lease ends.
	StaticGrace time.Duration

	// MinUID is the lowest managed UID. Zero takes UID_MIN from login.defs.
	MinUID                    uint32
	ExemptUsers, ExemptGroups []string

	Binding Binding
	// MarkMask has the bits of conntrack's mark that the shared binding takes.
	MarkMask uint32
	// Interval is the time between readings, and Classes sort the traffic of the shared binding.
	Interval time.Duration
	Classes  meter.RuleSet

	Mode                antispoof.Mode
	Bypass              []netip.Prefix
	HostPorts, UDPPorts []span.Ports
}

// Controller is what an agent needs of the controller.
type Controller interface {
	mapsync.Source
	blocklist.Source
	usermeter.Controller
	Heartbeat(ctx context.Context, beat mapsync.Heartbeat) (time.Time, error)
	Acquire(ctx context.Context, req ipam.Request) (ipam.Grant, error)
	Release(ctx context.Context, host string, ids []string) error
	Reconcile(ctx context.Context, host string, claims []ipam.Lease) ([]ipam.Lease, error)
	SendViolations(ctx context.Context, host string, episodes []antispoof.Violation) error
	SendSessions(ctx context.Context, host string, sessions []meter.Session) error
	StatementOn(ctx context.Context, host, user string) (billing.Statement, error)
}

// Agent is the running role.
type Agent struct {
	cfg        Config
	controller Controller
	policy     *accounts.Policy
	dhcp       *dhcp.Client
	store      store
	blocks     *blocklist.Copy
	visits     *visits
	meter      *usermeter.Meter
	clock      mapsync.Clock

	// tasks has every goroutine of Run, and life ends them.
	tasks sync.WaitGroup
	life  context.Context //nolint:containedctx // attempts outlive the logins that start them

	beatBell, releaseBell, reconcileBell, repairBell pace.Bell
	// How its tasks last went.
	converging, beating, releasing, reconciling, reporting, restricting, admitting pace.Trouble

	reconciled atomic.Bool
	// retraced says that the meter knows more of a restricted user than the barrier.
	retraced        atomic.Bool
	logins, failed  atomic.Int64
	repairs, denied atomic.Int64
	reported        atomic.Pointer[[]netip.Addr] // the addresses of the last heartbeat

	// sweepMu is held while the connections of ended leases are removed. It is taken before mu.
	sweepMu sync.Mutex

	// mu guards the rest. It is never held while waiting for the controller or the user directory.
	mu      sync.Mutex
	holders map[uint32]*holder
	bound   map[netip.Addr]*holder
	// restless holders need a look every second: those without a sign of life, and those short of a lease.
	restless map[*holder]bool
	ending   map[string]*ending
	statics  map[string]*static
	kernel
}

// New opens an agent's state. It changes nothing in the kernel.
func New(cfg Config, controller Controller) (*Agent, error) {
	a := &Agent{
		cfg: cfg, controller: controller, store: store{cfg.StateDir},
		beatBell: pace.NewBell(), releaseBell: pace.NewBell(), reconcileBell: pace.NewBell(), repairBell: pace.NewBell(),
		converging: pace.Trouble{Task: "set up routes and the guard"}, beating: pace.Trouble{Task: "reach the controller"},
		releasing: pace.Trouble{Task: "release leases"}, reconciling: pace.Trouble{Task: "compare leases with the controller"},
		reporting: pace.Trouble{Task: "report violations"}, restricting: pace.Trouble{Task: "enforce the block list"},
		admitting: pace.Trouble{Task: "count a login"},
		holders:   map[uint32]*holder{}, bound: map[netip.Addr]*holder{}, restless: map[*holder]bool{},
		ending: map[string]*ending{}, statics: map[string]*static{},
	}
	if err := os.MkdirAll(cfg.StateDir, 0o700); err != nil {
		return nil, err
	}
	var err error
	if a.policy, err = accounts.NewPolicy(cmp.Or(cfg.MinUID, accounts.MinUID()), cfg.ExemptUsers, cfg.ExemptGroups, filepath.Join(cfg.StateDir, "exempt.json")); err != nil {
		return nil, err
	}
	if a.dhcp, err = dhcp.Open(filepath.Join(cfg.StateDir, "dhcp.json")); err != nil {
		return nil, err
	}
	if a.blocks, err = blocklist.Load(cfg.StateDir); err != nil {
		return nil, err
	}
	if a.visits, err = openVisits(filepath.Join(cfg.StateDir, "sessions")); err != nil {
		return nil, err
	}
	metering := cfg.metering()
	metering.Changed = a.retrace
	if a.meter, err = usermeter.Open(metering, a.policy, &a.clock); err != nil {
		return nil, err
	}
	return a, a.restore()
}

func (cfg Config) metering() usermeter.Config {
	metering := usermeter.Config{Host: cfg.Host, Dir: meterDir(cfg.StateDir), Interval: cfg.Interval, Bypass: cfg.Bypass, Classes: cfg.Classes}
	if cfg.Binding == Shared {
		metering.Mask = cfg.MarkMask
	}
	return metering
}

func meterDir(stateDir string) string { return filepath.Join(stateDir, "meter") }

func (a *Agent) shared() bool { return a.cfg.Binding == Shared }

// Run works until ctx ends, and leaves routes and the guard in force.
func (a *Agent) Run(ctx context.Context) (err error) {
	a.life = ctx
	defer a.meter.Close()
	if a.shared() { // in case the host has had leases
		if err := errors.Join(antispoof.Reset(), routing.Reset()); err != nil {
			return err
		}
	}
	if a.router, err = routing.Open(a.cfg.Bypass); err != nil {
		return err
	}
	defer a.router.Close()
	a.guard = antispoof.Open(a.cfg.Mode)
	defer a.guard.Close()
	a.barrier = blocklist.OnHost(a.cfg.Bypass, a.cfg.MarkMask)
	defer a.barrier.Close()
	users, err := rootsock.ListenToAll(a.cfg.UserSocket)
	if err != nil {
		return err
	}
	defer users.Close()
	// Logins queue up in the socket while the kernel is set up.
	listener, err := rootsock.Listen(a.cfg.Socket)
	if err != nil {
		return err
	}
	defer a.tasks.Wait()
	defer listener.Close()
	defer users.Close()

	a.refreshExemptions(ctx)
	a.meter.Start(ctx)
	a.repair(ctx)
	a.tasks.Go(func() { a.meter.Run(ctx, a.controller) })
	a.tasks.Go(func() { a.serve(ctx, listener, a.answer) })
	a.tasks.Go(func() { a.serve(ctx, users, newDesk(a).answer) })
	a.tasks.Go(func() { a.repairBell.Loop(ctx, repairPeriod, func() { a.repair(ctx) }) })
	a.tasks.Go(func() { a.blocks.Follow(ctx, a.controller, a.repairBell) })
	a.tasks.Go(func() { a.visits.report(ctx, a.cfg.Host, a.controller) })
	a.tasks.Go(func() { a.watchAccounts(ctx) })
	if !a.shared() {
		a.tasks.Go(func() { a.tend(ctx) })
		a.tasks.Go(func() { a.watchViolations(ctx) })
	}
	a.tasks.Go(func() { a.dhcp.Run(ctx, a.isBound, a.lose) })
	a.tasks.Go(func() { mapsync.Beat(ctx, a.beatBell, &a.beating, a.heartbeat) })
	a.tasks.Go(func() { a.releaseBell.Loop(ctx, time.Second, func() { a.releasing.Note(ctx, a.release(ctx)) }) })
	a.tasks.Go(func() { a.keepReconciled(ctx) })
	mapsync.Follow(ctx, a.controller, mapsync.Query{Host: a.cfg.Host}, a.follow)
	return nil
}

// Ready returns nil if the kernel is set up and the controller agrees with the agent.
func (a *Agent) Ready(context.Context) error {
	if err := cmp.Or(a.converging.Err(), a.meter.Ready(), a.restricting.Err(), a.beating.Err(), a.reconciling.Err()); err != nil || a.reconciled.Load() {
		return err
	}
	return errors.New("waiting for the controller")
}

// Stats are figures for monitoring.
type Stats struct {
	// Leases are bound in the kernel, and Waiting users have none yet.
	Leases, Waiting int
	// Backlog is the readings that wait for the controller.
	Backlog int
	// The rest count from the agent's start. Failed logins got no lease in time.
	Logins, Failed, Repairs, Violations int64
}

// Stats may be called at any time.
func (a *Agent) Stats() Stats {
	a.mu.Lock()
	defer a.mu.Unlock()
	stats := Stats{Leases: len(a.bound), Backlog: a.meter.Backlog(), Logins: a.logins.Load(), Failed: a.failed.Load(), Repairs: a.repairs.Load(), Violations: a.denied.Load()}
	for h := range a.restless {
		if h.wanting && len(h.Leases) == 0 {
			stats.Waiting++
		}
	}
	return stats
}

// Reset removes all that an agent put in the kernel. What its counters hold is
// first spooled in stateDir, for the next run to deliver.
func Reset(host, stateDir string) error {
	return errors.Join(antispoof.Reset(), routing.Reset(), blocklist.Reset(), usermeter.Reset(host, meterDir(stateDir)))
}
