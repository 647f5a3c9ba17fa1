// Package usermeter is an agent's meter. It counts by user what has no address
// of its own: the connections by which users log in and, on a host whose users
// share its address, all of theirs.
package usermeter

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/multiip/multiip/internal/accounts"
	"github.com/multiip/multiip/internal/conns"
	"github.com/multiip/multiip/internal/hostnet"
	"github.com/multiip/multiip/internal/label"
	"github.com/multiip/multiip/internal/nft"
	"github.com/multiip/multiip/internal/pace"
	"github.com/multiip/multiip/internal/sockets"
	"github.com/multiip/multiip/internal/span"
	"github.com/multiip/multiip/internal/spool"
	"github.com/multiip/multiip/internal/statefile"
	"github.com/multiip/multiip/mapsync"
	"github.com/multiip/multiip/meter"
	"github.com/multiip/multiip/meter/flowlog"
	"github.com/multiip/multiip/meter/internal/counter"
	"github.com/multiip/multiip/natgw/portblock"
)

const (
	checkPeriod = 250 * time.Millisecond
	// Where users have leases less is at stake, and the meter looks less often.
	leasedCheckPeriod, leasedSitePeriod = time.Second, 20 * time.Second
	// spentCounters is how many counters of past logins make a generation worth replacing.
	spentCounters = 4096
)

// Config is a meter's settings.
type Config struct {
	Host, Dir string
	Interval  time.Duration
	Bypass    []netip.Prefix
	// Mask has the bits of conntrack's mark that say whose a connection is. It is 0 where users have leases.
	Mask    uint32
	Classes meter.RuleSet
	// Changed is called when [Meter.Traces] has more for a user, or with no name for any. It must not wait.
	Changed func(user string)
}

func (cfg Config) layout() counter.Layout {
	if cfg.Mask == 0 {
		return counter.Layout{RuleSet: meter.RuleSet{}.Version(), Classes: []string{loginClass}}
	}
	return counter.Layout{RuleSet: cfg.Classes.Version(), Classes: append(cfg.Classes.Names(), loginClass), Keys: fmt.Sprintf("%#x", cfg.Mask)}
}

// Controller is what the meter needs of the controller.
type Controller interface {
	Coverage(ctx context.Context, host string) (meter.Coverage, error)
	SendUserReading(ctx context.Context, host string, reading meter.Reading) error
	SendConnections(ctx context.Context, host string, batch flowlog.Batch) error
	SendSharedAddresses(ctx context.Context, host string, layout portblock.Layout) error
}

// Meter is safe for concurrent use.
type Meter struct {
	cfg      Config
	name     string
	policy   *accounts.Policy
	clock    *mapsync.Clock
	layouts  *spool.Spool[portblock.Layout]
	reporter *flowlog.Reporter
	// strangers belongs to the reporter's goroutine.
	strangers map[uint32]meeting

	converging, reading, learning pace.Trouble

	// kernel is held for work on the kernel and the disk. It is taken before mu.
	kernel   sync.Mutex
	counters *counter.Meter
	sockets  *sockets.Table
	watch    *hostnet.Watch // with a shared address
	accounts accounts.Snapshot
	round    []*login
	passwd   time.Time
	// dirty says that the table is behind. Orphaned says that connections may have marks of which there is no roll.
	dirty, orphaned bool

	// The rest is changed under both locks, and read under either.
	mu            sync.Mutex
	logins        map[counter.Key]*login
	roll          roll
	byUID, byMark map[uint32]*holding
	site          site
}

// Open goes on from the state in its folder. It changes nothing in the kernel.
func Open(cfg Config, policy *accounts.Policy, clock *mapsync.Clock) (*Meter, error) {
	m := &Meter{
		cfg: cfg, name: label.AgentMeter + cfg.Host, policy: policy, clock: clock, strangers: map[uint32]meeting{}, logins: map[counter.Key]*login{},
		converging: pace.Trouble{Task: "set up the users' counters"}, reading: pace.Trouble{Task: "read the users' counters"},
		learning: pace.Trouble{Task: "ask where other meters count"},
	}
	var errs [8]error
	m.counters, errs[0] = counter.Open(counter.Config{
		Name: m.name, Dir: cfg.Dir, Table: tableName, Clock: clock, Layout: cfg.layout(), Identify: m.identify,
		Crowded: func(counters int, _ time.Duration) bool {
			return counters > 2*len(m.logins)+len(m.byMark)+spentCounters
		},
	})
	m.layouts, errs[1] = spool.Open(filepath.Join(cfg.Dir, "layouts"), "shared addresses", statefile.Format[portblock.Layout]{Version: 1})
	m.reporter, errs[2] = flowlog.NewReporter(m.name, filepath.Join(cfg.Dir, "connections"), clock, m)
	m.site, _, errs[3] = siteFormat.Resume(m.sitePath())
	var r roll
	r, _, errs[4] = rollFormat.Resume(m.rollPath())
	m.setRoll(r)
	errs[5] = m.loadLogins()
	m.sockets, errs[6] = sockets.Open()
	if m.shared() {
		m.watch, errs[7] = hostnet.NewWatch()
	}
	return m, cmp.Or(errs[:]...)
}

func (m *Meter) shared() bool { return m.cfg.Mask != 0 }

func (m *Meter) identify(class string, key counter.Key) meter.Sample {
	sample := meter.Sample{Address: netip.IPv4Unspecified()}
	if class == loginClass {
		if sample.Class = meter.SessionClass; m.logins[key] != nil {
			sample.User = m.logins[key].User
		}
	} else if h := m.byMark[binary.NativeEndian.Uint32([]byte(key))]; h != nil {
		sample.User = h.Name
	}
	return sample
}

// Start sets the kernel up. If it fails, [Meter.Run] goes on trying.
func (m *Meter) Start(ctx context.Context) {
	m.kernel.Lock()
	defer m.kernel.Unlock()
	if m.shared() {
		_ = m.reporter.Listen()
		conn := nft.Open(tableName)
		defer conn.Close()
		exists, _ := conn.Exists() // converging tells of a failure
		m.orphaned = exists && m.roll.Mask == 0
	}
	m.dirty = true
	m.converging.Note(ctx, m.maintain())
}

// Run works until ctx ends, and leaves the counters counting.
func (m *Meter) Run(ctx context.Context, controller Controller) {
	var tasks sync.WaitGroup
	defer tasks.Wait()
	m.deliver(ctx, &tasks, controller)
	checking, asking := leasedCheckPeriod, leasedSitePeriod
	if m.shared() {
		checking, asking = checkPeriod, sitePeriod
		tasks.Go(func() { m.reporter.Run(ctx) })
	}
	tasks.Go(func() {
		for pause := time.Duration(0); pace.Sleep(ctx, pause); {
			pause = asking
			if m.learning.Note(ctx, m.learnSite(ctx, controller)); m.learning.Err() != nil {
				pause = time.Second
			}
		}
	})
	tasks.Go(func() {
		pace.Every(ctx, checking, func() {
			began := time.Now()
			m.kernel.Lock()
			m.dirty = m.shared() && m.watch.Poll(nil) || m.dirty
			m.converging.Note(ctx, m.maintain())
			m.kernel.Unlock()
			pace.Sleep(ctx, time.Until(pace.Rested(began, 1))) // a kernel that keeps changing gets at most half of the time
		})
	})
	for more := true; more; {
		// On the interval's multiples, so that readings end where the ledger's buckets do.
		now, _ := m.clock.Now()
		more = pace.Sleep(ctx, now.Truncate(m.cfg.Interval).Add(m.cfg.Interval).Sub(now))
		m.kernel.Lock()
		if !more || m.counters.Due() {
			m.reading.Note(ctx, errors.Join(m.endLogins(), m.read()))
		}
		m.kernel.Unlock()
	}
}

func (m *Meter) deliver(ctx context.Context, tasks *sync.WaitGroup, controller Controller) {
	host := m.cfg.Host
	tasks.Go(func() {
		m.counters.Deliver(ctx, func(ctx context.Context, r meter.Reading) error { return controller.SendUserReading(ctx, host, r) })
	})
	tasks.Go(func() {
		m.reporter.Deliver(ctx, func(ctx context.Context, b flowlog.Batch) error { return controller.SendConnections(ctx, host, b) })
	})
	tasks.Go(func() {
		m.layouts.Deliver(ctx, func(ctx context.Context, l portblock.Layout) error {
			return controller.SendSharedAddresses(ctx, host, l)
		})
	})
}

// Close leaves the counters counting.
func (m *Meter) Close() {
	m.counters.Close()
	m.sockets.Close()
	if m.shared() {
		m.watch.Close()
	}
}

// maintain converges whatever may be out of date.
func (m *Meter) maintain() error {
	policy := m.policy.Snapshot()
	if m.dirty || m.counters.Stale() || policy.Version != m.accounts.Version || policy.SubUIDs != m.accounts.SubUIDs {
		if m.accounts = policy; m.roll.Mask != m.cfg.Mask {
			if err := m.retire(m.roll.Holdings...); err != nil {
				return err
			}
		}
		if err := cmp.Or(m.converge(), m.announce()); err != nil {
			m.dirty = true
			return err
		}
	}
	if m.orphaned {
		if err := conns.Forget(func(c conns.Conn) bool { return c.Mark&m.cfg.Mask != 0 }); err != nil {
			return err
		}
		m.orphaned = false
	}
	if info, err := os.Stat(accounts.LocalPath); err == nil && m.shared() && !info.ModTime().Equal(m.passwd) {
		m.passwd = info.ModTime()
		defer m.cfg.Changed("")
		return m.enrolLocal()
	}
	return nil
}

func (m *Meter) converge() error {
	repaired, err := m.counters.Converge(m.describe)
	if m.dirty = err != nil; repaired {
		m.reporter.Disturb()
		slog.Warn("repaired the users' counters, which something else had changed")
	}
	return err
}

func (m *Meter) read() error {
	err := m.counters.Read(m.describe)
	if err == nil {
		m.forgetLogins()
	}
	return err
}

// Admit has a user's traffic counted, with the connections that a process has accepted, unless its pid is 0.
func (m *Meter) Admit(ctx context.Context, user accounts.User, pid int) (err error) {
	m.mu.Lock()
	h := m.byUID[user.UID]
	m.mu.Unlock()
	succeeds := h != nil && h.Name != user.Name && accounts.Gone(ctx, h.User)

	defer m.cfg.Changed(user.Name)
	m.kernel.Lock()
	defer m.kernel.Unlock()
	if h != nil && m.byUID[user.UID] == h && (succeeds || h.retired) {
		err = m.retire(h)
	}
	if m.shared() && err == nil {
		err = cmp.Or(m.maintain(), m.enrol(user))
	}
	if pid != 0 {
		err = errors.Join(err, m.claim(user.Name, pid))
	}
	return err
}

// Traces is how the kernel knows a user's packets.
type Traces struct {
	UIDs   []span.UIDs
	Marks  []uint32
	Logins []sockets.Conn
}

// Traces returns those of the users that are wanted. It does not wait for the kernel or the disk.
func (m *Meter) Traces(wanted func(user string) bool) map[string]Traces {
	policy, all := m.policy.Snapshot(), map[string]Traces{}
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, h := range m.roll.Holdings {
		if _, managed := span.Find(policy.Managed, h.UID); managed && wanted(h.Name) && m.roll.Mask == m.cfg.Mask {
			t := all[h.Name]
			t.UIDs, t.Marks = append(append(t.UIDs, span.One(h.UID)), policy.SubUIDs.Of(h.User)...), append(t.Marks, h.Mark)
			all[h.Name] = t
		}
	}
	for _, l := range m.logins {
		if t := all[l.User]; wanted(l.User) {
			t.Logins = append(t.Logins, l.Conn)
			all[l.User] = t
		}
	}
	return all
}

// Ready returns nil if the kernel counts, and readings can be stored.
func (m *Meter) Ready() error { return cmp.Or(m.converging.Err(), m.reading.Err()) }

// Backlog returns how many readings wait for the ledger.
func (m *Meter) Backlog() int { return m.counters.Backlog() }

// Reset removes the counters from the kernel. What they hold is first spooled in dir, for the next run to deliver.
func Reset(host, dir string) error {
	if _, err := os.Stat(dir); err == nil {
		m, err := Open(Config{Host: host, Dir: dir}, nil, &mapsync.Clock{})
		if err != nil {
			return err
		}
		defer m.Close()
		if err := m.counters.Read(nil); err != nil {
			return err
		}
	}
	return nft.Remove(tableName)
}
