package collector

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/multiip/multiip/internal/flowwire"
	"github.com/multiip/multiip/internal/label"
	"github.com/multiip/multiip/internal/statefile"
	"github.com/multiip/multiip/mapsync"
	"github.com/multiip/multiip/meter"
)

// maxSpoolBytes is where flows are dropped while the controller stays away.
const maxSpoolBytes = 2 << 30

// checkpoint is all that a collector keeps across a restart. One write of it
// both moves totals and sequence numbers on and stores the readings up to there.
// So a crash counts nothing twice, and what it loses shows as a gap.
type checkpoint struct {
	Site      site                   `json:"site"`
	Clock     mapsync.Anchor         `json:"clock"`
	Sources   map[string]sourceState `json:"sources"`
	Unspooled []meter.Reading        `json:"unspooled,omitempty"`
}

type sourceState struct {
	Decoder flowwire.State `json:"decoder"`
	Totals  totals         `json:"totals"`
	// Waited is set where data waited for its template and is not in Decoder.
	Waited time.Time `json:"waited,omitzero"`
}

var (
	checkpointFormat = statefile.Format[checkpoint]{Version: 1}
	readingFormat    = statefile.Format[meter.Reading]{Version: 1}
)

func (c *Collector) checkpointPath() string { return filepath.Join(c.cfg.StateDir, "state.json.gz") }

func (c *Collector) resume() error {
	saved, damaged, err := checkpointFormat.Resume(c.checkpointPath())
	c.site, c.unspooled = saved.Site, saved.Unspooled
	c.survey.scope = newScope(c.site.Pools, c.site.Layouts)
	c.follower.Clock.Restore(saved.Clock)
	for _, s := range c.sources {
		state := saved.Sources[s.Name]
		s.decoder.Restore(state.Decoder)
		s.mediator.totals, s.dropping = state.Totals, state.Waited
		if s.mediator.totals.Flows.Limit = recentTotals; damaged {
			s.dropping = time.Now()
			s.mediator.totals.Horizon = s.dropping.Add(s.ClockOffset).UnixMilli()
		}
	}
	return err
}

// takeReadings stores what has piled up. After an error nothing is lost, while there is room to pile more.
func (c *Collector) takeReadings(last bool) error {
	if err := c.spoolReadings(); err != nil {
		return err
	}
	if _, size := c.spool.Backlog(); size > maxSpoolBytes && !last {
		return errors.New("the spool is full, since the controller has been away for long")
	}
	state, changed := c.cut(last)
	if !changed && !last {
		return nil
	}
	// Readings whose checkpoint could not be saved are still right, so they go out anyway.
	c.unspooled = state.Unspooled
	return errors.Join(checkpointFormat.Save(c.checkpointPath(), state), c.spoolReadings())
}

func (c *Collector) spoolReadings() error {
	for ; len(c.unspooled) > 0; c.unspooled = c.unspooled[1:] {
		if err := c.spool.Put(c.unspooled[0]); err != nil {
			return err
		}
	}
	c.unspooled = nil
	return nil
}

// cut takes the piles away, with the state that goes with them.
func (c *Collector) cut(last bool) (state checkpoint, changed bool) {
	_, now := c.follower.Clock.Now()
	c.mu.Lock()
	defer c.mu.Unlock()
	state = checkpoint{Site: c.site, Clock: c.follower.Clock.Anchor(), Sources: map[string]sourceState{}}
	for _, s := range c.sources {
		s.decoder.Settle(now.Add(s.ClockOffset))
		if r := s.reading(now); len(r.Samples) > 0 || r.Gap != "" {
			s.seq++
			r.Stream, r.Seq, r.RuleSet = c.stream, s.seq, c.cfg.Classes.Version()
			state.Unspooled = append(state.Unspooled, r)
		}
		changed, s.changed = changed || s.changed, false
	}
	if changed = changed || len(state.Unspooled) > 0; !changed && !last {
		return state, false
	}
	for _, s := range c.sources {
		saved := sourceState{Decoder: s.decoder.State(last), Totals: s.mediator.totals.clone()}
		if !last && s.decoder.Waiting() > 0 {
			saved.Waited = now
		}
		state.Sources[s.Name] = saved
	}
	return state, true
}

func (s *source) reading(now time.Time) meter.Reading {
	r := meter.Reading{Meter: label.ExporterMeter + s.Name, From: now, To: now, Samples: s.pile.samples}
	d := s.decoder
	var losses []string
	lose := func(since time.Time, what string) {
		losses, r.From = append(losses, what), slices.MinFunc([]time.Time{r.From, since}, time.Time.Compare)
	}
	if n := d.Lost - s.reported.Lost; n > 0 {
		lose(d.LostSince.Add(-s.ClockOffset), fmt.Sprintf("the exporter's sequence numbers skip %d", n))
	}
	if n := d.Unread - s.reported.Unread; n > 0 {
		lose(d.LostSince.Add(-s.ClockOffset), fmt.Sprintf("%d sets of records never got their template", n))
	}
	if !s.dropping.IsZero() {
		lose(s.dropping, "the collector could not keep some flows")
	}
	r.Gap = strings.Join(losses, "; ")
	s.pile, s.reported, s.dropping, d.LostSince = pile{}, d.Stats, time.Time{}, time.Time{}
	return r
}
