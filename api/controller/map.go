package controller

import (
	"context"
	"encoding/json"
	"net/http"
	"net/netip"
	"time"

	"github.com/danielgtaylor/huma/v2"
	"github.com/danielgtaylor/huma/v2/adapters/humachi"

	"github.com/multiip/multiip/api"
	"github.com/multiip/multiip/internal/duration"
	"github.com/multiip/multiip/mapsync"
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
	op := endless(r.operation("GET /map/stream", "Follow the map, one JSON update on each line", followers))
	huma.Register(r.api, op.Operation, func(ctx context.Context, in *stream) (*huma.StreamResponse, error) {
		return &huma.StreamResponse{Body: func(ctx huma.Context) { r.stream(ctx, mapsync.Query(*in)) }}, op.problem(r.leases.Ping(ctx))
	})
	answer(r, r.operation("GET /whois", "Say who was behind an address", readers), func(ctx context.Context, in *question) (api.Whois, error) {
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
		if _, refusal := c.allow(request, followers, q.Host); err != nil || c.leases.Trouble() != nil || refusal != nil {
			return
		}
		_ = control.SetWriteDeadline(time.Now().Add(maxWait))
		if out.Encode(update) != nil || control.Flush() != nil {
			return
		}
		q.After = update.Cursor
	}
}
