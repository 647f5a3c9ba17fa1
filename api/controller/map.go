package controller

import (
	"context"
	"encoding/json"
	"net/http"
	"net/netip"
	"slices"
	"time"

	"github.com/danielgtaylor/huma/v2"
	"github.com/danielgtaylor/huma/v2/adapters/humachi"

	"github.com/multiip/multiip/api"
	"github.com/multiip/multiip/internal/duration"
	"github.com/multiip/multiip/internal/pace"
	"github.com/multiip/multiip/ipam"
	"github.com/multiip/multiip/mapsync"
	"github.com/multiip/multiip/meter/flowlog"
)

const maxWait = time.Minute

func parseWait(text string) (time.Duration, error) {
	var wait duration.Duration
	if err := wait.UnmarshalText([]byte(text)); err != nil {
		return 0, api.ErrInvalid.Errorf("wait: %w", err)
	}
	return min(wait.Std(), maxWait), nil
}

func (r router) addMap() {
	type poll struct {
		After string `query:"after"`
		Host  string `query:"host"`
		Wait  string `query:"wait" default:"0s"`
	}
	type stream struct {
		After string `query:"after"`
		Host  string `query:"host"`
	}
	type question struct {
		Address netip.Addr `query:"address" required:"true"`
		Port    uint16     `query:"port" maximum:"65535"`
		At      time.Time  `query:"at"`
	}
	answer(r, r.operation("GET /map", "Get the map, or its changes after a cursor", followers), func(ctx context.Context, in *poll) (mapsync.Update, error) {
		wait, err := parseWait(in.Wait)
		if err != nil {
			return mapsync.Update{}, err
		}
		if err := r.leases.Ping(ctx); err != nil { // so that the answer has every change made before the request
			return mapsync.Update{}, err
		}
		return r.feed.Next(ctx, mapsync.Query{After: in.After, Host: in.Host}, wait)
	})
	op := r.operation("GET /map/stream", "Follow the map, one JSON update on each line", followers)
	huma.Register(r.api, op, func(ctx context.Context, in *stream) (*huma.StreamResponse, error) {
		return &huma.StreamResponse{Body: func(ctx huma.Context) { r.stream(ctx, mapsync.Query(*in)) }}, problem(op, r.leases.Ping(ctx))
	})
	answer(r, r.operation("GET /whois", "Say who was behind an address", admins), func(ctx context.Context, in *question) (api.Whois, error) {
		if in.At.IsZero() {
			in.At = r.leases.Now()
		}
		return r.whois(ctx, netip.AddrPortFrom(in.Address.Unmap(), in.Port), in.At)
	})
}

// stream outlasts its credential, or its controller's touch with etcd, by one pulse at most.
func (c *Controller) stream(exchange huma.Context, q mapsync.Query) {
	request, response := humachi.Unwrap(exchange)
	response.Header().Set("Content-Type", "application/x-ndjson")
	ctx, out, control := request.Context(), json.NewEncoder(response), http.NewResponseController(response)
	for wait := time.Duration(0); ; wait = mapsync.Pulse {
		update, err := c.feed.Next(ctx, q, wait)
		// A follower is sent on its way when this controller may have fallen behind.
		if err != nil || c.leases.Trouble() != nil || c.allow(ctx, followers, request.Header.Get("Authorization"), q.Host) != nil {
			return
		}
		_ = control.SetWriteDeadline(time.Now().Add(maxWait))
		if out.Encode(update) != nil || control.Flush() != nil {
			return
		}
		q.After = update.Cursor
	}
}

func (c *Controller) whois(ctx context.Context, address netip.AddrPort, at time.Time) (api.Whois, error) {
	for {
		result := api.Whois{Holders: []api.Holder{}}
		if err := c.addHolder(ctx, &result, address.Addr(), at, "lease"); err != nil || len(result.Holders) > 0 {
			return result, err
		}
		err := c.behindGateway(ctx, &result, address, at)
		// For a moment ago, the NAT log may only be on its way.
		late := result.Incomplete && c.leases.Now().Sub(at).Abs() < flowlog.Lateness
		if late && len(result.Holders) > 0 {
			result.Incomplete, late = false, false
		}
		if err != nil || !late || !pace.Sleep(ctx, 50*time.Millisecond) {
			return result, err
		}
	}
}

// behindGateway adds the users of a public port.
func (c *Controller) behindGateway(ctx context.Context, result *api.Whois, public netip.AddrPort, at time.Time) error {
	layouts, err := c.layouts.At(ctx, public.Addr(), at)
	if result.NeedsPort = len(layouts) > 0 && public.Port() == 0; err != nil || public.Port() == 0 {
		return err
	}
	for _, layout := range layouts {
		if private, inBlock := layout.Owner(public); inBlock {
			err = c.addHolder(ctx, result, private, at, "port block")
		} else {
			var complete bool
			complete, err = c.flows.Complete(ctx, layout.Meter, at)
			result.Incomplete = result.Incomplete || !complete
		}
		if err != nil {
			return err
		}
	}
	flows, err := c.flows.Behind(ctx, public, at)
	for _, flow := range flows {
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
