package ledger

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"slices"
	"time"

	"github.com/multiip/multiip/internal/sqldb"
	"github.com/multiip/multiip/meter"
	"github.com/multiip/multiip/meter/flowlog"
)

// awaitTime is how long a flow may wait for the log that says whose it is.
const awaitTime = 3 * 24 * time.Hour

// awaited is samples that are in the ledger as [NoRecord] until a log reaches them.
type awaited struct {
	id, log        string
	due, received  time.Time
	meter, ruleSet string
	unbilled       bool
	samples        string
}

const awaitedColumns = `id, log, due, received, meter, rule_set, unbilled, samples`

func awaitedFields(a *awaited) sqldb.Row {
	return sqldb.Row{&a.id, &a.log, sqldb.Time(&a.due), sqldb.Time(&a.received), &a.meter, &a.ruleSet, &a.unbilled, &a.samples}
}

func (p *posting) await(log string, samples []meter.Sample) error {
	row := awaited{id: rand.Text(), log: log, received: p.now, meter: p.meter, ruleSet: p.ruleSet, unbilled: !p.bill.elsewhere}
	raw, err := json.Marshal(samples)
	if err != nil {
		return err
	}
	last := slices.MaxFunc(samples, func(a, b meter.Sample) int { return a.Flow.To.Compare(b.Flow.To) })
	row.samples, row.due = string(raw), flowlog.Due(last.Flow.To)
	return sqldb.Insert(p.tx, `INSERT INTO awaited (`+awaitedColumns+`) VALUES ...`, awaitedFields, []awaited{row})
}

// Resolve gives to their users the flows that came before the log of their connections.
func (l *Ledger) Resolve(ctx context.Context) error {
	for {
		rows, err := sqldb.Select(ctx, l.db, awaitedFields, `SELECT `+awaitedColumns+` FROM awaited
			WHERE received < $1 OR due <= (SELECT MAX(through) FROM flow_runs WHERE meter = log) LIMIT 1`, l.leases.Now().Add(-awaitTime).UnixMicro())
		if err != nil || len(rows) == 0 {
			return err
		}
		if err := l.resolve(ctx, rows[0]); err != nil {
			return err
		}
	}
}

func (l *Ledger) resolve(ctx context.Context, row awaited) error {
	var samples []meter.Sample
	if err := json.Unmarshal([]byte(row.samples), &samples); err != nil {
		return err
	}
	a, err := l.attribute(ctx, samples, window{}, window{})
	if err != nil {
		return err
	}
	return l.db.Write(ctx, func(tx *sqldb.Tx) error {
		if mine, err := tx.Exec(`DELETE FROM awaited WHERE id = $1`, row.id); err != nil || mine == 0 {
			return err
		}
		p, err := l.newPosting(tx, row.meter, row.ruleSet, a.pools)
		if err != nil {
			return err
		}
		for _, sample := range samples {
			v := a.of(sample)
			if v.Reason == NoRecord {
				continue
			}
			was := Series{Class: v.Class, Meter: row.meter, RuleSet: row.ruleSet, Reason: NoRecord, Unbilled: row.unbilled, Estimated: v.Estimated}
			if err := errors.Join(p.writer.take(was, v.flowed, sample.Counts), p.add(sample, v)); err != nil {
				return err
			}
		}
		return p.close()
	})
}
