package api

import (
	"context"
	"encoding/json"
	"net/http"
	"net/url"
	"time"

	"github.com/multiip/multiip/antispoof"
	"github.com/multiip/multiip/billing"
	"github.com/multiip/multiip/billing/blocklist"
	"github.com/multiip/multiip/internal/fault"
	"github.com/multiip/multiip/ipam"
	"github.com/multiip/multiip/mapsync"
	"github.com/multiip/multiip/meter"
	"github.com/multiip/multiip/meter/flowlog"
	"github.com/multiip/multiip/natgw/portblock"
)

// The calls in this file are those of agents, gateways and followers of the map.

func hostPath(host, rest string) string { return "/hosts/" + url.PathEscape(host) + rest }

// Heartbeat says that a role is running, and returns the controller's time.
func (c *Client) Heartbeat(ctx context.Context, beat mapsync.Heartbeat) (time.Time, error) {
	clock, err := call[Clock](ctx, c, http.MethodPost, hostPath(beat.Host, "/heartbeat"), beat)
	return clock.Now, err
}

// Now returns the controller's time.
func (c *Client) Now(ctx context.Context) (time.Time, error) {
	clock, err := get[Clock](ctx, c, "/clock", nil)
	return clock.Now, err
}

// Acquire is [ipam.Store.Acquire].
func (c *Client) Acquire(ctx context.Context, req ipam.Request) (ipam.Grant, error) {
	return call[ipam.Grant](ctx, c, http.MethodPost, hostPath(req.Host, "/acquire"), req)
}

// Release is [ipam.Store.Release].
func (c *Client) Release(ctx context.Context, host string, ids []string) error {
	return post(ctx, c, hostPath(host, "/release"), ids)
}

// Reconcile is [ipam.Store.Reconcile].
func (c *Client) Reconcile(ctx context.Context, host string, claims []ipam.Lease) ([]ipam.Lease, error) {
	return call[[]ipam.Lease](ctx, c, http.MethodPost, hostPath(host, "/reconcile"), claims)
}

// SendViolations reports episodes from a host's guard.
func (c *Client) SendViolations(ctx context.Context, host string, episodes []antispoof.Violation) error {
	return post(ctx, c, hostPath(host, "/violations"), episodes)
}

// SendReading returns once the reading is in the ledger.
func (c *Client) SendReading(ctx context.Context, reading meter.Reading) error {
	return post(ctx, c, hostPath(reading.Meter, "/readings"), reading)
}

// SendFlows returns once the batch is stored.
func (c *Client) SendFlows(ctx context.Context, batch flowlog.Batch) error {
	return post(ctx, c, hostPath(batch.Meter, "/flows"), batch)
}

// SendLayout returns once the layout is stored.
func (c *Client) SendLayout(ctx context.Context, layout portblock.Layout) error {
	return post(ctx, c, hostPath(layout.Meter, "/layouts"), layout)
}

// Map returns the map, or what has changed in it. If nothing has, it waits up to wait for a change.
func (c *Client) Map(ctx context.Context, q mapsync.Query, wait time.Duration) (mapsync.Update, error) {
	return get[mapsync.Update](ctx, c, "/map", params{"after": q.After, "host": q.Host, "wait": wait.String()})
}

// Stream calls each with the map, or what has changed in it, and then with every change.
func (c *Client) Stream(ctx context.Context, q mapsync.Query, each func(mapsync.Update) error) error {
	reply, err := c.open(ctx, http.MethodGet, "/map/stream"+params{"after": q.After, "host": q.Host}.encode(), nil)
	if err != nil {
		return err
	}
	defer reply.Close()
	for lines := json.NewDecoder(reply); ; {
		var update mapsync.Update
		if err := lines.Decode(&update); err != nil {
			return fault.Unavailable.Errorf("the map's stream ended: %w", err)
		}
		if err := each(update); err != nil {
			return err
		}
	}
}

// SendSessions returns once a host's sessions are stored.
func (c *Client) SendSessions(ctx context.Context, host string, sessions []meter.Session) error {
	return post(ctx, c, hostPath(host, "/sessions"), sessions)
}

// StatementOn returns the statement of a user who has been on a host.
func (c *Client) StatementOn(ctx context.Context, host, user string) (billing.Statement, error) {
	return call[billing.Statement](ctx, c, http.MethodPost, hostPath(host, "/statement"), user)
}

// Blocklist implements [blocklist.Source].
func (c *Client) Blocklist(ctx context.Context, after string, wait time.Duration) (blocklist.List, error) {
	return get[blocklist.List](ctx, c, "/blocklist", params{"after": after, "wait": wait.String()})
}

// Coverage returns where the meters of other hosts count.
func (c *Client) Coverage(ctx context.Context, host string) (meter.Coverage, error) {
	return get[meter.Coverage](ctx, c, hostPath(host, "/coverage"), nil)
}

// SendUserReading returns once an agent's reading is in the ledger.
func (c *Client) SendUserReading(ctx context.Context, host string, reading meter.Reading) error {
	return post(ctx, c, hostPath(host, "/user-readings"), reading)
}

// SendConnections returns once an agent's batch is stored.
func (c *Client) SendConnections(ctx context.Context, host string, batch flowlog.Batch) error {
	return post(ctx, c, hostPath(host, "/connections"), batch)
}

// SendSharedAddresses returns once an agent's layout is stored.
func (c *Client) SendSharedAddresses(ctx context.Context, host string, layout portblock.Layout) error {
	return post(ctx, c, hostPath(host, "/shared-addresses"), layout)
}
