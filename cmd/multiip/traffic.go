package main

import (
	"context"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/multiip/multiip/antispoof"
	"github.com/multiip/multiip/api"
	"github.com/multiip/multiip/internal/moment"
	"github.com/multiip/multiip/internal/span"
	"github.com/multiip/multiip/meter/flowlog"
	"github.com/multiip/multiip/natgw/portblock"
)

type violationsCmd struct {
	User  string `help:"Only this user's."`
	Host  string `help:"Only on this host."`
	Since string `placeholder:"TIME" help:"Only since then: RFC 3339, a date, or \"2h ago\"."`
	Limit int    `default:"1000" help:"How many of the latest."`
}

func (c violationsCmd) Run(ctx context.Context, e *env, client *api.Client) error {
	since, err := moment.Parse(c.Since, time.Now(), time.Local)
	if err != nil {
		return err
	}
	all, err := client.Violations(ctx, c.User, strings.ToLower(c.Host), since, c.Limit)
	if err != nil {
		return err
	}
	noteLimit(len(all), c.Limit)
	return show(e, all, "USER HOST SOURCE PACKETS ACTION FIRST LAST", func(v antispoof.Violation) []string {
		source := "(many)"
		if v.Source.IsValid() {
			source = v.Source.String()
		}
		return []string{v.User, v.Host, source, number(v.Packets), string(v.Action), stamp(v.First), stamp(v.Last)}
	})
}

type flowsCmd struct {
	List flowsListCmd `cmd:"" help:"List the latest connections."`
	Top  flowsTopCmd  `cmd:"" help:"List who or what had the most bytes. Needs flows = true in [gateway]."`

	Import   flowsImportCmd   `cmd:"" help:"Add another meter's files to the ledger. Importing twice counts once."`
	Annotate flowsAnnotateCmd `cmd:"" help:"Copy a file of flows to standard output with the columns src_user and dst_user."`
	Decode   flowsDecodeCmd   `cmd:"" help:"Print the records in NetFlow, IPFIX or sFlow datagrams, as exported. Needs no daemon."`
}

type flowFlags struct {
	User   string `help:"Only this user's."`
	Period period `embed:""`
	Limit  int    `default:"20" help:"How many rows."`
}

func (f flowFlags) filter() (filter flowlog.Filter, err error) {
	filter.User = f.User
	filter.From, filter.To, err = f.Period.parse(time.Local)
	return filter, err
}

type flowsListCmd struct {
	Flags flowFlags `embed:""`
}

func (c flowsListCmd) Run(ctx context.Context, e *env, client *api.Client) error {
	filter, err := c.Flags.filter()
	if err != nil {
		return err
	}
	flows, err := client.Flows(ctx, filter, c.Flags.Limit)
	if err != nil {
		return err
	}
	noteLimit(len(flows), c.Flags.Limit)
	return show(e, flows, "USER PROTOCOL ADDRESS PUBLIC REMOTE START END "+strings.ToUpper(countHeader)+" NOTE", func(f flowlog.Flow) []string {
		return slices.Concat([]string{
			f.User, number(f.Protocol), endpoint(f.Address, f.Port), endpoint(f.Public, f.PublicPort), endpoint(f.Remote, f.RemotePort), stamp(f.Start), stamp(f.End),
		}, countCells(f.Counts), []string{strings.TrimSpace(when(f.Open, "open ") + when(f.Incomplete, "incomplete"))})
	})
}

type flowsTopCmd struct {
	By    string    `default:"user" enum:"user,remote,port" help:"Sum by user, remote address or remote port."`
	Flags flowFlags `embed:""`
}

func (c flowsTopCmd) Run(ctx context.Context, e *env, client *api.Client) error {
	filter, err := c.Flags.filter()
	if err != nil {
		return err
	}
	top, err := client.TopTalkers(ctx, filter, c.By, c.Flags.Limit)
	if err != nil {
		return err
	}
	return show(e, top, strings.ToUpper(c.By+" flows "+countHeader+" note"), func(t flowlog.Talker) []string {
		return slices.Concat([]string{t.Name, number(t.Flows)}, countCells(t.Counts), []string{when(t.Incomplete, "incomplete")})
	})
}

type blocksCmd struct {
	At string `placeholder:"TIME" help:"As they were then. Now, if left out."`
}

type blockRow struct {
	Gateway string     `json:"gateway"`
	Address netip.Addr `json:"address"`
	Public  netip.Addr `json:"public"`
	Ports   span.Ports `json:"ports"`
	Since   time.Time  `json:"since"`
}

func (c blocksCmd) Run(ctx context.Context, e *env, client *api.Client) error {
	at, err := moment.Parse(c.At, time.Now(), time.Local)
	if err != nil {
		return err
	}
	layouts, err := client.Layouts(ctx)
	if err != nil {
		return err
	}
	if !at.IsZero() {
		layouts = slices.DeleteFunc(layouts, func(l portblock.Layout) bool { return l.Since.After(at) })
	}
	var rows []blockRow
	for _, layout := range portblock.Latest(layouts) {
		for private, block := range layout.Blocks() {
			rows = append(rows, blockRow{layout.Meter, private, block.Address, block.Ports, layout.Since})
		}
	}
	return show(e, rows, "GATEWAY ADDRESS PUBLIC PORTS SINCE", func(r blockRow) []string {
		return []string{r.Gateway, r.Address.String(), r.Public.String(), r.Ports.String(), stamp(r.Since)}
	})
}
