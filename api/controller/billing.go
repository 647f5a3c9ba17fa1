package controller

import (
	"bytes"
	"context"
	"io"
	"slices"
	"strings"

	"github.com/danielgtaylor/huma/v2"

	"github.com/multiip/multiip/api"
	"github.com/multiip/multiip/api/internal/paging"
	"github.com/multiip/multiip/billing"
	"github.com/multiip/multiip/billing/book"
	"github.com/multiip/multiip/billing/invoice"
	"github.com/multiip/multiip/billing/money"
)

// fromBook lists a part of the book.
func fromBook[T any](r router, part func(*book.Book) []T) func(context.Context, *paging.Page) ([]T, error) {
	return func(ctx context.Context, _ *paging.Page) ([]T, error) {
		b, err := r.billing.Books.Read(ctx)
		if err != nil {
			return nil, err
		}
		return part(b), nil
	}
}

// ofAccount lists what an account has, if the caller may see it.
func ofAccount[T any](ctx context.Context, asked book.Account, items func(context.Context, book.Account) ([]T, error)) ([]T, error) {
	account, err := callerOf(ctx).account(asked)
	if err != nil {
		return nil, err
	}
	return items(ctx, account)
}

func (r router) addCustomers() {
	type user struct {
		User string `query:"user" required:"true"`
	}
	type selection struct {
		User     string `query:"user"`
		Customer string `query:"customer"`
		paging.Page
	}
	answer(r, r.operation("GET /book", "Get the billing zone, the currency and the months", customers), func(ctx context.Context, _ *struct{}) (api.BookSettings, error) {
		b, err := r.billing.Books.Read(ctx)
		if err != nil {
			return api.BookSettings{}, err
		}
		currency, _ := b.Currency()
		return api.BookSettings{Zone: b.Zone.String(), Currency: currency, Current: b.PeriodAt(r.leases.Now()), Closed: append([]book.Period{}, b.Closed...)}, nil
	})
	list(r, r.operation("GET /memberships", "List which customer has which user, and when", customers), func(ctx context.Context, in *selection) ([]book.Membership, error) {
		all, err := fromBook(r, (*book.Book).Memberships)(ctx, nil)
		differs := func(have, want string) bool { return want != "" && !strings.EqualFold(have, want) }
		return slices.DeleteFunc(all, func(m book.Membership) bool {
			return in.User != "" && m.User != in.User || differs(m.Customer, in.Customer) || differs(m.Customer, callerOf(ctx).token.Customer)
		}), err
	})
	answer(r, large(r.operation("POST /memberships", "Change memberships, all or none", admins)), func(ctx context.Context, in *body[book.Enrolment]) (book.Enrolled, error) {
		return r.billing.Books.Enrol(ctx, in.Body)
	})
	answer(r, r.operation("GET /statement", "Get what `multiip me` shows a user", readers), func(ctx context.Context, in *user) (billing.Statement, error) {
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
	list(r, r.operation("GET /tariffs", "List the versions of all tariffs", readers), fromBook(r, (*book.Book).Versions))
	answer(r, r.operation("POST /tariffs", "Add a tariff's next version", admins), func(ctx context.Context, in *body[api.TariffFile]) (*book.Version, error) {
		return r.billing.Books.AddTariff(ctx, in.Body.File, in.Body.Source)
	})
	accept(r, r.operation("DELETE /tariffs/{name}/{version}", "Remove a version that no closed month has used", admins), func(ctx context.Context, in *version) error {
		return r.billing.Books.RemoveTariff(ctx, in.Name, in.Number)
	})
	answer(r, r.operation("POST /tariffs/trials", "Price a month under a draft", readers), func(ctx context.Context, in *trial) ([]invoice.Trial, error) {
		return r.billing.Office.Try(ctx, in.Period, in.Body.File, in.Body.Source)
	})
	list(r, r.operation("GET /assignments", "List which account has which tariff", readers), fromBook(r, (*book.Book).Assignments))
	answer(r, r.operation("POST /assignments", "Give an account a tariff", admins), func(ctx context.Context, in *body[book.Assignment]) (book.Assignment, error) {
		return r.billing.Books.Assign(ctx, in.Body)
	})
}

func (r router) addInvoices() {
	type Month struct {
		Period  string       `query:"period" doc:"A month such as 2026-03. The default is this one."`
		Account book.Account `query:"account"`
	}
	type selection struct {
		Month
		paging.Page
	}
	type download struct {
		Type        string `header:"Content-Type"`
		Disposition string `header:"Content-Disposition"`
		Body        []byte
	}
	type settlement struct {
		Period string `query:"period"`
		Each   bool   `query:"each" doc:"Give the parts of each invoice."`
		paging.Page
	}
	list(r, r.operation("GET /invoices", "List a month's invoices", customers), func(ctx context.Context, in *selection) ([]invoice.Invoice, error) {
		return r.invoices(ctx, in.Period, in.Account)
	})
	for format, write := range map[string]func(io.Writer, []invoice.Invoice) error{"html": invoice.WriteHTML, "csv": invoice.WriteCSV} {
		op := r.operation("GET /invoices."+format, "Print a month's invoices as "+strings.ToUpper(format), customers)
		huma.Register(r.api, op.Operation, func(ctx context.Context, in *Month) (*download, error) {
			var text bytes.Buffer
			invoices, err := r.invoices(ctx, in.Period, in.Account)
			if err == nil {
				err = write(&text, invoices)
			}
			return &download{"text/" + format + "; charset=utf-8", "attachment", text.Bytes()}, op.problem(err)
		})
	}
	list(r, r.operation("GET /settlement", "Share a month's invoices out among providers", readers), func(ctx context.Context, in *settlement) ([]invoice.Part, error) {
		invoices, err := r.billing.Office.Invoices(ctx, in.Period, "")
		return invoice.Settle(invoices, in.Each), err
	})
	answer(r, r.operation("POST /periods/{name}/close", "Freeze a month's invoices", admins), func(ctx context.Context, in *named) ([]invoice.Invoice, error) {
		return r.billing.Office.Close(ctx, in.Name)
	})
}

// invoices keeps from a customer how the site shares its income out.
func (c *Controller) invoices(ctx context.Context, period string, asked book.Account) ([]invoice.Invoice, error) {
	invoices, err := ofAccount(ctx, asked, func(ctx context.Context, account book.Account) ([]invoice.Invoice, error) {
		return c.billing.Office.Invoices(ctx, period, account)
	})
	if callerOf(ctx).token.Role != api.RoleCustomer {
		return invoices, err
	}
	for _, each := range invoices {
		for i := range each.Lines {
			each.Lines[i].Shares = money.Shares{}
		}
	}
	return invoices, err
}
