package ledger

import (
	"cmp"
	"net/netip"
	"time"

	"github.com/multiip/multiip/internal/journal"
	"github.com/multiip/multiip/internal/sqldb"
	"github.com/multiip/multiip/ipam"
	"github.com/multiip/multiip/meter"
)

// Posted is billed usage as it enters the ledger, for the journal.
type Posted struct {
	// User and Lease are empty for unattributed usage.
	User    string     `json:"user,omitempty"`
	Lease   string     `json:"lease,omitempty"`
	Address netip.Addr `json:"address"`
	Class   string     `json:"class"`
	From    time.Time  `json:"from"`
	To      time.Time  `json:"to"`
	meter.Counts
}

// posting enters one meter's samples, within a transaction.
type posting struct {
	tx             *sqldb.Tx
	meter, ruleSet string
	now            time.Time
	bill           *billing
	writer         *writer

	// posted is kept only while the journal has readers.
	posted                 []Posted
	journal                bool
	unattributed, unbilled int
	// lost covers the flows for which a log had a hole.
	lost window
}

func (l *Ledger) newPosting(tx *sqldb.Tx, meter, ruleSet string, pools []ipam.Pool) (p *posting, err error) {
	p = &posting{tx: tx, meter: meter, ruleSet: ruleSet, now: l.leases.Now()}
	if p.journal, err = journal.Wanted(tx); err != nil {
		return nil, err
	}
	if p.bill, err = openBilling(tx, meter, pools); err != nil {
		return nil, err
	}
	p.writer, err = l.newWriter(tx)
	return p, err
}

func (l *Ledger) post(tx *sqldb.Tx, name, ruleSet string, a *attribution) (*posting, error) {
	p, err := l.newPosting(tx, name, ruleSet, a.pools)
	if err != nil {
		return nil, err
	}
	waiting := map[string][]meter.Sample{}
	for _, sample := range a.samples {
		v := a.of(sample)
		if v.awaited != "" {
			waiting[v.awaited] = append(waiting[v.awaited], sample)
		}
		if err := p.add(sample, v); err != nil {
			return nil, err
		}
	}
	for log, samples := range waiting {
		if err := p.await(log, samples); err != nil {
			return nil, err
		}
	}
	return p, p.close()
}

func (p *posting) add(sample meter.Sample, v verdict) error {
	v.Meter, v.RuleSet = p.meter, p.ruleSet
	switch {
	case sample.Flow == nil || v.Pool != "":
		v.Unbilled = !p.bill.covers(v.Pool, v.Host, v.flowed)
	case v.Host != "": // its agent has counted the same packets
		v.Unbilled = true
	default: // it may be anyone's, or the shared address's own
		v.Unbilled = !p.bill.elsewhere
	}
	if v.Reason == RecordsLost {
		p.lost = cmp.Or(p.lost, v.flowed).with(v.flowed)
	}
	if v.User == "" {
		p.unattributed++
	}
	if v.Unbilled {
		p.unbilled++
	} else if p.journal && v.awaited == "" {
		p.posted = append(p.posted, Posted{v.User, v.lease, v.address, v.Class, v.held.from, v.held.to, sample.Counts})
	}
	return p.writer.add(v.Series, v.held, sample.Counts)
}

func (p *posting) close() error {
	if !p.lost.to.IsZero() {
		if err := addGap(p.tx, Gap{p.meter, p.lost.from, p.lost.to, "records of connections were lost"}); err != nil {
			return err
		}
	}
	if err := cmp.Or(p.writer.flush(), p.bill.close(p.tx)); err != nil || len(p.posted) == 0 {
		return err
	}
	return journal.Append(p.tx, "usage", p.posted)
}
