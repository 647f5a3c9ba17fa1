// Package counter turns sets of counters in the kernel into readings that reach the ledger exactly once.
package counter

import (
	"context"
	"crypto/rand"
	"log/slog"
	"path/filepath"
	"slices"
	"time"

	"github.com/multiip/multiip/internal/boot"
	"github.com/multiip/multiip/internal/nft"
	"github.com/multiip/multiip/internal/spool"
	"github.com/multiip/multiip/internal/statefile"
	"github.com/multiip/multiip/mapsync"
	"github.com/multiip/multiip/meter"
)

const (
	// quietPeriod is the longest time without a reading, so that the ledger can
	// tell an idle meter from a silent one. Every month begins on a multiple of it.
	quietPeriod = 15 * time.Minute
	// With a backlog this long, readings are due only every slowInterval, which
	// bounds the spool's growth while the controller is away.
	longBacklog  = 360
	slowInterval = time.Minute
	// drainTime lets packets that are in the old rules reach their counters.
	drainTime = 20 * time.Millisecond
)

// Why traffic may have been missed.
const (
	gapCounters = "the kernel lost its counters"
	gapState    = "the meter lost its state"
)

// checkpoint is all that the meter keeps across a restart. One write of it both
// moves the reported counters on and stores the readings of the difference, so
// no crash can lose or repeat a byte.
type checkpoint struct {
	// Since is when the last reading began to look at the counters.
	Since       time.Time      `json:"since"`
	Clock       mapsync.Anchor `json:"clock"`
	Generations []*Generation  `json:"generations"`
	// Gap is for the next reading to report.
	Gap string `json:"gap,omitempty"`
	// Unspooled readings may not have reached the spool.
	Unspooled []taken `json:"unspooled,omitempty"`
}

// taken is a reading, and the uptime at which it ended.
type taken struct {
	Reading meter.Reading `json:"reading"`
	Boot    string        `json:"boot"`
	Uptime  time.Duration `json:"uptime_ns"`
}

var (
	checkpointFormat = statefile.Format[checkpoint]{Version: 1}
	readingFormat    = statefile.Format[taken]{Version: 1}
)

// Config says what a meter is.
type Config struct {
	Name, Dir, Table string
	Clock            *mapsync.Clock
	Layout           Layout
	// Identify returns the address or user of a counter, and any other name for its class.
	Identify func(class string, key Key) meter.Sample
	// Crowded says whether to replace a generation, by its largest set.
	Crowded func(counters int, age time.Duration) bool
}

// Describe returns a meter's table. Its rules count into the last generation,
// and the sets of earlier ones stay until they have been read.
type Describe func([]*Generation) nft.Table

// Meter owns a table of counters. [Meter.Deliver] and [Meter.Backlog] may run
// beside the other methods, which are not safe for concurrent use.
type Meter struct {
	cfg   Config
	path  string
	conn  *nft.Conn
	spool *spool.Spool[taken]

	stream        string
	seq           int64
	state         checkpoint
	rotated, read time.Time
}

// Open goes on from the state in its folder, and sets the clock as it was.
func Open(cfg Config) (*Meter, error) {
	m := &Meter{cfg: cfg, path: filepath.Join(cfg.Dir, "counters.json.gz"), conn: nft.Open(cfg.Table), stream: rand.Text()}
	var err error
	if m.spool, err = spool.Open(filepath.Join(cfg.Dir, "readings"), "readings", readingFormat); err != nil {
		return nil, err
	}
	var damaged bool
	if m.state, damaged, err = checkpointFormat.Resume(m.path); err != nil {
		return nil, err
	}
	if len(m.state.Generations) > 0 {
		cfg.Clock.Restore(m.state.Clock)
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

// Stale reports whether the kernel's table may need a [Meter.Converge].
func (m *Meter) Stale() bool { return m.conn.Stale() }

// Converge makes the kernel count as described, and reports whether it had to repair anything.
func (m *Meter) Converge(describe Describe) (repaired bool, err error) {
	first := len(m.state.Generations) == 0 || m.state.Generations[0].Fresh
	if len(m.state.Generations) == 0 || !m.current().equal(m.cfg.Layout) {
		m.addGeneration()
	}
	outcome, err := m.conn.Converge(describe(m.state.Generations))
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

// Apply edits sets of the table. After an error, call [Meter.Converge].
func (m *Meter) Apply(edits ...nft.Edit) error { return m.conn.Apply(edits...) }

func (m *Meter) current() *Generation { return m.state.Generations[len(m.state.Generations)-1] }

func (m *Meter) addGeneration() {
	if len(m.state.Generations) == 0 {
		m.state.Since, _ = m.cfg.Clock.Now()
	}
	m.state.Generations, m.rotated = append(m.state.Generations, newGeneration(m.cfg.Layout)), time.Now()
	m.remember()
}

// remember saves the state if the disk has room. Counting must go on if it has not.
func (m *Meter) remember() {
	m.state.Clock = m.cfg.Clock.Anchor()
	if err := checkpointFormat.Save(m.path, m.state); err != nil {
		slog.Warn("cannot save the meter's state", "error", err)
	}
}

// Due reports whether a routine reading should be taken.
func (m *Meter) Due() bool { return m.Backlog() < longBacklog || time.Since(m.read) >= slowInterval }

// Read takes a reading and spools it. Describe is called if the table must change;
// if it is nil, the table is left as it is.
// After an error nothing is lost: the next reading covers the time of this one.
func (m *Meter) Read(describe Describe) error {
	m.read = time.Now()
	if err := m.spoolReadings(); err != nil || len(m.state.Generations) == 0 {
		return err
	}
	if len(m.state.Generations) > 1 {
		time.Sleep(drainTime)
	}
	began, _ := m.cfg.Clock.Now()
	looks := make([]look, len(m.state.Generations))
	for i, g := range m.state.Generations {
		var err error
		if looks[i], err = g.read(m.conn, m.cfg.Identify); err != nil {
			return err
		}
	}
	last := looks[len(looks)-1]
	worn := last.damaged || m.cfg.Crowded(last.elements, time.Since(m.rotated))
	if worn && describe != nil && len(looks) < maxGenerations {
		m.addGeneration()
		if _, err := m.Converge(describe); err != nil {
			return err
		}
		return m.Read(describe)
	}
	if err := m.commit(looks, began); err != nil {
		return err
	}
	if len(looks) > 1 && describe != nil { // remove the sets that have been read for the last time
		if _, err := m.Converge(describe); err != nil {
			return err
		}
	}
	return m.spoolReadings()
}

// maxGenerations ends the chase where something damages each new generation at once.
const maxGenerations = 4

func (m *Meter) commit(looks []look, began time.Time) error {
	_, ended := m.cfg.Clock.Now()
	current, last := *m.current(), looks[len(looks)-1]
	current.Reported = last.counted
	next := checkpoint{Since: began, Clock: m.cfg.Clock.Anchor(), Generations: []*Generation{&current}}
	if last.damaged { // no counter of it can be trusted again
		next.Generations[0], next.Gap = newGeneration(m.cfg.Layout), gapCounters
	}
	seq, gap := m.seq, m.state.Gap
	due := !began.Truncate(quietPeriod).Equal(m.state.Since.Truncate(quietPeriod))
	for i, l := range looks {
		if l.damaged && !m.state.Generations[i].Fresh {
			gap = gapCounters
		}
		if len(l.samples) == 0 && gap == "" && !due {
			continue
		}
		seq++
		next.Unspooled = append(next.Unspooled, taken{Boot: boot.ID(), Uptime: boot.Uptime(), Reading: meter.Reading{
			Meter: m.cfg.Name, Stream: m.stream, Seq: seq,
			From: slices.MinFunc([]time.Time{m.state.Since, began}, time.Time.Compare), To: ended,
			RuleSet: m.state.Generations[i].RuleSet, Samples: l.samples, Gap: gap,
		}})
		gap, due = "", false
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

// Deliver sends spooled readings until ctx ends.
func (m *Meter) Deliver(ctx context.Context, send func(context.Context, meter.Reading) error) {
	m.spool.Deliver(ctx, func(ctx context.Context, t taken) error {
		if t.Boot == boot.ID() {
			t.Reading.Age = boot.Uptime() - t.Uptime
		}
		return send(ctx, t.Reading)
	})
}

// Backlog returns how many readings wait for the ledger.
func (m *Meter) Backlog() int {
	readings, _ := m.spool.Backlog()
	return readings
}
