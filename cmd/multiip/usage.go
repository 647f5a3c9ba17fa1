package main

import (
	"cmp"
	"context"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/multiip/multiip/api"
	"github.com/multiip/multiip/internal/moment"
	"github.com/multiip/multiip/internal/sheet"
	"github.com/multiip/multiip/meter"
	"github.com/multiip/multiip/meter/ledger"
)

type usageCmd struct {
	User   string   `help:"Only this user's."`
	Host   string   `help:"Only from this host."`
	Pool   string   `help:"Only of this pool."`
	Class  string   `help:"Only of this class."`
	Meter  string   `help:"Only as this meter counted it, billed or not."`
	Period period   `embed:""`
	By     []string `default:"user" help:"Group by user, host, pool, class, meter, rule_set, and one of 5min, hour, day, week, month."`
	Zone   string   `default:"Local" aliases:"tz" help:"The time zone of periods, and of times given without one."`
	CSV    bool     `xor:"form" help:"Print CSV."`
	Gaps   bool     `xor:"form" help:"List the times in which a meter may have missed traffic."`
}

// usageRow is incomplete if there is a gap in the time of the report.
type usageRow struct {
	ledger.Row
	Incomplete bool `json:"incomplete,omitempty"`
}

func (c usageCmd) Run(ctx context.Context, e *env, client *api.Client) error {
	query, err := c.query()
	if err != nil {
		return err
	}
	report, err := client.Usage(ctx, query)
	if err != nil {
		return err
	}
	if c.Gaps {
		return show(e, report.Gaps, "METER FROM TO REASON", func(g ledger.Gap) []string { return []string{g.Meter, stamp(g.From), stamp(g.To), g.Reason} })
	}
	defer noteLimits(query, report)
	var rows []usageRow
	for _, row := range slices.Concat(report.Rows, report.Unattributed) {
		rows = append(rows, usageRow{row, len(report.Gaps) > 0})
	}
	header := slices.Concat(query.By, strings.Fields(countHeader))
	if slices.ContainsFunc(rows, func(row usageRow) bool { return row.Estimated }) {
		header = append(header, "unattributed", "estimated")
	} else if len(report.Unattributed) > 0 || c.CSV {
		header = append(header, "unattributed")
	}
	cells := func(row usageRow) []string {
		return slices.Concat(groupCells(query.By, row.Row), countCells(row.Counts), []string{row.Reason, when(row.Estimated, "yes")})[:len(header)]
	}
	if !c.CSV || e.json {
		return show(e, rows, strings.ToUpper(strings.Join(header, " ")), cells)
	}
	lines := [][]string{header}
	for _, row := range rows {
		lines = append(lines, cells(row))
	}
	return sheet.Write(os.Stdout, lines)
}

func (c usageCmd) query() (q ledger.Query, err error) {
	q = ledger.Query{User: c.User, Host: strings.ToLower(c.Host), Pool: c.Pool, Class: c.Class, Meter: strings.ToLower(c.Meter)}
	for _, name := range c.By {
		q.By = append(q.By, strings.ToLower(strings.TrimSpace(name)))
	}
	if q.Zone, err = moment.Zone(c.Zone); err != nil {
		return q, err
	}
	q.From, q.To, err = c.Period.parse(q.Zone)
	return q, err
}

func groupCells(by []string, row ledger.Row) []string {
	values := map[string]string{
		"user": row.User, "host": row.Host, "pool": row.Pool, "class": row.Class, "rule_set": row.RuleSet,
		"meter": row.Meter + when(row.Unbilled, " (not billed)"),
	}
	cells := make([]string, len(by))
	for i, name := range by {
		var known bool
		if cells[i], known = values[name]; !known {
			cells[i] = row.Period.Format(time.RFC3339)
		}
	}
	return cells
}

const countHeader = "bytes_out bytes_in packets_out packets_in"

func countCells(c meter.Counts) []string {
	return []string{number(c.BytesOut), number(c.BytesIn), number(c.PacketsOut), number(c.PacketsIn)}
}

// noteLimits says where a report is not quite what was asked for.
func noteLimits(q ledger.Query, report ledger.Report) {
	const maxGaps = 10
	if !report.From.Equal(q.From) || !report.To.Equal(q.To) {
		note("usage is kept in whole buckets, so this covers %s to %s", cmp.Or(stamp(report.From), "the beginning"), cmp.Or(stamp(report.To), "now"))
	}
	for _, gap := range report.Gaps[:min(len(report.Gaps), maxGaps)] {
		note("gap: %s may have missed traffic from %s to %s: %s", gap.Meter, stamp(gap.From), stamp(gap.To), gap.Reason)
	}
	if len(report.Gaps) > maxGaps {
		note("there are %d gaps in all: see --gaps", len(report.Gaps))
	}
	if len(report.Unbilled) > 0 {
		note("%s also counted traffic, which is not billed: see --by meter, and `multiip pool set --meter`", strings.Join(report.Unbilled, ", "))
	}
}
