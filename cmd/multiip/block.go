package main

import (
	"cmp"
	"context"
	"time"

	"github.com/multiip/multiip/api"
	"github.com/multiip/multiip/billing/blocklist"
	"github.com/multiip/multiip/billing/quota"
	"github.com/multiip/multiip/internal/duration"
	"github.com/multiip/multiip/internal/moment"
	"github.com/multiip/multiip/internal/quantity"
)

type blockCmd struct {
	User     string            `arg:""`
	Throttle string            `help:"Leave this rate, such as 1Mbit/s." placeholder:"RATE"`
	For      duration.Duration `help:"Lift it after this long." xor:"end" placeholder:"2h"`
	Until    string            `help:"Lift it at this time." xor:"end" placeholder:"TIME"`
	Reason   string            `help:"What the user is told."`
}

func (c blockCmd) Run(ctx context.Context, e *env, client *api.Client) error {
	rate, err1 := parseThrottle(c.Throttle)
	until, err2 := moment.Parse(c.Until, time.Now(), time.Local)
	if c.For > 0 {
		until = time.Now().Add(c.For.Std())
	}
	err := cmp.Or(err1, err2)
	if err == nil {
		err = client.Block(ctx, quota.Block{User: c.User, Throttle: rate, Until: until, Reason: c.Reason})
	}
	if err == nil {
		e.say("%s is %s.", printable(c.User), cmp.Or(when(rate > 0, "throttled"), "blocked"))
	}
	return err
}

type unblockCmd struct {
	User string `arg:""`
}

func (c unblockCmd) Run(ctx context.Context, e *env, client *api.Client) error {
	if err := client.Unblock(ctx, c.User); err != nil {
		return err
	}
	e.say("Lifted the block of %s.", printable(c.User))
	list, err := client.Blocklist(ctx, "", 0)
	if verdicts, _ := list.At(time.Now()); verdicts.Restricts(c.User) {
		note("a quota still holds: see `multiip quota list`")
	}
	return err
}

type blocklistCmd struct{}

func (blocklistCmd) Run(ctx context.Context, e *env, client *api.Client) error {
	list, err := client.Blocklist(ctx, "", 0)
	if err != nil {
		return err
	}
	return show(e, list.Entries, "USER ACTION RATE UNTIL REASON", func(entry blocklist.Entry) []string {
		return []string{entry.User, string(entry.Action), when(entry.Rate > 0, quantity.FormatRate(entry.Rate)), stamp(entry.Until), entry.Reason}
	})
}
