package controller

import (
	"context"

	"github.com/multiip/multiip/internal/iprange"
	"github.com/multiip/multiip/internal/label"
	"github.com/multiip/multiip/meter"
	"github.com/multiip/multiip/meter/flowlog"
	"github.com/multiip/multiip/natgw/portblock"
)

func (r router) addUserMeter() {
	answer(r, r.operation("GET /hosts/{host}/coverage", "Say where the meters of other hosts count", agents), func(ctx context.Context, in *ofHost) (meter.Coverage, error) {
		return r.coverage(ctx, in.Host)
	})
	accept(r, large(r.operation("POST /hosts/{host}/user-readings", "Report a reading by user", agents)), func(ctx context.Context, in *fromHost[meter.Reading]) error {
		in.Body.Meter = label.AgentMeter + in.Host
		return r.record(ctx, in.Body)
	})
	accept(r, large(r.operation("POST /hosts/{host}/connections", "Report who had which connection", agents)), func(ctx context.Context, in *fromHost[flowlog.Batch]) error {
		in.Body.Meter = label.AgentMeter + in.Host
		return r.flows.Record(ctx, in.Body)
	})
	accept(r, large(r.operation("POST /hosts/{host}/shared-addresses", "Report the addresses that a host's users share", agents)), func(ctx context.Context, in *fromHost[portblock.Layout]) error {
		return r.layouts.Record(ctx, portblock.Layout{Meter: label.AgentMeter + in.Host, Since: in.Body.Since, Settled: in.Body.Settled, Public: in.Body.Public})
	})
}

func (c *Controller) coverage(ctx context.Context, host string) (m meter.Coverage, _ error) {
	for _, pool := range c.feed.Pools() {
		if !pool.DHCP { // whose prefix has other machines too
			m.Pools = append(m.Pools, iprange.Of(pool.Prefix))
		}
	}
	layouts, err := c.layouts.All(ctx)
	for _, layout := range portblock.Latest(layouts) {
		if layout.OfAgent() && layout.Meter != label.AgentMeter+host {
			m.Shared = append(m.Shared, layout.Public...)
		}
	}
	return meter.Coverage{Pools: iprange.Merge(m.Pools), Shared: iprange.Merge(m.Shared)}, err
}
