package api

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
	"strconv"

	"github.com/multiip/multiip/billing"
	"github.com/multiip/multiip/billing/book"
	"github.com/multiip/multiip/billing/invoice"
	"github.com/multiip/multiip/billing/quota"
)

// In this file, an empty period is this month, and an empty account selects all.

// BookSettings returns the billing zone, the currency and the months.
func (c *Client) BookSettings(ctx context.Context) (BookSettings, error) {
	return get[BookSettings](ctx, c, "/book", nil)
}

// Memberships returns all, past and future.
func (c *Client) Memberships(ctx context.Context) ([]book.Membership, error) {
	return all[book.Membership](ctx, c, "/memberships", nil)
}

// Enrol is [book.Store.Enrol].
func (c *Client) Enrol(ctx context.Context, e book.Enrolment) (book.Enrolled, error) {
	return call[book.Enrolled](ctx, c, http.MethodPost, "/memberships", e)
}

// Statement is [billing.Service.Statement].
func (c *Client) Statement(ctx context.Context, user string) (billing.Statement, error) {
	return get[billing.Statement](ctx, c, "/statement", params{"user": user})
}

// Tariffs returns the versions of all tariffs, by name and date.
func (c *Client) Tariffs(ctx context.Context) ([]book.Version, error) {
	return all[book.Version](ctx, c, "/tariffs", nil)
}

// AddTariff is [book.Store.AddTariff].
func (c *Client) AddTariff(ctx context.Context, file TariffFile) (book.Version, error) {
	return call[book.Version](ctx, c, http.MethodPost, "/tariffs", file)
}

// RemoveTariff is [book.Store.RemoveTariff].
func (c *Client) RemoveTariff(ctx context.Context, name string, version int) error {
	return c.remove(ctx, fmt.Sprintf("/tariffs/%s/%d", url.PathEscape(name), version))
}

// TryTariff is [invoice.Office.Try].
func (c *Client) TryTariff(ctx context.Context, period string, file TariffFile) ([]invoice.Trial, error) {
	return call[[]invoice.Trial](ctx, c, http.MethodPost, "/tariffs/trials"+params{"period": period}.encode(), file)
}

// Assignments returns which account has which tariff.
func (c *Client) Assignments(ctx context.Context) ([]book.Assignment, error) {
	return all[book.Assignment](ctx, c, "/assignments", nil)
}

// Assign is [book.Store.Assign].
func (c *Client) Assign(ctx context.Context, a book.Assignment) (book.Assignment, error) {
	return call[book.Assignment](ctx, c, http.MethodPost, "/assignments", a)
}

// Invoices is [invoice.Office.Invoices].
func (c *Client) Invoices(ctx context.Context, period string, account book.Account) ([]invoice.Invoice, error) {
	return all[invoice.Invoice](ctx, c, "/invoices", params{"period": period, "account": string(account)})
}

// Settlement is [invoice.Settle] for a month.
func (c *Client) Settlement(ctx context.Context, period string, each bool) ([]invoice.Part, error) {
	return all[invoice.Part](ctx, c, "/settlement", params{"period": period, "each": strconv.FormatBool(each)})
}

// ClosePeriod is [invoice.Office.Close].
func (c *Client) ClosePeriod(ctx context.Context, period string) ([]invoice.Invoice, error) {
	return call[[]invoice.Invoice](ctx, c, http.MethodPost, "/periods/"+url.PathEscape(period)+"/close", none{})
}

// Quotas is [quota.Keeper.Statuses].
func (c *Client) Quotas(ctx context.Context, account book.Account) ([]quota.Status, error) {
	return all[quota.Status](ctx, c, "/quotas", params{"account": string(account)})
}

// SetQuotas is [quota.Keeper.Set].
func (c *Client) SetQuotas(ctx context.Context, setting quota.Setting) (quota.Settled, error) {
	return call[quota.Settled](ctx, c, http.MethodPost, "/quotas", setting)
}

// RemoveQuota is [quota.Keeper.Remove].
func (c *Client) RemoveQuota(ctx context.Context, account book.Account, name string) error {
	return c.remove(ctx, "/quotas"+params{"account": string(account), "name": name}.encode())
}

// TopUps is [quota.Keeper.TopUps].
func (c *Client) TopUps(ctx context.Context, account book.Account) ([]quota.TopUp, error) {
	return all[quota.TopUp](ctx, c, "/topups", params{"account": string(account)})
}

// TopUp is [quota.Keeper.TopUp]. It counts once, also if it goes to a second controller.
func (c *Client) TopUp(ctx context.Context, t quota.TopUp) (quota.TopUp, error) {
	return call[quota.TopUp](ctx, c, http.MethodPost, "/topups", t)
}

// Block is [quota.Keeper.Block].
func (c *Client) Block(ctx context.Context, block quota.Block) error {
	return post(ctx, c, "/blocklist", block)
}

// Unblock is [quota.Keeper.Unblock].
func (c *Client) Unblock(ctx context.Context, user string) error {
	return c.remove(ctx, "/blocklist"+params{"user": user}.encode())
}
