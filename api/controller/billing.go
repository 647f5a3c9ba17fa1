package controller

import (
	"context"

	"github.com/multiip/multiip/api"
	"github.com/multiip/multiip/billing"
	"github.com/multiip/multiip/billing/book"
	"github.com/multiip/multiip/billing/invoice"
)

// fromBook answers with a part of the book.
func fromBook[T any](r router, part func(*book.Book) T) func(context.Context, *struct{}) (T, error) {
	return func(ctx context.Context, _ *struct{}) (none T, _ error) {
		b, err := r.billing.Books.Read(ctx)
		if err != nil {
			return none, err
		}
		return part(b), nil
	}
}

func (r router) addCustomers() {
	type user struct {
		User string `query:"user" required:"true"`
	}
	answer(r, r.operation("GET /book", "Get the billing zone, the currency and the months", admins), fromBook(r, func(b *book.Book) api.BookSettings {
		currency, _ := b.Currency()
		return api.BookSettings{Zone: b.Zone.String(), Currency: currency, Current: b.PeriodAt(r.leases.Now()), Closed: append([]book.Period{}, b.Closed...)}
	}))
	answer(r, r.operation("GET /memberships", "List which customer has which user, and when", admins), fromBook(r, (*book.Book).Memberships))
	answer(r, large(r.operation("POST /memberships", "Change memberships, all or none", admins)), func(ctx context.Context, in *body[book.Enrolment]) (book.Enrolled, error) {
		return r.billing.Books.Enrol(ctx, in.Body)
	})
	answer(r, r.operation("GET /statement", "Get what `multiip me` shows a user", admins), func(ctx context.Context, in *user) (billing.Statement, error) {
		return r.billing.Statement(ctx, in.User)
	})
}

func (r router) addTariffs() {
	type version struct {
		Name   string `path:"name"`
		Number int    `path:"version"`
	}
	type trial struct {
		Period string `query:"period"`
		Body   api.TariffFile
	}
	answer(r, r.operation("GET /tariffs", "List the versions of all tariffs", admins), fromBook(r, (*book.Book).Versions))
	answer(r, r.operation("POST /tariffs", "Add a tariff's next version", admins), func(ctx context.Context, in *body[api.TariffFile]) (*book.Version, error) {
		return r.billing.Books.AddTariff(ctx, in.Body.File, in.Body.Source)
	})
	accept(r, r.operation("DELETE /tariffs/{name}/{version}", "Remove a version that no closed month has used", admins), func(ctx context.Context, in *version) error {
		return r.billing.Books.RemoveTariff(ctx, in.Name, in.Number)
	})
	answer(r, r.operation("POST /tariffs/trials", "Price a month under a draft", admins), func(ctx context.Context, in *trial) ([]invoice.Trial, error) {
		return r.billing.Office.Try(ctx, in.Period, in.Body.File, in.Body.Source)
	})
	answer(r, r.operation("GET /assignments", "List which account has which tariff", admins), fromBook(r, (*book.Book).Assignments))
	answer(r, r.operation("POST /assignments", "Give an account a tariff", admins), func(ctx context.Context, in *body[book.Assignment]) (book.Assignment, error) {
		return r.billing.Books.Assign(ctx, in.Body)
	})
}

func (r router) addInvoices() {
	type selection struct {
		Period  string       `query:"period" doc:"A month such as 2026-03. The default is this one."`
		Account book.Account `query:"account"`
	}
	type settlement struct {
		Period string `query:"period"`
		Each   bool   `query:"each" doc:"Give the parts of each invoice."`
	}
	type period struct {
		Name string `path:"name"`
	}
	answer(r, r.operation("GET /invoices", "List a month's invoices", admins), func(ctx context.Context, in *selection) ([]invoice.Invoice, error) {
		return r.billing.Office.Invoices(ctx, in.Period, in.Account)
	})
	answer(r, r.operation("GET /settlement", "Share a month's invoices out among providers", admins), func(ctx context.Context, in *settlement) ([]invoice.Part, error) {
		invoices, err := r.billing.Office.Invoices(ctx, in.Period, "")
		return append([]invoice.Part{}, invoice.Settle(invoices, in.Each)...), err
	})
	answer(r, r.operation("POST /periods/{name}/close", "Freeze a month's invoices", admins), func(ctx context.Context, in *period) ([]invoice.Invoice, error) {
		return r.billing.Office.Close(ctx, in.Name)
	})
}
