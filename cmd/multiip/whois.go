package main

import (
	"context"
	"encoding/json"
	"fmt"
	"net/netip"
	"os"
	"strings"
	"time"

	"github.com/multiip/multiip/api"
	"github.com/multiip/multiip/internal/duration"
	"github.com/multiip/multiip/internal/iprange"
	"github.com/multiip/multiip/internal/moment"
	"github.com/multiip/multiip/internal/pace"
	"github.com/multiip/multiip/ipam"
	"github.com/multiip/multiip/mapsync"
)

// period is the flags that bound a time.
type period struct {
	From string `placeholder:"TIME" help:"The start: RFC 3339, a date, or \"2h ago\"."`
	To   string `placeholder:"TIME" help:"The end."`
}

func (p period) parse(zone *time.Location) (from, to time.Time, err error) {
	if from, err = moment.Parse(p.From, time.Now(), zone); err == nil {
		to, err = moment.Parse(p.To, time.Now(), zone)
	}
	return from, to, err
}

type whoisCmd struct {
	Address string `arg:"" help:"ADDRESS, or ADDRESS:PORT for an address that users share."`
	At      string `placeholder:"TIME" help:"When: RFC 3339, \"2026-03-01 14:05\" or \"2h ago\". Now, if left out."`
}

func (c whoisCmd) Run(ctx context.Context, e *env, client *api.Client) error {
	address, err := netip.ParseAddrPort(c.Address)
	if err != nil {
		addr, err := iprange.ParseAddr(strings.Trim(c.Address, "[]"))
		if err != nil {
			return fmt.Errorf("%w, with or without a port", err)
		}
		address = netip.AddrPortFrom(addr, 0)
	}
	at, err := moment.Parse(c.At, time.Now(), time.Local)
	if err != nil {
		return err
	}
	result, err := client.Whois(ctx, address, at)
	switch {
	case err != nil:
		return err
	case result.NeedsPort:
		note("users share %s: ask with the source port, as ADDRESS:PORT", address.Addr())
	case result.Incomplete:
		note("the log of connections is incomplete at that time: events were lost, or nothing was recording")
	case len(result.Holders) > 1:
		note("several users had that port at about that time, for different destinations")
	case len(result.Holders) == 0 && !e.json:
		note("nobody held %s then", c.Address)
	}
	return show(e, result.Holders, "USER HOST ADDRESS START END VIA", func(h api.Holder) []string {
		end := "held"
		if h.End != nil {
			end = stamp(*h.End)
		}
		return []string{h.User, h.Host, h.Address.String(), stamp(h.Start), end, h.Via}
	})
}

type historyCmd struct {
	User    string `arg:"" optional:""`
	Host    string `help:"Only on this host."`
	Address string `help:"Only of this address."`
	Period  period `embed:""`
	Limit   int    `default:"1000" help:"How many of the latest leases."`
}

func (c historyCmd) Run(ctx context.Context, e *env, client *api.Client) (err error) {
	filter := mapsync.Filter{User: c.User, Host: strings.ToLower(c.Host)}
	if filter.From, filter.To, err = c.Period.parse(time.Local); err == nil && c.Address != "" {
		filter.Address, err = iprange.ParseAddr(c.Address)
	}
	if err != nil {
		return err
	}
	leases, err := client.History(ctx, filter, c.Limit)
	if err != nil {
		return err
	}
	noteLimit(len(leases), c.Limit)
	return show(e, leases, leaseHeader+" END", func(l ipam.Lease) []string { return append(leaseCells(l), stamp(l.End)+when(l.Held(), "held")) })
}

type eraseCmd struct {
	User string `arg:""`
}

func (c eraseCmd) Run(ctx context.Context, e *env, client *api.Client) error {
	alias, err := client.Erase(ctx, c.User)
	if err == nil {
		e.say("Wherever %s stood, there is now %s. Backups and logs still have the name.", printable(c.User), alias)
	}
	return err
}

type mapCmd struct {
	Follow bool              `xor:"how" help:"Go on to print each change as it happens."`
	Every  duration.Duration `xor:"how" placeholder:"1m" help:"Go on to print the changes at this interval."`
	After  string            `placeholder:"CURSOR" help:"Resume from an earlier update's cursor."`
	Host   string            `help:"Only this host's leases."`
}

// Run prints one update on each line, as JSON.
func (c mapCmd) Run(ctx context.Context, client *api.Client) error {
	query, out := mapsync.Query{After: c.After, Host: strings.ToLower(c.Host)}, json.NewEncoder(os.Stdout)
	emit := func(update mapsync.Update) error {
		if query.After = update.Cursor; update.Empty() {
			return nil
		}
		return out.Encode(update)
	}
	update, err := client.Map(ctx, query, 0)
	if err != nil {
		return err
	}
	if query.After, err = update.Cursor, out.Encode(update); c.Follow && err == nil {
		mapsync.Follow(ctx, client, query, emit)
	}
	trouble := pace.Trouble{Task: "get the map"}
	for err == nil && c.Every > 0 && pace.Sleep(ctx, c.Every.Std()) {
		if update, failed := client.Map(ctx, query, 0); trouble.Note(ctx, failed) {
			err = emit(update)
		}
	}
	return err
}
