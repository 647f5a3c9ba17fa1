package controller

import (
	"context"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/multiip/multiip/api"
	"github.com/multiip/multiip/internal/label"
	"github.com/multiip/multiip/internal/pace"
	"github.com/multiip/multiip/ipam"
	"github.com/multiip/multiip/meter/flowlog"
)

func (c *Controller) whois(ctx context.Context, address netip.AddrPort, at time.Time) (api.Whois, error) {
	for {
		result := api.Whois{Holders: []api.Holder{}}
		if err := c.addHolder(ctx, &result, address.Addr(), at, "lease"); err != nil || len(result.Holders) > 0 {
			return result, err
		}
		err := c.behindShared(ctx, &result, address, at)
		// For a moment ago, a log may only be on its way.
		late := result.Incomplete && c.leases.Now().Sub(at).Abs() < flowlog.Lateness
		if err != nil || !late || !pace.Sleep(ctx, 50*time.Millisecond) {
			return result, err
		}
	}
}

// behindShared adds the users of a port of a gateway, or of a host whose users share its address.
func (c *Controller) behindShared(ctx context.Context, result *api.Whois, public netip.AddrPort, at time.Time) error {
	layouts, err := c.layouts.At(ctx, public.Addr(), at)
	if result.NeedsPort = len(layouts) > 0 && public.Port() == 0; err != nil || public.Port() == 0 {
		return err
	}
	var vouched bool // one machine may have both kinds of log, and a connection is in only one
	for _, layout := range layouts {
		if private, inBlock := layout.Owner(public); inBlock {
			if err := c.addHolder(ctx, result, private, at, "port block"); err != nil {
				return err
			}
			vouched = true
			continue
		}
		complete, err := c.flows.Complete(ctx, layout.Meter, at)
		if err == nil {
			err = c.addLogged(ctx, result, layout.Meter, public, at)
		}
		if err != nil {
			return err
		}
		vouched, result.Incomplete = vouched || complete, result.Incomplete || !complete
	}
	result.Incomplete = result.Incomplete && (!vouched || len(result.Holders) == 0)
	return nil
}

func (c *Controller) addLogged(ctx context.Context, result *api.Whois, meter string, public netip.AddrPort, at time.Time) error {
	flows, err := c.flows.Behind(ctx, meter, public, at)
	for _, flow := range flows {
		if host, byAgent := strings.CutPrefix(meter, label.AgentMeter); byAgent {
			addConnection(result, host, flow)
			continue
		}
		// The user whose connection it was, even if conntrack kept it past the lease.
		leases, err := c.history.Holders(ctx, []netip.Addr{flow.Address}, flow.Start, flow.End)
		if err != nil {
			return err
		}
		if i := slices.IndexFunc(leases[flow.Address], func(l ipam.Lease) bool { return l.User == flow.User }); i >= 0 {
			addLease(result, leases[flow.Address][i], "NAT log")
		}
	}
	return err
}

func addConnection(result *api.Whois, host string, flow flowlog.Flow) {
	holder := api.Holder{User: flow.User, Host: host, Address: flow.Address, Start: flow.Start, Via: "connection"}
	if !flow.Open {
		holder.End = &flow.End
	}
	if flow.User != "" && !slices.ContainsFunc(result.Holders, func(h api.Holder) bool { return h.User == flow.User }) {
		result.Holders = append(result.Holders, holder)
	}
}

func (c *Controller) addHolder(ctx context.Context, result *api.Whois, addr netip.Addr, at time.Time, via string) error {
	lease, held, err := c.history.Whois(ctx, addr, at)
	if held {
		addLease(result, lease, via)
	}
	return err
}

func addLease(result *api.Whois, l ipam.Lease, via string) {
	holder := api.Holder{User: l.User, UID: l.UID, Host: l.Host, Address: l.Address, Pool: l.Pool, Start: l.Start, Via: via}
	if !l.Held() {
		holder.End = &l.End
	}
	if !slices.ContainsFunc(result.Holders, func(h api.Holder) bool { return h.Address == l.Address && h.Start.Equal(l.Start) }) {
		result.Holders = append(result.Holders, holder)
	}
}
