package stores

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/multiip/multiip/billing/book"
	"github.com/multiip/multiip/billing/money"
	"github.com/multiip/multiip/billing/quota"
	"github.com/multiip/multiip/meter/ledger"
)

var ann = book.User("ann")

func (f *firm) limit(q quota.Quota) {
	if refusals := must(f.Quotas.Set(bg, quota.Setting{Quotas: []quota.Quota{q}})).Refusals; len(refusals) > 0 {
		panic(refusals[0])
	}
}

// listed checks the block list, as "USER ACTION".
func (f *firm) listed(t *testing.T, what string, want ...string) {
	t.Helper()
	var got []string
	for _, e := range must(f.Quotas.Blocklist(bg, "", 0)).Entries {
		got = append(got, e.User+" "+string(e.Action))
	}
	same(t, what, got, want)
}

func TestAQuotaWarnsBlocksAndLifts(t *testing.T) {
	onBoth(t, func(t *testing.T, source string) {
		f := newFirm(open(t, source), quota.Webhook{})
		f.limit(quota.Quota{Account: ann, Bytes: 1000})
		f.use("ann", "default", at("03-01 00:00"), 400, 399)
		f.use("bob", "default", at("03-01 00:00"), 5000, 0)
		f.listed(t, "below the warning")
		f.use("ann", "default", at("03-10 10:00"), 1, 0)
		check(f.ledger.Compact(bg, ledger.Retention{}))
		f.listed(t, "at the warning", "ann warn")
		f.use("ann", "default", at("03-02 10:00"), 0, 200)
		f.listed(t, "after a late reading", "ann block")
		for range 2 {
			must(f.Quotas.TopUp(bg, quota.TopUp{ID: "once", Account: ann, Bytes: 200}))
		}
		f.listed(t, "after a top-up", "ann warn")
		refused(t, errOf(f.Quotas.TopUp(bg, quota.TopUp{ID: "once", Account: ann, Bytes: 1})), "another top-up")
		f.use("ann", "default", at("03-31 23:59"), 200, 0)
		f.listed(t, "with that used up", "ann block")
		f.limit(quota.Quota{Account: ann, Bytes: 2000})
		f.listed(t, "with a raised quota")
		f.limit(quota.Quota{Account: ann, Bytes: 1000, Throttle: 1e6})
		f.listed(t, "with a lowered one", "ann throttle")
		f.now = at("04-01 00:00")
		f.listed(t, "in April")
		same(t, "April's limit", must(f.Quotas.Statuses(bg, ann))[0].Limit, 1000)
	})
}

func TestWhatAQuotaCounts(t *testing.T) {
	f := newFirm(scratch(t), quota.Webhook{})
	f.enrol("ann", "physics", at("03-29 00:00"))
	f.enrol("bob", "physics", time.Time{})
	f.use("ann", "near", at("03-28 11:50"), 1, 2)
	f.use("ann", "far", at("03-28 23:59"), 4, 8)
	f.use("ann", "far", at("03-29 00:00"), 16, 32)
	f.use("bob", "near", at("03-29 13:00"), 64, 128)
	for _, q := range []quota.Quota{
		{Account: ann, Per: "day"},
		{Account: ann, Per: "24h"},
		{Account: ann, Direction: "in"},
		{Account: ann, Direction: "OUT", Classes: []string{"far"}},
		{Account: book.Customer("PHYSICS"), Bytes: 240},
		{Account: quota.Everyone, Per: "day"},
	} {
		if q.Bytes == 0 {
			q.Bytes = 1e6
		}
		f.limit(q)
	}
	used := map[string]int64{}
	for _, s := range must(f.Quotas.Statuses(bg, "")) {
		used[fmt.Sprint(s.Account, " ", s.Name)] = s.Used
	}
	expect(t, "used", used, map[string]int64{
		"user:ann day": 48, "user:ann 1d": 60, "user:ann month-in": 42, "user:ann month-out+far": 20,
		"customer:physics month": 240, "everyone day": 0, "user:bob day": 192,
	})
	f.listed(t, "a customer at its limit", "ann block", "bob block")
	f.enrol("ann", "", time.Time{})
	f.listed(t, "after one has left", "bob block")

	statement := must(f.Statement(bg, "bob"))
	same(t, "what a member sees", fmt.Sprint(statement.BytesIn, statement.Quotas[1].Used, statement.Quotas[1].State), "128 0exceeded")
}

func TestARollingWindowLiftsAsTrafficLeavesIt(t *testing.T) {
	f := newFirm(scratch(t), quota.Webhook{})
	f.limit(quota.Quota{Account: ann, Bytes: 100, Per: "7d"})
	f.use("ann", "default", at("03-02 10:20"), 60, 0)
	f.use("ann", "default", at("03-05 10:00"), 60, 0)
	f.now = at("03-09 10:24")
	check(f.ledger.Compact(bg, ledger.Retention{}))
	f.listed(t, "a week later", "ann block")
	f.now = at("03-09 10:25")
	f.listed(t, "a bucket later")
}

func TestAPrepaidBalanceCarriesOverMonths(t *testing.T) {
	onBoth(t, func(t *testing.T, source string) {
		f := newFirm(open(t, source), quota.Webhook{})
		balance := func(what, want string) {
			t.Helper()
			same(t, what, must(f.Quotas.Statuses(bg, ann))[0].Balance.String(), want)
		}
		f.tariff(perGB("2026-01-01", "1"))
		f.limit(quota.Quota{Account: ann, Prepaid: true})
		f.listed(t, "with no money", "ann block")
		must(f.Quotas.TopUp(bg, quota.TopUp{Account: ann, Amount: must(money.Parse("10"))}))
		f.use("ann", "default", at("03-05 10:00"), 3*gb, 0)
		balance("at first", "7.00")
		f.use("ann", "default", at("04-05 10:00"), 5*gb, 0)
		balance("with March open", "2.00")
		f.listed(t, "with a fifth left", "ann warn")
		must(f.Office.Close(bg, "2026-03"))
		balance("with March closed", "2.00")
		f.use("ann", "default", at("04-01 10:00"), 2500e6, 0)
		balance("after a late reading", "-0.50")
		f.listed(t, "overdrawn", "ann block")
		must(f.Quotas.TopUp(bg, quota.TopUp{Account: ann, Amount: must(money.Parse("20.50"))}))
		f.listed(t, "after a top-up")
	})
}

func TestABadQuotaChangesNothing(t *testing.T) {
	f := newFirm(scratch(t), quota.Webhook{})
	f.limit(quota.Quota{Account: ann, Bytes: 5})
	for cause, bad := range map[string]quota.Quota{
		"rolling window": {Account: ann, Per: "week"}, "not from 0": {Account: ann, Bytes: -1}, "direction": {Account: ann, Direction: "up"},
		"no customer": {Account: book.Customer("x")}, "needs prices": {Account: ann, Prepaid: true}, "throttle": {Account: ann, Throttle: 5},
		"given twice": {Account: ann}, "warning": {Account: ann, Warn: 101}, "not an account": {Account: "ann"},
	} {
		result := must(f.Quotas.Set(bg, quota.Setting{Quotas: []quota.Quota{{Account: ann, Bytes: 6}, bad}}))
		refused(t, fmt.Errorf("%s", result.Refusals[1]), cause)
		same(t, "the limit", must(f.Quotas.Statuses(bg, ann))[0].Limit, 5)
	}
}

func TestAWebhookIsSignedRetriedAndCalledOnceByTwoControllers(t *testing.T) {
	onBoth(t, func(t *testing.T, source string) {
		var tries atomic.Int32
		calls, key := make(chan string, 10), []byte("sixteen characters")
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			body, mac := must(io.ReadAll(r.Body)), hmac.New(sha256.New, key)
			mac.Write([]byte(r.Header.Get("webhook-id") + "." + r.Header.Get("webhook-timestamp") + "." + string(body)))
			var alert struct {
				Type string
				Data struct{ Account string }
			}
			check(json.Unmarshal(body, &alert))
			if tries.Add(1) == 1 {
				w.WriteHeader(http.StatusBadGateway)
			} else {
				calls <- fmt.Sprint(alert, r.Header.Get("webhook-signature") == "v1,"+base64.StdEncoding.EncodeToString(mac.Sum(nil)))
			}
		}))
		defer server.Close()
		hook := quota.Webhook{URL: server.URL, Key: key}
		f := newFirm(open(t, source), hook)
		f.use("ann", "default", at("03-01 10:00"), 90, 0)
		ctx, stop := context.WithCancel(bg)
		var controllers sync.WaitGroup
		controllers.Go(func() { f.Quotas.Run(ctx) })
		controllers.Go(func() { f.controller(hook).Quotas.Run(ctx) })
		defer controllers.Wait()
		defer stop()
		next := func(wait time.Duration) string {
			select {
			case call := <-calls:
				return call
			case <-time.After(wait):
				return "none"
			}
		}
		f.limit(quota.Quota{Account: ann, Bytes: 100})
		same(t, "the first call", next(20*time.Second), "{quota.warning {user:ann}} true")
		f.limit(quota.Quota{Account: ann, Bytes: 90})
		same(t, "the second", next(20*time.Second), "{quota.exceeded {user:ann}} true")
		same(t, "any other", next(1200*time.Millisecond), "none")
	})
}
