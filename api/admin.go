package api

import (
	"context"
	"io"
	"net/http"
	"net/netip"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/multiip/multiip/antispoof"
	"github.com/multiip/multiip/ipam"
	"github.com/multiip/multiip/mapsync"
	"github.com/multiip/multiip/meter/flowlog"
	"github.com/multiip/multiip/meter/ledger"
	"github.com/multiip/multiip/natgw/portblock"
)

// Pools returns every pool, in the order that logins try them.
func (c *Client) Pools(ctx context.Context) ([]ipam.PoolStatus, error) {
	return all[ipam.PoolStatus](ctx, c, "/pools", nil)
}

// AddPool creates a pool, and returns once the gateways have it.
func (c *Client) AddPool(ctx context.Context, pool ipam.Pool) (ipam.Pool, error) {
	return call[ipam.Pool](ctx, c, http.MethodPost, "/pools", pool)
}

// ChangePool changes a pool, and returns once the gateways have it.
func (c *Client) ChangePool(ctx context.Context, name string, change PoolChange) (ipam.Pool, error) {
	return call[ipam.Pool](ctx, c, http.MethodPatch, "/pools/"+url.PathEscape(name), change)
}

// RemovePool removes a pool in which no lease is held.
func (c *Client) RemovePool(ctx context.Context, name string) error {
	return c.remove(ctx, "/pools/"+url.PathEscape(name))
}

func (c *Client) remove(ctx context.Context, path string) error {
	_, err := call[none](ctx, c, http.MethodDelete, path, none{})
	return err
}

func leaseParams(f mapsync.Filter) params {
	address, _ := f.Address.MarshalText()
	return params{"user": f.User, "host": f.Host, "pool": f.Pool, "address": string(address), "from": stamp(f.From), "to": stamp(f.To)}
}

// Leases returns the held leases that a filter selects.
func (c *Client) Leases(ctx context.Context, f mapsync.Filter) ([]ipam.Lease, error) {
	return all[ipam.Lease](ctx, c, "/leases", leaseParams(f))
}

// History returns the newest leases that a filter selects, held or ended, oldest first.
func (c *Client) History(ctx context.Context, f mapsync.Filter, limit int) ([]ipam.Lease, error) {
	return latest[ipam.Lease](ctx, c, "/history", leaseParams(f), limit)
}

// Reserve makes static leases: all, or none if the result has refusals.
func (c *Client) Reserve(ctx context.Context, wanted Reservations) (ipam.Reserved, error) {
	return call[ipam.Reserved](ctx, c, http.MethodPost, "/leases", wanted)
}

// EndLease ends a lease on any host.
func (c *Client) EndLease(ctx context.Context, id string) error {
	return c.remove(ctx, "/leases/"+url.PathEscape(id))
}

// Whois says who was behind an address at a time, or now if the time is zero.
// The port, unless it is 0, tells apart the users behind a gateway's public address.
func (c *Client) Whois(ctx context.Context, address netip.AddrPort, at time.Time) (Whois, error) {
	return get[Whois](ctx, c, "/whois", params{"address": address.Addr().String(), "port": strconv.Itoa(int(address.Port())), "at": stamp(at)})
}

// Erase puts an alias, which it returns, in place of a user's name everywhere.
func (c *Client) Erase(ctx context.Context, user string) (string, error) {
	erasure, err := call[Erasure](ctx, c, http.MethodPost, "/erasures", Erasure{User: user})
	return erasure.Alias, err
}

// Usage sums the ledger. The query's zone must have a name that the controller knows.
func (c *Client) Usage(ctx context.Context, q ledger.Query) (ledger.Report, error) {
	return get[ledger.Report](ctx, c, "/usage", params{
		"user": q.User, "host": q.Host, "pool": q.Pool, "class": q.Class, "meter": q.Meter,
		"from": stamp(q.From), "to": stamp(q.To), "by": strings.Join(q.By, ","), "zone": q.Zone.String(),
	})
}

// Violations returns the latest violations since a time. An empty user or host selects all.
func (c *Client) Violations(ctx context.Context, user, host string, since time.Time, limit int) ([]antispoof.Violation, error) {
	return latest[antispoof.Violation](ctx, c, "/violations", params{"user": user, "host": host, "from": stamp(since)}, limit)
}

func flowParams(f flowlog.Filter) params {
	return params{"user": f.User, "from": stamp(f.From), "to": stamp(f.To)}
}

// Flows returns the latest flows.
func (c *Client) Flows(ctx context.Context, f flowlog.Filter, limit int) ([]flowlog.Flow, error) {
	return first[flowlog.Flow](ctx, c, "/flows", flowParams(f), limit)
}

// TopTalkers sums flows by "user", "remote" or "port", and returns those with the most bytes.
func (c *Client) TopTalkers(ctx context.Context, f flowlog.Filter, by string, limit int) ([]flowlog.Talker, error) {
	query := flowParams(f)
	query["by"] = by
	return first[flowlog.Talker](ctx, c, "/flows/top", query, limit)
}

// Layouts returns how each gateway has shared out its public ports, oldest first.
func (c *Client) Layouts(ctx context.Context) ([]portblock.Layout, error) {
	return all[portblock.Layout](ctx, c, "/layouts", nil)
}

// Hosts returns the fleet.
func (c *Client) Hosts(ctx context.Context) ([]Host, error) {
	return all[Host](ctx, c, "/hosts", nil)
}

// Meters returns those that have reported in the last week.
func (c *Client) Meters(ctx context.Context) ([]ledger.Meter, error) {
	return all[ledger.Meter](ctx, c, "/meters", nil)
}

// NewJoinToken makes a join token.
func (c *Client) NewJoinToken(ctx context.Context, request JoinTokenRequest) (JoinToken, error) {
	return call[JoinToken](ctx, c, http.MethodPost, "/join-tokens", request)
}

// RevokeHost ends a host's credential. Its leases stay.
func (c *Client) RevokeHost(ctx context.Context, host string) error {
	return c.remove(ctx, hostPath(host, "/credential"))
}

// RemoveHost ends a host's credential and its leases, which it returns. Unless
// forced, it refuses a host whose agent is still heard from.
func (c *Client) RemoveHost(ctx context.Context, host string, force bool) ([]ipam.Lease, error) {
	return call[[]ipam.Lease](ctx, c, http.MethodDelete, hostPath(host, "?force="+strconv.FormatBool(force)), none{})
}

// Backup writes a backup of the leases and the ledger.
func (c *Client) Backup(ctx context.Context, to io.Writer) error {
	reply, err := c.open(ctx, http.MethodGet, "/backup", nil)
	if err != nil {
		return err
	}
	defer reply.Close()
	_, err = io.Copy(to, reply)
	return err
}
