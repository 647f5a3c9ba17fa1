package main

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"strings"

	"github.com/multiip/multiip/api"
	"github.com/multiip/multiip/billing/invoice"
	"github.com/multiip/multiip/billing/rating"
	"github.com/multiip/multiip/billing/tariff"
)

type invoiceCmd struct {
	List       invoiceListCmd  `cmd:"" help:"List a month's invoices. Those of an open month are drafts."`
	Show       invoiceShowCmd  `cmd:"" help:"Print invoices with their lines: one account's, or all."`
	Close      invoiceCloseCmd `cmd:"" help:"Freeze the invoices of a month that has ended."`
	Settlement settlementCmd   `cmd:"" help:"Share a month's invoices out among providers."`
}

type month struct {
	Period string `help:"The month. The default is this one." placeholder:"2026-03"`
}

type invoiceListCmd struct {
	account
	month
}

func (c invoiceListCmd) fetch(ctx context.Context, client *api.Client) ([]invoice.Invoice, error) {
	a, err := c.get()
	if err != nil {
		return nil, err
	}
	invoices, err := client.Invoices(ctx, c.Period, a)
	if err == nil && len(invoices) == 0 && c.User != "" {
		note("%s has no invoice of their own for that month: `multiip customer list` shows who is charged for them", printable(c.User))
	}
	return invoices, err
}

func (c invoiceListCmd) Run(ctx context.Context, e *env, client *api.Client) error {
	invoices, err := c.fetch(ctx, client)
	if err != nil {
		return err
	}
	return showInvoices(e, invoices)
}

func showInvoices(e *env, invoices []invoice.Invoice) error {
	return show(e, invoices, "INVOICE PERIOD ACCOUNT TOTAL CURRENCY NOTE", func(i invoice.Invoice) []string {
		return []string{cmp.Or(i.Number, "draft"), i.Name, string(i.Account), i.Total.String(), i.Currency, doubts(i.Doubt, i.Unpriced)}
	})
}

func doubts(d tariff.Doubt, unpriced bool) string {
	return strings.TrimSuffix(when(d.Estimated, "estimated,")+when(d.Incomplete, "incomplete,")+when(unpriced, "partly unpriced"), ",")
}

type invoiceShowCmd struct {
	invoiceListCmd
	Format string `enum:"text,html,csv,json" default:"text" help:"One of ${enum}. HTML prints each invoice on its own page."`
}

func (c invoiceShowCmd) Run(ctx context.Context, e *env, client *api.Client) error {
	invoices, err := c.fetch(ctx, client)
	switch e.json = e.json || c.Format == "json"; {
	case err != nil:
		return err
	case e.json:
		return showInvoices(e, invoices)
	case c.Format == "html":
		return invoice.WriteHTML(os.Stdout, invoices)
	case c.Format == "csv":
		return invoice.WriteCSV(os.Stdout, invoices)
	}
	for n, i := range invoices {
		fmt.Printf("%s%s for %s, %s: %s %s\n", when(n > 0, "\n"), cmp.Or(when(i.Number != "", "Invoice "+i.Number), "Draft"),
			printable(string(i.Account)), invoice.Days(i.Span), i.Total, i.Currency)
		if err := showLines(e, i.Lines); err != nil {
			return err
		}
	}
	return nil
}

func showLines(e *env, lines []rating.Line) error {
	return show(e, lines, "CHARGE QUANTITY PRICE AMOUNT TARIFF DAYS NOTE", func(l rating.Line) []string {
		return []string{
			invoice.Title(l), l.Quantity.String() + " " + l.Unit, l.Price.String(), l.Amount.String(),
			l.Tariff + " v" + number(l.Version), invoice.Days(l.Span), doubts(l.Doubt, false),
		}
	})
}

type invoiceCloseCmd struct {
	Period string `arg:"" help:"A month, such as 2026-03."`
}

func (c invoiceCloseCmd) Run(ctx context.Context, e *env, client *api.Client) error {
	invoices, err := client.ClosePeriod(ctx, c.Period)
	if err != nil {
		return err
	}
	return showInvoices(e, invoices)
}

type settlementCmd struct {
	month
	Each bool `help:"Give the parts of each invoice."`
}

func (c settlementCmd) Run(ctx context.Context, e *env, client *api.Client) error {
	parts, err := client.Settlement(ctx, c.Period, c.Each)
	if err != nil {
		return err
	}
	return show(e, parts, "PROVIDER ACCOUNT AMOUNT CURRENCY", func(p invoice.Part) []string {
		return []string{p.Provider, cmp.Or(string(p.Account), "all"), p.Amount.String(), p.Currency}
	})
}
