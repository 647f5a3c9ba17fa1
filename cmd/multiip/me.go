package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/multiip/multiip/billing/quota"
	"github.com/multiip/multiip/cmd/multiip/internal/config"
	"github.com/multiip/multiip/internal/quantity"
	"github.com/multiip/multiip/loginhook"
)

type meCmd struct {
	Tariff bool `help:"Print the tariff that applies to you."`
}

// userSocket does without the config, which may be for root's eyes only.
func userSocket(e *env) string {
	cfg, err := config.Load(e.path)
	if err != nil {
		cfg = &config.Config{RunDir: config.RunDir}
	}
	return cfg.Socket("user")
}

func (c meCmd) Run(ctx context.Context, e *env) error {
	me, err := loginhook.Ask(ctx, userSocket(e))
	switch {
	case err != nil:
		return err
	case c.Tariff && me.Tariff != nil:
		return showSource(e, *me.Tariff)
	case c.Tariff:
		return errors.New(cmp.Or(me.Problem, "no tariff applies to you"))
	case e.json:
		err = show(e, []loginhook.Answer{me}, "", nil)
	case me.User != "":
		err = describeMe(e, me)
	}
	if me.Problem != "" {
		return errors.New(me.Problem)
	}
	return err
}

func describeMe(e *env, me loginhook.Answer) error {
	line := func(key, value string) {
		if value != "" {
			fmt.Printf("%-9s %s\n", key, printable(value))
		}
	}
	line("User", me.User)
	line("Address", cmp.Or(strings.Trim(fmt.Sprint(me.Addresses), "[]"), "none of your own"))
	line("Customer", me.Customer)
	if me.Restriction != nil {
		line("Note", me.Restriction.String())
	}
	if me.Problem != "" {
		return nil
	}
	line("Usage", fmt.Sprintf("%s out and %s in, in %s", quantity.FormatBytes(me.BytesOut), quantity.FormatBytes(me.BytesIn), me.Period))
	line("Cost", when(me.Currency != "", fmt.Sprint(me.Cost, " ", me.Currency, " so far", when(me.Customer != "", ", for your own usage priced alone"))))
	if len(me.Quotas) > 0 {
		fmt.Println()
		if err := show(e, me.Quotas, quotaHeader, func(s quota.Status) []string {
			cells := quotaCells(s)
			cells[2] = when(!s.Account.IsCustomer(), cells[2])
			return cells
		}); err != nil {
			return err
		}
	}
	if len(me.Lines) == 0 {
		return nil
	}
	fmt.Println()
	return showLines(e, me.Lines)
}
