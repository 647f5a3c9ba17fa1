// Package meter counts traffic by address in the kernel, and turns the counters
// into readings that reach the ledger exactly once.
package meter

import (
	"context"
	"crypto/rand"
	"log/slog"
	"net/netip"
	"path/filepath"
	"slices"
	"time"

	"github.com/multiip/multiip/internal/boot"
	"github.com/multiip/multiip/internal/nft"
	"github.com/multiip/multiip/internal/spool"
	"github.com/multiip/multiip/internal/statefile"
	"github.com/multiip/multiip/mapsync"
)

const (
	// A generation is replaced when a set has this many counters, as happens
	// where IPv6 addresses come and go, but not more often than crowdedAge.
	crowdedSet = 1 << 17
	crowdedAge = time.Hour
	// drainTime lets packets that are in the old rules reach their counters.
	drainTime = 20 * time.Millisecond
)

// Why traffic may have been missed.
const (
	gapCounters = "the kernel lost its counters"
	gapState    = "the gateway lost its state"
)

// checkpoint is all that the meter keeps across a restart. One write of it both
// moves the reported counters on and stores the readings of the difference, so
// no crash can lose or repeat a byte.
type checkpoint struct {
	// Since is when the last reading began to look at the counters.
	Since       time.Time      `json:"since"`
	Clock       mapsync.Anchor `json:"clock"`
	Generations []*generation  `json:"generations"`
	// Gap is for the next reading to report.
	Gap string `json:"gap,omitempty"`
	// Unspooled readings may not have reached the spool.
	Unspooled []taken `json:"unspooled,omitempty"`
}

// taken is a reading, and the uptime at which it ended.
type taken struct {
	Reading Reading       `json:"reading"`
	Boot    string        `json:"boot"`
	Uptime  time.Duration `json:"uptime_ns"`
}

var (
	checkpointFormat = statefile.Format[checkpoint]{Version: 1}
	readingFormat    = statefile.Format[taken]{Version: 1}
)

// Meter owns the kernel's counters. [Meter.Deliver] and [Meter.Backlog] may run
// beside the other methods, which are not safe for concurrent use.
type Meter struct {
	name, path string
	rules      RuleSet
	clock      *mapsync.Clock
	conn       *nft.Conn
	spool      *spool.Spool[taken]

	stream  string
	seq     int64
	state   checkpoint
	rotated time.Time
}

// Open goes on from the state in dir, and sets the clock as it was.
func Open(name, dir string, rules RuleSet, clock *mapsync.Clock) (*Meter, error) {
	m := &Meter{name: name, path: filepath.Join(dir, "counters.json.gz"), rules: rules, clock: clock, conn: nft.Open(tableName), stream: rand.Text()}
	var err error
	if m.spool, err = spool.Open(filepath.Join(dir, "readings"), "readings", readingFormat); err != nil {
		return nil, err
	}
	var damaged bool
	if m.state, damaged, err = checkpointFormat.Resume(m.path); err != nil {
		return nil, err
	}
	if len(m.state.Generations) > 0 {
		clock.Restore(m.state.Clock)
		return m, nil
	}
	// Counters without a checkpoint may have been reported, so they are given up.
	orphaned, err := m.conn.Exists()
	if orphaned || damaged {
		slog.Warn("cannot tell what the kernel's counters have reported; starting new ones")
		m.state.Gap = gapState
	}
	return m, err
}

// Close leaves the counters counting.
func (m *Meter) Close() { m.conn.Close() }

// Reset removes the counters from the kernel.
func Reset() error { return nft.Remove(tableName) }

// Stale reports whether the kernel's table may need a [Meter.Converge].
func (m *Meter) Stale() bool { return m.conn.Stale() }

// Converge makes the kernel count scope, and reports whether it had to repair anything.
func (m *Meter) Converge(scope Scope) (repaired bool, err error) {
	first := len(m.state.Generations) == 0 || m.state.Generations[0].Fresh
	if len(m.state.Generations) == 0 || m.current().RuleSet != m.rules.Version() {
		m.addGeneration()
	}
	outcome, err := m.conn.Converge(describe(scope, m.rules, m.state.Generations))
	if err != nil {
		return false, err
	}
	if repaired = outcome.Damaged && !first; repaired {
		m.state.Gap = gapCounters
	}
	if repaired || m.current().Fresh {
		for _, g := range m.state.Generations {
			g.Fresh = false
		}
		m.remember()
	}
	return repaired, nil
}

// Hold is the fast way to change [Scope.Held]. After an error, call [Meter.Converge].
func (m *Meter) Hold(remove, add []netip.Addr) error {
	return m.conn.Apply(nft.Edit{Set: heldSet, Remove: heldElements(remove), Add: heldElements(add)})
}

func (m *Meter) current() *generation { return m.state.Generations[len(m.state.Generations)-1] }

func (m *Meter) addGeneration() {
	if len(m.state.Generations) == 0 {
		m.state.Since, _ = m.clock.Now()
	}
	m.state.Generations, m.rotated = append(m.state.Generations, newGeneration(m.rules)), time.Now()
	m.remember()
}

// remember saves the state if the disk has room. Counting must go on if it has not.
func (m *Meter) remember() {
	m.state.Clock = m.clock.Anchor()
	if err := checkpointFormat.Save(m.path, m.state); err != nil {
		slog.Warn("cannot save the meter's state", "error", err)
	}
}

// Read takes a reading and spools it. Scope is called if the table must change;
// if it is nil, the table is left as it is.
// After an error nothing is lost: the next reading covers the time of this one.
func (m *Meter) Read(scope func() Scope) error {
	if err := m.spoolReadings(); err != nil || len(m.state.Generations) == 0 {
		return err
	}
	if len(m.state.Generations) > 1 {
		time.Sleep(drainTime)
	}
	began, _ := m.clock.Now()
	looks := make([]look, len(m.state.Generations))
	for i, g := range m.state.Generations {
		var err error
		if looks[i], err = g.read(m.conn); err != nil {
			return err
		}
	}
	last := looks[len(looks)-1]
	worn := last.damaged || last.elements > crowdedSet && time.Since(m.rotated) > crowdedAge
	if worn && scope != nil && len(looks) < maxGenerations {
		m.addGeneration()
		if _, err := m.Converge(scope()); err != nil {
			return err
		}
		return m.Read(scope)
	}
	if err := m.commit(looks, began); err != nil {
		return err
	}
	if len(looks) > 1 && scope != nil { // remove the sets that have been read for the last time
		if _, err := m.Converge(scope()); err != nil {
			return err
		}
	}
	return m.spoolReadings()
}

// maxGenerations ends the chase where something damages each new generation at once.
const maxGenerations = 4

func (m *Meter) commit(looks []look, began time.Time) error {
	_, ended := m.clock.Now()
	current, last := *m.current(), looks[len(looks)-1]
	current.Reported = last.counted
	next := checkpoint{Since: began, Clock: m.clock.Anchor(), Generations: []*generation{&current}}
	if last.damaged { // no counter of it can be trusted again
		next.Generations[0], next.Gap = newGeneration(m.rules), gapCounters
	}
	seq, gap := m.seq, m.state.Gap
	for i, l := range looks {
		if l.damaged && !m.state.Generations[i].Fresh {
			gap = gapCounters
		}
		if len(l.samples) == 0 && gap == "" {
			continue
		}
		seq++
		next.Unspooled = append(next.Unspooled, taken{Boot: boot.ID(), Uptime: boot.Uptime(), Reading: Reading{
			Meter: m.name, Stream: m.stream, Seq: seq,
			From: slices.MinFunc([]time.Time{m.state.Since, began}, time.Time.Compare), To: ended,
			RuleSet: m.state.Generations[i].RuleSet, Samples: l.samples, Gap: gap,
		}})
		gap = ""
	}
	if err := checkpointFormat.Save(m.path, next); err != nil {
		return err
	}
	m.state, m.seq = next, seq
	return nil
}

func (m *Meter) spoolReadings() error {
	for ; len(m.state.Unspooled) > 0; m.state.Unspooled = m.state.Unspooled[1:] {
		if err := m.spool.Put(m.state.Unspooled[0]); err != nil {
			return err
		}
	}
	m.state.Unspooled = nil
	return nil
}

// Ledger is where readings go.
type Ledger interface {
	SendReading(ctx context.Context, reading Reading) error
}

// Deliver sends spooled readings until ctx ends.
func (m *Meter) Deliver(ctx context.Context, ledger Ledger) {
	m.spool.Deliver(ctx, func(ctx context.Context, t taken) error {
		if t.Boot == boot.ID() {
			t.Reading.Age = boot.Uptime() - t.Uptime
		}
		return ledger.SendReading(ctx, t.Reading)
	})
}

// Backlog returns how many readings wait for the ledger.
func (m *Meter) Backlog() int {
	readings, _ := m.spool.Backlog()
	return readings
}
