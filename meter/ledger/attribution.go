package ledger

import (
	"context"
	"net/netip"
	"slices"

	"github.com/multiip/multiip/internal/label"
	"github.com/multiip/multiip/ipam"
	"github.com/multiip/multiip/meter"
)

// attribution knows whose each of some samples is.
type attribution struct {
	samples []meter.Sample
	// flowed and doubt are for the samples that have no times of their own.
	flowed, doubt window
	// host is set where an agent has counted by user.
	host    string
	pools   []ipam.Pool
	holders map[netip.Addr][]ipam.Lease
	behind  map[*meter.Flow]behind
}

// behind is who was behind a port of a shared address.
type behind struct {
	// The user is whoever held private when it was in use, unless there is a reason why there is none.
	private netip.Addr
	used    window
	reason  string
	// An agent has named the user instead, on its host.
	user, host string
	// awaited names the meter whose log may yet tell.
	awaited string
}

// verdict is whose a sample is.
type verdict struct {
	Series
	// flowed is the sample's time, and held the part of it in which the lease was held.
	flowed, held window
	lease        string
	address      netip.Addr
	awaited      string
}

func (l *Ledger) attribute(ctx context.Context, samples []meter.Sample, flowed, doubt window) (*attribution, error) {
	a := &attribution{samples: samples, flowed: flowed, doubt: doubt, pools: l.leases.Pools()}
	if len(samples) == 0 {
		return a, nil
	}
	if err := l.lookBehind(ctx, a); err != nil {
		return nil, err
	}
	addrs := make([]netip.Addr, len(samples))
	var all window
	for i, sample := range samples {
		var w window
		if addrs[i], w = a.subject(sample); i == 0 {
			all = w
		}
		all = all.with(w)
	}
	var err error
	a.holders, err = l.leases.Holders(ctx, addrs, all.from, all.to)
	return a, err
}

// subject returns the address whose holder a sample goes to, and the time in which that must have been one user.
func (a *attribution) subject(sample meter.Sample) (netip.Addr, window) {
	if sample.Flow == nil {
		return sample.Address, a.doubt
	}
	if b := a.behind[sample.Flow]; b.private.IsValid() {
		return b.private, b.used
	}
	return sample.Address, window{sample.Flow.From, sample.Flow.To}
}

func (a *attribution) of(sample meter.Sample) verdict {
	addr, w := a.subject(sample)
	v, leases := verdict{flowed: a.flowed, address: addr}, a.holders[addr]
	flow, b := sample.Flow, a.behind[sample.Flow]
	if flow != nil {
		v.flowed = window{flow.From, flow.To}
		leases = slices.DeleteFunc(slices.Clone(leases), func(l ipam.Lease) bool { return !l.Overlaps(w.from, w.to) })
	}
	switch {
	case a.host != "" && sample.User == "":
		v.Series, v.held = Series{Reason: UnknownUser, Host: a.host}, v.flowed
	case a.host != "":
		v.Series, v.held = Series{User: sample.User, Host: a.host}, v.flowed
	case b.user != "":
		v.Series, v.held = Series{User: b.user, Host: b.host}, v.flowed
	case flow != nil && flow.Misdated:
		v.Series, v.held = Series{Reason: BadTime, Pool: poolOf(a.pools, addr)}, v.flowed
	case b.reason != "":
		v.Series, v.held, v.awaited = Series{Reason: b.reason}, v.flowed, b.awaited
	default:
		v.Series, v.held = attribute(addr, leases, a.pools, v.flowed)
	}
	if v.User != "" && v.Pool != "" {
		v.lease = leases[len(leases)-1].ID
	}
	v.Class, v.Estimated = sample.Class, flow != nil && flow.Estimated
	return v
}

// attribute says whose traffic it was, given the leases that held the address,
// and narrows the window to when they did.
func attribute(addr netip.Addr, leases []ipam.Lease, pools []ipam.Pool, w window) (Series, window) {
	if len(leases) == 0 || slices.ContainsFunc(leases, func(l ipam.Lease) bool { return l.User != leases[0].User }) {
		series := Series{Reason: HolderChanged, Pool: poolOf(pools, addr)}
		switch {
		case addr.IsUnspecified():
			series.Reason = NoAddress
		case len(leases) == 0:
			series.Reason = NoHolder
		}
		return series, w
	}
	first, last := leases[0], leases[len(leases)-1]
	if first.Start.After(w.from) && !first.Start.After(w.to) {
		w.from = first.Start
	}
	if !last.Held() && last.End.Before(w.to) && last.End.After(w.from) {
		w.to = last.End
	}
	return Series{User: last.User, Host: last.Host, Pool: last.Pool}, w
}

func poolOf(pools []ipam.Pool, addr netip.Addr) string {
	if i := slices.IndexFunc(pools, func(p ipam.Pool) bool { return p.Prefix.Contains(addr) }); i >= 0 {
		return pools[i].Name
	}
	return ""
}

// Attribute says whose each sample of flows is, and stores nothing.
func (l *Ledger) Attribute(ctx context.Context, samples []meter.Sample) ([]Series, error) {
	if err := checkFlows(label.FileMeter+"any", "any", samples); err != nil {
		return nil, err
	}
	a, err := l.attribute(ctx, samples, window{}, window{})
	if err != nil {
		return nil, err
	}
	owners := make([]Series, len(samples))
	for i, sample := range samples {
		owners[i] = a.of(sample).Series
	}
	return owners, nil
}
