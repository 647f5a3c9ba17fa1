package ledger

import (
	"context"
	"net/netip"
	"slices"
	"strings"

	"github.com/multiip/multiip/internal/label"
	"github.com/multiip/multiip/internal/sqldb"
	"github.com/multiip/multiip/meter"
	"github.com/multiip/multiip/meter/flowlog"
	"github.com/multiip/multiip/natgw/portblock"
)

// lookBehind traces the samples of shared addresses by port blocks, or else by the logs of connections.
func (l *Ledger) lookBehind(ctx context.Context, a *attribution) error {
	shared := func(s meter.Sample) bool { return s.Flow != nil && s.Flow.Port != nil }
	if !slices.ContainsFunc(a.samples, shared) {
		return nil
	}
	layouts, err := portblock.NewHistory(l.db).All(ctx)
	if err != nil {
		return err
	}
	a.behind = map[*meter.Flow]behind{}
	return l.db.Read(ctx, func(tx *sqldb.Tx) (err error) {
		t := tracer{tx, layouts, map[string]*flowlog.Log{}}
		for _, sample := range a.samples {
			if shared(sample) && err == nil {
				a.behind[sample.Flow], err = t.trace(sample.Address, *sample.Flow)
			}
		}
		return err
	})
}

type tracer struct {
	tx      *sqldb.Tx
	layouts []portblock.Layout
	logs    map[string]*flowlog.Log
}

// trace asks the agent of the address first. Its machine may also be a gateway.
func (t tracer) trace(public netip.Addr, flow meter.Flow) (behind, error) {
	var agents, gateways []portblock.Layout
	for _, layout := range portblock.During(t.layouts, public, flow.From, flow.To) {
		if layout.OfAgent() {
			agents = append(agents, layout)
		} else {
			gateways = append(gateways, layout)
		}
	}
	b, err := t.traceBy(agents, public, flow)
	if err != nil || b != (behind{reason: NoRecord}) {
		return b, err
	}
	return t.traceBy(gateways, public, flow)
}

func (t tracer) traceBy(layouts []portblock.Layout, public netip.Addr, flow meter.Flow) (b behind, err error) {
	port := netip.AddrPortFrom(public, flow.Port.Number)
	if private, found := portblock.OwnerIn(layouts, port); found {
		return behind{private: private, used: window{flow.From, flow.To}}, nil
	}
	if len(layouts) == 0 {
		return behind{reason: NoRecord}, nil
	}
	name := layouts[0].Meter
	if slices.ContainsFunc(layouts, func(l portblock.Layout) bool { _, inBlock := l.Owner(port); return inBlock || l.Meter != name }) {
		return behind{reason: HolderChanged}, nil
	}
	if t.logs[name] == nil {
		if t.logs[name], err = flowlog.OpenLog(t.tx, name); err != nil {
			return b, err
		}
	}
	found, err := t.logs[name].Find(public, *flow.Port, flow.From, flow.To)
	switch {
	case found.Early:
		return behind{reason: NoRecord, awaited: name}, err
	case !found.Complete:
		return behind{reason: RecordsLost}, err
	case len(found.Flows) == 0:
		return behind{reason: NoRecord}, err
	}
	first := found.Flows[0]
	if slices.ContainsFunc(found.Flows, func(f flowlog.Flow) bool { return f.User != first.User || f.User == "" }) {
		return behind{reason: PortShared}, err
	}
	if host, byAgent := strings.CutPrefix(name, label.AgentMeter); byAgent {
		return behind{user: first.User, host: host}, err
	}
	return behind{private: first.Address, used: window{first.Start, first.End}}, err
}
