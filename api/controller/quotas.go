package controller

import (
	"context"

	"github.com/multiip/multiip/api/internal/paging"
	"github.com/multiip/multiip/api/internal/trust"
	"github.com/multiip/multiip/billing/blocklist"
	"github.com/multiip/multiip/billing/book"
	"github.com/multiip/multiip/billing/quota"
)

func (r router) addQuotas() {
	type selection struct {
		Account book.Account `query:"account"`
		paging.Page
	}
	type removal struct {
		Account book.Account `query:"account" required:"true"`
		Name    string       `query:"name" doc:"Without it, all the account's quotas go."`
	}
	list(r, r.operation("GET /quotas", "List quotas, and what is used of them", customers), func(ctx context.Context, in *selection) ([]quota.Status, error) {
		return ofAccount(ctx, in.Account, r.billing.Quotas.Statuses)
	})
	answer(r, large(r.operation("POST /quotas", "Set quotas, all or none", admins)), func(ctx context.Context, in *body[quota.Setting]) (quota.Settled, error) {
		return r.billing.Quotas.Set(ctx, in.Body)
	})
	accept(r, r.operation("DELETE /quotas", "Remove quotas", admins), func(ctx context.Context, in *removal) error {
		return r.billing.Quotas.Remove(ctx, in.Account, in.Name)
	})
	list(r, r.operation("GET /topups", "List top-ups", customers), func(ctx context.Context, in *selection) ([]quota.TopUp, error) {
		return ofAccount(ctx, in.Account, r.billing.Quotas.TopUps)
	})
	answer(r, r.operation("POST /topups", "Add money or bytes", admins), func(ctx context.Context, in *body[quota.TopUp]) (quota.TopUp, error) {
		if key := callerOf(ctx).retryKey(); in.Body.ID == "" && key != "" {
			in.Body.ID = trust.Hash(key)[:26]
		}
		return r.billing.Quotas.TopUp(ctx, in.Body)
	})
}

func (r router) addBlocks() {
	type poll struct {
		After string `query:"after"`
		Wait  string `query:"wait" default:"0s"`
	}
	type user struct {
		User string `query:"user" required:"true"`
	}
	answer(r, r.operation("GET /blocklist", "Get the block list, or wait for one after a version", enforcers), func(ctx context.Context, in *poll) (blocklist.List, error) {
		wait, err := parseWait(in.Wait)
		if err != nil {
			return blocklist.List{}, err
		}
		return r.billing.Quotas.Blocklist(ctx, in.After, wait)
	})
	accept(r, r.operation("POST /blocklist", "Block or throttle a user by hand", admins), func(ctx context.Context, in *body[quota.Block]) error {
		return r.billing.Quotas.Block(ctx, in.Body)
	})
	accept(r, r.operation("DELETE /blocklist", "Lift a block by hand", admins), func(ctx context.Context, in *user) error {
		return r.billing.Quotas.Unblock(ctx, in.User)
	})
}
