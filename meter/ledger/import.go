package ledger

import (
	"context"
	"encoding/base64"
	"encoding/binary"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/multiip/multiip/internal/fault"
	"github.com/multiip/multiip/internal/label"
	"github.com/multiip/multiip/internal/sqldb"
	"github.com/multiip/multiip/meter"
)

// Import is a part of a file of flows.
type Import struct {
	// Meter starts with "file:".
	Meter   string `json:"meter"`
	RuleSet string `json:"rule_set"`
	// Samples each have a Flow with an ID.
	Samples []meter.Sample `json:"samples"`
	// Gaps are times of which the file lacks records.
	Gaps []Gap `json:"gaps,omitempty"`
}

// Imported counts the samples of an [Import].
type Imported struct {
	Added int `json:"added"`
	// Known were there already.
	Known int `json:"known"`
	// Unattributed and Unbilled are among the added.
	Unattributed int `json:"unattributed"`
	Unbilled     int `json:"unbilled"`
}

func checkFlows(name, ruleSet string, samples []meter.Sample) error {
	if !strings.HasPrefix(name, label.FileMeter) || slices.ContainsFunc(samples, func(s meter.Sample) bool { return s.Flow == nil }) {
		return fault.Invalid.Errorf("imported samples each have a flow, and their meter's name starts with %q", label.FileMeter)
	}
	epoch := time.Unix(0, 0)
	return meter.Reading{Meter: name, Stream: "import", Seq: 1, From: epoch, To: epoch, RuleSet: ruleSet, Samples: samples}.Validate()
}

// Import adds those samples that its meter does not have.
func (l *Ledger) Import(ctx context.Context, part Import) (result Imported, err error) {
	if err := checkFlows(part.Meter, part.RuleSet, part.Samples); err != nil {
		return result, err
	}
	a, err := l.attribute(ctx, part.Samples, window{}, window{})
	if err != nil {
		return result, err
	}
	err = l.db.Write(ctx, func(tx *sqldb.Tx) error {
		for _, gap := range part.Gaps {
			if err := addGap(tx, Gap{part.Meter, gap.From, gap.To, "an imported file lacks records"}); err != nil {
				return err
			}
		}
		if len(part.Samples) == 0 {
			return nil
		}
		if a.samples, err = admit(tx, part.Meter, part.Samples); err != nil {
			return err
		}
		p, err := l.post(tx, part.Meter, part.RuleSet, a)
		if err == nil {
			result = Imported{len(a.samples), len(part.Samples) - len(a.samples), p.unattributed, p.unbilled}
		}
		return err
	})
	return result, err
}

// second is the ids of the records that began in one second.
type second struct {
	unix int64
	ids  string
}

// admit notes the samples' ids, and returns the samples whose ids are new.
func admit(tx *sqldb.Tx, name string, samples []meter.Sample) ([]meter.Sample, error) {
	raw, known := map[int64][]byte{}, map[uint64]bool{}
	for _, sample := range samples {
		raw[sample.Flow.From.Unix()] = nil
	}
	var row second
	err := tx.Each(sqldb.Row{&row.unix, &row.ids}, func() (err error) {
		raw[row.unix], err = base64.StdEncoding.DecodeString(row.ids)
		for id := range slices.Chunk(raw[row.unix], 8) {
			known[binary.BigEndian.Uint64(id)] = true
		}
		return err
	}, `SELECT second, ids FROM imported WHERE meter = $1 AND second IN `+string(appendList(nil, slices.Collect(maps.Keys(raw))...)), name)
	if err != nil {
		return nil, err
	}
	var fresh []meter.Sample
	changed := map[int64]bool{}
	for _, sample := range samples {
		if id, at := sample.Flow.ID, sample.Flow.From.Unix(); !known[id] {
			fresh, raw[at] = append(fresh, sample), binary.BigEndian.AppendUint64(raw[at], id)
			known[id], changed[at] = true, true
		}
	}
	var rows []second
	for at := range changed {
		rows = append(rows, second{at, base64.StdEncoding.EncodeToString(raw[at])})
	}
	return fresh, sqldb.Insert(tx, `INSERT INTO imported (meter, second, ids) VALUES ... ON CONFLICT (meter, second) DO UPDATE SET ids = excluded.ids`,
		func(s *second) sqldb.Row { return sqldb.Row{name, s.unix, s.ids} }, rows)
}

// ForgetImports forgets which records from before a time have been imported.
// Call it only for times whose leases are forgotten, so that no user is charged twice.
func (l *Ledger) ForgetImports(ctx context.Context, before time.Time) error {
	_, err := l.db.Exec(ctx, `DELETE FROM imported WHERE second < $1`, before.Unix())
	return err
}
