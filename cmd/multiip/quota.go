package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/multiip/multiip/api"
	"github.com/multiip/multiip/billing/book"
	"github.com/multiip/multiip/billing/money"
	"github.com/multiip/multiip/billing/quota"
	"github.com/multiip/multiip/internal/quantity"
	"github.com/multiip/multiip/internal/sheet"
)

type quotaCmd struct {
	List   quotaListCmd   `cmd:"" help:"List quotas, and what is used of them."`
	Set    quotaSetCmd    `cmd:"" help:"Set a quota, in place of the account's quota for the same window, direction and classes."`
	Import quotaImportCmd `cmd:"" help:"Set quotas from a CSV whose columns are the flags of set: all or none."`
	Remove quotaRemoveCmd `cmd:"" help:"Remove an account's quotas."`
	Topup  topUpCmd       `cmd:"" help:"Add money to a prepaid balance, or bytes for this window."`
	Topups topUpsCmd      `cmd:"" help:"List top-ups."`
}

// limited is an account that can have a quota.
type limited struct {
	account
	Everyone bool `help:"Each user who has no such quota of their own."`
}

func (l limited) get() (book.Account, error) {
	a, err := l.account.get()
	if err == nil && (a == "") != l.Everyone {
		err = errors.New("give one of a user, --customer and --everyone")
	}
	return cmp.Or(a, quota.Everyone), err
}

type quotaListCmd struct{ account }

func (c quotaListCmd) Run(ctx context.Context, e *env, client *api.Client) error {
	a, err := c.get()
	if err != nil {
		return err
	}
	return showQuotas(ctx, e, client, a)
}

func showQuotas(ctx context.Context, e *env, client *api.Client, a book.Account) error {
	statuses, err := client.Quotas(ctx, a)
	if err != nil {
		return err
	}
	return show(e, statuses, quotaHeader, quotaCells)
}

const quotaHeader = "ACCOUNT QUOTA USED LIMIT STATE AT_LIMIT RESETS"

func quotaCells(s quota.Status) []string {
	used, limit, action := when(s.Account != quota.Everyone, quantity.FormatBytes(s.Used)), quantity.FormatBytes(s.Limit), "block"
	if s.Prepaid {
		if used, limit = "", ""; s.Balance != nil {
			limit = fmt.Sprint(s.Balance, " ", s.Currency, " left")
		}
	}
	if s.Throttle > 0 {
		action = quantity.FormatRate(s.Throttle)
	}
	return []string{string(s.Account), s.Name, used, limit, string(s.State), action, zoned(s.Until)}
}

type quotaSetCmd struct {
	limited
	Bytes     string   `help:"The limit: a number of bytes, or a size such as 50GB or 2GiB." placeholder:"N"`
	Prepaid   bool     `help:"Limit the account to the money of its top-ups."`
	Per       string   `help:"day, month (the default), or a rolling window such as 7d."`
	Direction string   `help:"in, out, or both together (the default)."`
	Class     []string `help:"Count only these classes."`
	Warn      string   `help:"Warn from this percentage on. The default is 80." placeholder:"PERCENT"`
	Throttle  string   `help:"At the limit, leave this rate instead of blocking, such as 1Mbit/s." placeholder:"RATE"`
}

func (c quotaSetCmd) quota() (q quota.Quota, err error) {
	q = quota.Quota{Prepaid: c.Prepaid, Per: c.Per, Direction: c.Direction, Classes: c.Class}
	if q.Account, err = c.get(); err != nil {
		return q, err
	}
	if c.Prepaid == (c.Bytes != "") {
		return q, errors.New("give either --bytes or --prepaid")
	}
	if c.Warn != "" {
		if q.Warn, err = strconv.Atoi(strings.TrimSuffix(strings.TrimRight(c.Warn, " %"), ".0")); err != nil || q.Warn == 0 {
			return q, fmt.Errorf("%.40q is not a percentage from 1 to 100", c.Warn)
		}
	}
	if q.Bytes, err = quantity.Bytes(cmp.Or(c.Bytes, "0")); err == nil {
		q.Throttle, err = parseThrottle(c.Throttle)
	}
	return q, err
}

func parseThrottle(text string) (int64, error) { return quantity.Rate(cmp.Or(text, "0 bit/s")) }

func (c quotaSetCmd) Run(ctx context.Context, e *env, client *api.Client) error {
	q, err := c.quota()
	if err != nil {
		return err
	}
	result, err := client.SetQuotas(ctx, quota.Setting{Quotas: []quota.Quota{q}})
	if err = cmp.Or(err, firstRefusal(result.Refusals)); err != nil {
		return err
	}
	return showQuotas(ctx, e, client, q.Account)
}

var quotaColumns = []sheet.Column{
	{"bytes", "limit", "quota"},
	{"user", "username", "login"},
	{"customer", "department", "project"},
	{"per", "window", "period"},
	{"direction"},
	{"class", "classes"},
	{"warn", "warning"},
	{"throttle", "rate"},
}

type quotaImportCmd struct{ sheetFile }

func (c quotaImportCmd) Run(ctx context.Context, e *env, client *api.Client) error {
	parse := func(cells []string) (quota.Quota, error) {
		set := quotaSetCmd{Bytes: cells[0], Per: cells[3], Direction: cells[4], Warn: cells[6], Throttle: cells[7]}
		set.User, set.Customer, set.Class = cells[1], cells[2], strings.Fields(strings.ReplaceAll(cells[5], ",", " "))
		if (set.User == "") == (set.Customer == "") || set.Bytes == "" {
			return quota.Quota{}, errors.New(`it needs either a user or a customer, and bytes or the word "prepaid"`)
		}
		if set.Prepaid = strings.EqualFold(set.Bytes, "prepaid"); set.Prepaid {
			set.Bytes = ""
		}
		return set.quota()
	}
	var result quota.Settled
	if err := importSheet(c.sheetFile, 1, quotaColumns, parse, func(all []quota.Quota, dryRun bool) (_ map[int]string, err error) {
		result, err = client.SetQuotas(ctx, quota.Setting{Quotas: all, DryRun: dryRun})
		return result.Refusals, err
	}); err != nil {
		return err
	}
	if e.json {
		return show(e, result.Quotas, "", nil)
	}
	e.say("%s %s.", c.verb("Set", "set"), count(len(result.Quotas), "quota"))
	return nil
}

type quotaRemoveCmd struct {
	limited
	Name string `help:"Only the quota of this name, as list shows it."`
}

func (c quotaRemoveCmd) Run(ctx context.Context, e *env, client *api.Client) error {
	a, err := c.get()
	if err == nil {
		err = client.RemoveQuota(ctx, a, c.Name)
	}
	if err == nil {
		e.say("Removed.")
	}
	return err
}

type topUpCmd struct {
	account
	Amount string `help:"Money, in the tariffs' currency. A negative amount corrects an earlier one."`
	Bytes  string `help:"Bytes, for each of the account's quotas until its window has moved on." placeholder:"N"`
	Note   string `help:"What it is for."`
	ID     string `help:"A reference, such as a payment's. With it, running the command twice counts once."`
}

func (c topUpCmd) Run(ctx context.Context, e *env, client *api.Client) error {
	a, err1 := c.get()
	amount, err2 := money.Parse(cmp.Or(c.Amount, "0"))
	bytes, err3 := quantity.Bytes(cmp.Or(c.Bytes, "0"))
	if err := cmp.Or(err1, err2, err3); err != nil || a == "" {
		return cmp.Or(err, errors.New("give a user or --customer"))
	}
	statuses, err := client.Quotas(ctx, a)
	if err != nil {
		return err
	}
	if _, err := client.TopUp(ctx, quota.TopUp{ID: c.ID, Account: a, Amount: amount, Bytes: bytes, Note: c.Note}); err != nil {
		return err
	}
	if !slices.ContainsFunc(statuses, func(s quota.Status) bool { return s.Prepaid == (bytes == 0) }) {
		note("it is stored, and counts once the account has a quota %s: see `multiip quota set`", cmp.Or(when(bytes == 0, "that is prepaid"), "of bytes"))
	}
	return showQuotas(ctx, e, client, a)
}

type topUpsCmd struct{ account }

func (c topUpsCmd) Run(ctx context.Context, e *env, client *api.Client) error {
	a, err := c.get()
	if err != nil {
		return err
	}
	topUps, err := client.TopUps(ctx, a)
	if err != nil {
		return err
	}
	return show(e, topUps, "MADE ACCOUNT AMOUNT BYTES ID NOTE", func(t quota.TopUp) []string {
		return []string{stamp(t.Made), string(t.Account), when(t.Bytes == 0, t.Amount.String()), when(t.Bytes > 0, number(t.Bytes)), t.ID, t.Note}
	})
}
