package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/multiip/multiip/api"
	"github.com/multiip/multiip/ipam"
)

type tokenCmd struct {
	Add    tokenAddCmd    `cmd:"" help:"Make a token, and print its secret. That is shown only once."`
	List   tokenListCmd   `cmd:"" help:"List the tokens that have not expired."`
	Revoke tokenRevokeCmd `cmd:"" help:"End a token, and its sign-ins, at once."`
}

type tokenAddCmd struct {
	Name     string        `arg:"" help:"Who or what will use it, for the audit log."`
	Role     string        `help:"admin, or read-only, which is the default." enum:",admin,read-only,customer" default:""`
	Customer string        `help:"Let it read only this customer's usage, quotas and invoices."`
	TTL      ipam.Duration `default:"90d" help:"How long it lasts."`
}

func (c tokenAddCmd) Run(ctx context.Context, e *env, client *api.Client) error {
	role := cmp.Or(c.Role, when(c.Customer != "", api.RoleCustomer), api.RoleReadOnly)
	if c.TTL <= 0 {
		return errors.New("a token lasts more than no time: give a --ttl such as 30d")
	}
	token, err := client.AddToken(ctx, api.TokenRequest{Name: strings.ToLower(c.Name), Role: role, Customer: c.Customer, TTL: c.TTL})
	if err != nil {
		return err
	}
	if e.json {
		return show(e, []api.NewToken{token}, "", nil)
	}
	fmt.Println(token.Secret)
	if cfg := e.loaded; cfg != nil && cfg.Controller != nil && cfg.Controller.Listen == "" {
		note(`the API and the dashboard are off: set listen = ":7443" in [controller], and reload`)
	}
	return nil
}

type tokenListCmd struct{}

func (tokenListCmd) Run(ctx context.Context, e *env, client *api.Client) error {
	tokens, err := client.Tokens(ctx)
	if err != nil {
		return err
	}
	return show(e, tokens, "NAME ROLE CUSTOMER CREATED EXPIRES", func(t api.Token) []string {
		return []string{t.Name, t.Role, t.Customer, stamp(t.Created), stamp(t.Expires)}
	})
}

type tokenRevokeCmd struct {
	Name string `arg:""`
}

func (c tokenRevokeCmd) Run(ctx context.Context, e *env, client *api.Client) error {
	err := client.RevokeToken(ctx, strings.ToLower(c.Name))
	if err == nil {
		e.say("Revoked the token %s.", c.Name)
	}
	return err
}

type auditCmd struct {
	Actor  string `help:"Only this one's changes, such as token:ann."`
	Period period `embed:""`
	Limit  int    `default:"100" help:"How many of the latest changes."`
}

func (c auditCmd) Run(ctx context.Context, e *env, client *api.Client) error {
	from, to, err := c.Period.parse(time.Local)
	if err != nil {
		return err
	}
	entries, err := client.Audit(ctx, c.Actor, from, to, c.Limit)
	if err != nil {
		return err
	}
	defer noteLimit(len(entries), c.Limit)
	slices.Reverse(entries)
	return show(e, entries, "TIME ACTOR ADDRESS STATUS ACTION DETAIL", func(a api.AuditEntry) []string {
		return []string{stamp(a.Time), a.Actor, a.Address, when(a.Status != 0, number(a.Status)), a.Action, fmt.Sprintf("%.120s", a.Detail)}
	})
}

type authorityCmd struct{}

func (authorityCmd) Run(ctx context.Context, e *env, client *api.Client) error {
	authority, err := client.Authority(ctx)
	if err == nil && e.json {
		return show(e, []api.Authority{authority}, "", nil)
	}
	fmt.Print(authority.PEM)
	return err
}
