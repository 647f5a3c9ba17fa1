package natgw

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"slices"
	"time"

	"github.com/multiip/multiip/billing/blocklist"
	"github.com/multiip/multiip/internal/conns"
	"github.com/multiip/multiip/internal/hostnet"
	"github.com/multiip/multiip/internal/iprange"
	"github.com/multiip/multiip/internal/nft"
	"github.com/multiip/multiip/internal/pace"
	"github.com/multiip/multiip/ipam"
	"github.com/multiip/multiip/mapsync"
	"github.com/multiip/multiip/meter/flowlog"
	"github.com/multiip/multiip/meter/poolmeter"
	"github.com/multiip/multiip/natgw/portblock"
)

const (
	checkPeriod = 250 * time.Millisecond
	// After saving the map, the gateway rests saveRest times as long.
	saveRest = 20
)

// kernel is the gateway's hold on the kernel, and the work that is due there.
type kernel struct {
	nat     *nft.Conn
	barrier *blocklist.Barrier
	// enforced is the edition of the verdicts that the barrier has, or 0.
	enforced int
	watch    *hostnet.Watch
	view     hostnet.View
	uplinks  []int
	// recorded is the last layout that was spooled for the controller.
	recorded portblock.Layout

	dirty, poolsChanged, unsaved bool
	nextSave                     time.Time
	// gone addresses have connections of an ended lease. They are removed no
	// sooner than nextForget.
	gone       map[netip.Addr]bool
	nextForget time.Time
}

// work is the one goroutine that changes the kernel.
func (g *Gateway) work(ctx context.Context) {
	check := time.NewTicker(checkPeriod)
	defer check.Stop()
	due := time.NewTimer(0)
	defer due.Stop()
	for g.maintain(ctx); ; g.maintain(ctx) {
		select {
		case <-ctx.Done():
			g.takeReading(context.WithoutCancel(ctx))
			g.save(context.WithoutCancel(ctx))
			return
		case update := <-g.updates:
			if g.follow(update) {
				g.takeReading(ctx)
			}
		case <-due.C:
			if g.meter.Due() {
				g.takeReading(ctx)
			}
			// On the interval's multiples, so that readings end where the ledger's buckets do.
			now, _ := g.clock.Now()
			due.Reset(now.Truncate(g.cfg.Interval).Add(g.cfg.Interval).Sub(now))
		case <-g.blockBell:
		case <-check.C:
			if g.barrier.Stale() {
				g.enforced = 0
			}
			g.dirty = g.watch.Poll(nil) || g.dirty || g.nat.Stale() || g.meter.Stale()
		}
	}
}

func (g *Gateway) maintain(ctx context.Context) {
	if g.replica.Cursor() == "" {
		return // whatever is in the kernel is better than a guess
	}
	if g.dirty {
		g.dirty = !g.converging.Note(ctx, g.converge())
	}
	g.restrict(ctx)
	if len(g.gone) > 0 && time.Now().After(g.nextForget) {
		began := time.Now()
		if g.forgetting.Note(ctx, conns.Forget(func(c conns.Conn) bool { return c.Involves(func(a netip.Addr) bool { return g.gone[a] }) })) {
			clear(g.gone)
		}
		g.nextForget = pace.Rested(began, 10) // each pass reads the whole table
	}
	if g.unsaved && time.Now().After(g.nextSave) {
		g.save(ctx)
	}
}

// restrict brings the barrier up to the block list and the map.
func (g *Gateway) restrict(ctx context.Context) {
	verdicts, edition := g.blocks.Verdicts()
	if edition == g.enforced {
		return
	}
	var all []blocklist.Restriction
	for _, lease := range g.replica.Select(func(l ipam.Lease) bool { return verdicts.Restricts(l.User) }) {
		all = append(all, blocklist.Restriction{Rate: verdicts[lease.User].Rate, Addrs: []netip.Addr{lease.Address}})
	}
	if g.restricting.Note(ctx, g.barrier.Converge(all)) {
		g.enforced = edition
	}
	if len(all) > 0 && g.unsaved {
		g.saveNext()
	}
}

func (g *Gateway) takeReading(ctx context.Context) {
	var scope func() poolmeter.Scope
	if g.replica.Cursor() != "" {
		scope = g.scope
	}
	g.reading.Note(ctx, g.meter.Read(scope))
}

// follow takes in a change of the map. It reports whether an address may get a
// new holder before the next reading, which must then be taken now.
func (g *Gateway) follow(update mapsync.Update) (urgent bool) {
	held := map[netip.Addr]bool{}
	verdicts, _ := g.blocks.Verdicts()
	if update.Snapshot || slices.ContainsFunc(update.Leases, func(l ipam.Lease) bool { return verdicts.Restricts(l.User) }) {
		g.enforced = 0
	}
	for _, lease := range update.Leases {
		if lease.Address.Is6() {
			_, held[lease.Address] = g.replica.Holder(lease.Address)
		}
		g.clock.Passed(cmp.Or(lease.End, lease.Start))
		if g.forwardsTo(lease) {
			g.dirty = true
			g.saveNext()
		}
	}
	ended := slices.DeleteFunc(slices.Clone(update.Leases), ipam.Lease.Held)
	for _, lease := range append(g.replica.Apply(update), ended...) {
		g.gone[lease.Address] = true
		urgent = urgent || slices.ContainsFunc(g.replica.Pools(), func(p ipam.Pool) bool {
			return p.Name == lease.Pool && p.Quarantine.Std() < 2*g.cfg.Interval+time.Second
		})
	}
	g.unsaved = g.unsaved || len(update.Leases) > 0
	if update.Pools != nil {
		g.dirty, g.poolsChanged = true, true
		g.saveNext()
	}
	if !g.dirty && len(held) > 0 {
		g.dirty = g.hold(held) != nil
	}
	return urgent
}

func (g *Gateway) forwardsTo(lease ipam.Lease) bool {
	return slices.ContainsFunc(g.cfg.Forwards, func(fw Forward) bool { return fw.serves(lease) })
}

// hold tells the meter of the IPv6 addresses that are no longer as they were.
func (g *Gateway) hold(was map[netip.Addr]bool) error {
	var remove, add []netip.Addr
	for addr, before := range was {
		if _, now := g.replica.Holder(addr); now && !before {
			add = append(add, addr)
		} else if before && !now {
			remove = append(remove, addr)
		}
	}
	return g.meter.Hold(remove, add)
}

func (g *Gateway) scope() poolmeter.Scope {
	return poolmeter.Scope{Uplinks: g.uplinks, Pools: g.view.Others(prefixesOf(g.replica.Pools())), Held: addresses(g.replica.Select(func(l ipam.Lease) bool { return l.Address.Is6() }))}
}

func addresses(leases []ipam.Lease) []netip.Addr {
	addrs := make([]netip.Addr, len(leases))
	for i, lease := range leases {
		addrs[i] = lease.Address
	}
	return addrs
}

func (g *Gateway) converge() error {
	view, err := hostnet.Current()
	if err != nil {
		return err
	}
	g.view = view
	// While a link is down its default route is gone, and its rules must stay.
	uplinks, noUplink := findUplinks(g.cfg.Uplinks, view)
	if len(uplinks) > 0 {
		g.uplinks = uplinks
	} else if len(g.uplinks) == 0 {
		return noUplink
	}
	t := planTranslation(g.cfg, g.replica.Pools(), view, g.uplinks)
	t.forwards = planForwards(g.cfg.Forwards, g.replica.Select(g.forwardsTo), t.private)
	g.flows.SetScope(g.flowScope(t))

	recounted, err := g.meter.Converge(g.scope()) // first, so that nothing is translated uncounted
	if err != nil {
		return err
	}
	retranslated, err := g.translate(t)
	if recounted || retranslated {
		g.repairs.Add(1)
		slog.Warn("repaired the gateway's tables, which something else had changed")
	}
	pools := prefixesOf(g.replica.Pools())
	inside, noInside := findInside(g.cfg, view, g.uplinks)
	if i := slices.IndexFunc(pools, func(p netip.Prefix) bool { return !routed(p, view) }); i >= 0 && inside == 0 && !g.cfg.OnLoginHost && g.poolsChanged {
		slog.Warn("there is no route back to a pool: set inside in [gateway], or add a route", "pool", pools[i])
	}
	if err = errors.Join(err, setRoutes(planRoutes(inside, pools, view))); err == nil {
		g.announce(view)
	}
	return cmp.Or(err, noUplink, noInside)
}

// translate sets the NAT table, and reports whether it had been damaged.
func (g *Gateway) translate(t translation) (repaired bool, err error) {
	since, _ := g.clock.Now()
	outcome, err := g.nat.Converge(t.describe())
	if err != nil {
		return false, err
	}
	old, layout := g.recorded, t.layout
	if moved := !layout.Same(old); outcome.Changed && (moved || outcome.Damaged) {
		err = conns.Forget(func(c conns.Conn) bool { return t.strands(c, old) })
	}
	if err == nil && !layout.Same(old) {
		layout.Since = since
		_, layout.Settled = g.clock.Now()
		if err = g.layouts.Put(layout); err == nil {
			g.recorded = layout
			g.saveNext()
		}
		if n := layout.Shortfall(); n > 0 {
			slog.Warn("some addresses have no port block and go to the NAT log: add public addresses or shrink port_block", "addresses", n)
		}
	}
	return outcome.Damaged && g.beat.Load() != nil, err
}

// strands reports whether a connection must start again under t: it began while
// nothing translated it, or its port may now be in another user's block.
func (t translation) strands(c conns.Conn, old portblock.Layout) bool {
	private, public := c.Original.Source.Addr(), c.Reply.Destination
	owner, inBlock := t.layout.Owner(public)
	switch {
	case !inAny(t.private, private):
		return false
	case public.Addr() == private:
		return !c.Answered
	case inBlock:
		return owner != private
	}
	_, hadBlock := old.Owner(public)
	return hadBlock && t.layout.Size > 0
}

func (g *Gateway) flowScope(t translation) flowlog.Scope {
	scope := flowlog.Scope{Pools: prefixesOf(g.replica.Pools()), Detail: g.cfg.Flows, Destinations: g.cfg.LogDestinations}
	blocksSuffice := t.layout.Size > 0 && t.layout.Shortfall() == 0 && len(g.cfg.Forwards) == 0 &&
		!slices.ContainsFunc(t.private, func(r iprange.Range) bool { return r.First.Is6() })
	if g.cfg.NATLog && len(t.private) > 0 && (!blocksSuffice || g.cfg.LogDestinations) {
		scope.Logged = func(private netip.Addr, public netip.AddrPort) bool {
			owner, _ := t.layout.Owner(public)
			return owner != private || g.cfg.LogDestinations
		}
	}
	return scope
}

// announce tells the controller which pools are in force, and which addresses the gateway has.
func (g *Gateway) announce(view hostnet.View) {
	beat := &mapsync.Heartbeat{Host: g.cfg.Name, Role: "gateway", Addresses: view.Reserved(), Cursor: g.replica.Cursor()}
	if old := g.beat.Swap(beat); old == nil || g.poolsChanged || !slices.Equal(old.Addresses, beat.Addresses) {
		g.beatBell.Ring()
	}
	g.poolsChanged = false
}

// saveNext cuts the rest short, for a change that a restart from the older map would undo in the kernel.
func (g *Gateway) saveNext() { g.unsaved, g.nextSave = true, time.Time{} }

func (g *Gateway) save(ctx context.Context) {
	if g.replica.Cursor() == "" {
		return
	}
	began := time.Now()
	g.unsaved = !g.saving.Note(ctx, memoryFormat.Save(g.memoryPath(), memory{g.replica.Snapshot(), g.recorded}))
	g.nextSave = pace.Rested(began, saveRest)
}
