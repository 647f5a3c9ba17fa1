package invoice

import (
	"cmp"
	_ "embed" // the page
	"html/template"
	"io"
	"strconv"
	"time"

	"github.com/multiip/multiip/billing/book"
	"github.com/multiip/multiip/billing/rating"
	"github.com/multiip/multiip/internal/calendar"
	"github.com/multiip/multiip/internal/quantity"
	"github.com/multiip/multiip/internal/sheet"
)

//go:embed invoice.html
var pageText string

var page = template.Must(template.New("").Funcs(template.FuncMap{"days": Days, "title": Title, "bytes": quantity.FormatBytes}).Parse(pageText))

// WriteHTML writes one document that needs no other file, and prints each invoice on its own page.
func WriteHTML(to io.Writer, invoices []Invoice) error { return page.Execute(to, invoices) }

// WriteCSV writes a row for each line.
func WriteCSV(to io.Writer, invoices []Invoice) error {
	rows := [][]string{{
		"invoice", "period", "account", "charge", "tier", "from", "to", "quantity", "unit", "price", "amount", "currency",
		"tariff", "version", "estimated", "incomplete", "adjusts",
	}}
	for _, i := range invoices {
		for _, l := range i.Lines {
			rows = append(rows, []string{
				cmp.Or(i.Number, "draft"), i.Name, string(i.Account), l.Charge, l.Tier, l.From.Format(time.RFC3339), l.To.Format(time.RFC3339),
				l.Quantity.String(), l.Unit, l.Price.String(), l.Amount.String(), i.Currency,
				l.Tariff, strconv.Itoa(l.Version), strconv.FormatBool(l.Estimated), strconv.FormatBool(l.Incomplete), l.Adjusts,
			})
		}
	}
	return sheet.Write(to, rows)
}

// Title says what a line is for.
func Title(l rating.Line) string {
	title := l.Charge
	if _, err := strconv.Atoi(l.Tier); err == nil {
		title += ", tier " + l.Tier
	} else if l.Tier != "" {
		title += ", " + l.Tier
	}
	if l.Adjusts != "" {
		title += " (adjusts " + l.Adjusts + ")"
	}
	return title
}

// Days gives a span by its first and last day, with a time where it has only part of one.
func Days(s book.Span) string {
	end := func(t time.Time, shift time.Duration) string {
		if calendar.Wall(t)%(24*3600) != 0 {
			return t.Format("2006-01-02 15:04")
		}
		return t.Add(shift).Format(time.DateOnly)
	}
	return end(s.From, 0) + " to " + end(s.To, -12*time.Hour)
}
