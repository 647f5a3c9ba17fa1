package main

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/multiip/multiip/api"
	"github.com/multiip/multiip/billing/book"
	"github.com/multiip/multiip/billing/invoice"
	"github.com/multiip/multiip/billing/money"
	"github.com/multiip/multiip/billing/tariff"
)

type tariffCmd struct {
	List        tariffListCmd   `cmd:"" help:"List the versions of all tariffs."`
	Show        tariffShowCmd   `cmd:"" help:"Print a tariff's file."`
	Add         tariffAddCmd    `cmd:"" help:"Store a file as its tariff's next version. The first tariff is everyone's."`
	Try         tariffTryCmd    `cmd:"" help:"Price a month under a draft, beside the tariffs in force. Stores nothing."`
	Remove      tariffRemoveCmd `cmd:"" help:"Remove a version that no closed month has used."`
	Assign      tariffAssignCmd `cmd:"" help:"Give a tariff to a user, a customer, or else to all who have none of their own."`
	Assignments assignmentsCmd  `cmd:"" help:"List who has which tariff."`
}

type tariffListCmd struct{}

func (tariffListCmd) Run(ctx context.Context, e *env, client *api.Client) error {
	versions, err := client.Tariffs(ctx)
	if err != nil {
		return err
	}
	return showVersions(e, versions...)
}

func showVersions(e *env, versions ...book.Version) error {
	return show(e, versions, "TARIFF VERSION FROM CURRENCY ADDED", func(v book.Version) []string {
		return []string{v.Name, number(v.Number), zoned(v.From), v.Currency, stamp(v.Added)}
	})
}

type tariffShowCmd struct {
	Name   string `arg:""`
	Number int    `arg:"" optional:"" name:"version" help:"The default is the one in force."`
}

func (c tariffShowCmd) Run(ctx context.Context, e *env, client *api.Client) error {
	versions, err := client.Tariffs(ctx)
	if err != nil {
		return err
	}
	var found *book.Version
	for _, v := range versions {
		if strings.EqualFold(v.Name, c.Name) && (v.Number == c.Number || c.Number == 0 && (found == nil || v.From.Before(time.Now()))) {
			found = &v
		}
	}
	if found == nil {
		return fmt.Errorf("there is no such version of a tariff %.60q: see `multiip tariff list`", c.Name)
	}
	return showSource(e, *found)
}

func showSource(e *env, v book.Version) error {
	if e.json {
		return showVersions(e, v)
	}
	_, err := fmt.Println(strings.TrimRight(v.Source, "\n"))
	return err
}

type tariffAddCmd struct {
	File string `arg:"" help:"The TOML file, or - for standard input."`
}

func (c tariffAddCmd) read() (api.TariffFile, error) {
	source, err := readText(c.File, 4*tariff.MaxSource)
	return api.TariffFile{File: c.File, Source: source}, err
}

func (c tariffAddCmd) Run(ctx context.Context, e *env, client *api.Client) error {
	file, err := c.read()
	if err != nil {
		return err
	}
	v, err := client.AddTariff(ctx, file)
	if err != nil {
		return err
	}
	assignments, err := client.Assignments(ctx)
	if err == nil && !slices.ContainsFunc(assignments, func(a book.Assignment) bool { return a.Tariff == v.Name }) {
		note("nobody has this tariff yet: see `multiip tariff assign`")
	}
	return showVersions(e, v)
}

type tariffTryCmd struct {
	tariffAddCmd
	Period string `help:"The month. The default is the last one." placeholder:"2026-03"`
}

func (c tariffTryCmd) Run(ctx context.Context, e *env, client *api.Client) error {
	file, err1 := c.read()
	settings, err2 := client.BookSettings(ctx)
	if err := cmp.Or(err1, err2); err != nil {
		return err
	}
	period := cmp.Or(c.Period, settings.Current.From.AddDate(0, 0, -15).Format("2006-01"))
	trials, err := client.TryTariff(ctx, period, file)
	if err != nil {
		return err
	}
	if len(trials) == 0 {
		note("%s has no usage: choose another month with --period", period)
	} else if !e.json {
		var current, draft money.Decimal
		for _, t := range trials {
			current, draft = current.Add(t.Current), draft.Add(t.Draft)
		}
		trials = append(trials, invoice.Trial{Account: "total", Period: period, Currency: trials[0].Currency, Current: current, Draft: draft, Difference: draft.Sub(current)})
	}
	return show(e, trials, "ACCOUNT PERIOD CURRENT DRAFT DIFFERENCE CURRENCY", func(t invoice.Trial) []string {
		return []string{string(t.Account), t.Period, t.Current.String(), t.Draft.String(), t.Difference.String(), t.Currency}
	})
}

type tariffRemoveCmd struct {
	Name   string `arg:""`
	Number int    `arg:"" name:"version"`
}

func (c tariffRemoveCmd) Run(ctx context.Context, e *env, client *api.Client) error {
	err := client.RemoveTariff(ctx, strings.ToLower(c.Name), c.Number)
	if err == nil {
		e.say("Removed.")
	}
	return err
}

type tariffAssignCmd struct {
	Tariff string `arg:"" help:"Its name, or - for the one that all others have."`
	account
	From string `help:"From when. The default is the start of this month." placeholder:"TIME"`
}

func (c tariffAssignCmd) Run(ctx context.Context, e *env, client *api.Client) error {
	a, err1 := c.get()
	from, err2 := billingTime(ctx, client, c.From)
	if err := cmp.Or(err1, err2); err != nil {
		return err
	}
	assigned, err := client.Assign(ctx, book.Assignment{Account: a, Tariff: when(c.Tariff != "-", c.Tariff), From: from})
	if err != nil {
		return err
	}
	if c.User != "" {
		note("a user's own tariff applies while they have no customer")
	}
	return showAssignments(e, assigned)
}

type assignmentsCmd struct{}

func (assignmentsCmd) Run(ctx context.Context, e *env, client *api.Client) error {
	assignments, err := client.Assignments(ctx)
	if err != nil {
		return err
	}
	return showAssignments(e, assignments...)
}

func showAssignments(e *env, assignments ...book.Assignment) error {
	return show(e, assignments, "ACCOUNT TARIFF FROM", func(a book.Assignment) []string {
		return []string{cmp.Or(string(a.Account), "all others"), a.Tariff, zoned(a.From)}
	})
}
