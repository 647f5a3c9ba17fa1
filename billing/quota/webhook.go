package quota

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/multiip/multiip/internal/sqldb"
)

const (
	callTimeout  = 10 * time.Second
	longestPause = 10 * time.Minute
)

// Webhook is where alerts go. They are signed as the Standard Webhooks specification says.
type Webhook struct {
	URL string
	Key []byte
}

// alert is the body of a call.
type alert struct {
	ID string `json:"id"`
	// Type is quota.warning or quota.exceeded.
	Type      string    `json:"type"`
	Timestamp time.Time `json:"timestamp"`
	Data      Status    `json:"data"`
}

// raise stores an alert for each state that has had none. Controllers agree on its id, so one of them does.
func (k *Keeper) raise(ctx context.Context, v *view) error {
	if k.webhook.URL == "" || v == k.alerted {
		return nil
	}
	var fresh []alert
	raised := map[string]bool{}
	for _, s := range v.statuses {
		if s.State == OK {
			continue
		}
		digest := sha256.Sum256(fmt.Appendln(nil, s.Account, s.Name, s.State, s.episode))
		id := fmt.Sprintf("%x", digest[:16])
		if raised[id] = true; !k.raised[id] {
			fresh = append(fresh, alert{id, "quota." + string(s.State), v.made.UTC(), s})
		}
	}
	if len(fresh) > 0 {
		if err := k.db.Write(ctx, func(tx *sqldb.Tx) error {
			return sqldb.Insert(tx, `INSERT INTO alerts (id, account, raised, due, body) VALUES ... ON CONFLICT DO NOTHING`, func(a *alert) sqldb.Row {
				return sqldb.Row{a.ID, a.Data.Account, sqldb.Time(&a.Timestamp), sqldb.Time(&a.Timestamp), sqldb.JSON(a)}
			}, fresh)
		}); err != nil {
			return err
		}
	}
	k.raised, k.alerted = raised, v
	return nil
}

type waiting struct {
	id, body    string
	raised, due time.Time
}

// deliver sends the alerts that are due, oldest first, up to the first that fails.
func (k *Keeper) deliver(ctx context.Context) error {
	due, err := sqldb.Select(ctx, k.db, func(w *waiting) sqldb.Row {
		return sqldb.Row{&w.id, &w.body, sqldb.Time(&w.raised), sqldb.Time(&w.due)}
	},
		`SELECT id, body, raised, due FROM alerts WHERE due > 0 AND due <= $1 ORDER BY due LIMIT 1000`, k.source.Now().UnixMicro())
	for _, w := range due {
		// Putting it off claims it from other controllers.
		claimed, err := k.db.Exec(ctx, `UPDATE alerts SET due = $3 WHERE id = $1 AND due = $2`, w.id, sqldb.Time(&w.due), k.source.Now().Add(2*callTimeout).UnixMicro())
		if err != nil {
			return err
		}
		if claimed == 0 {
			continue
		}
		var next time.Time
		failure := k.webhook.call(ctx, w.id, w.body)
		if now := k.source.Now(); failure != nil {
			next = now.Add(min(now.Sub(w.raised), longestPause))
		}
		if _, err := k.db.Exec(ctx, `UPDATE alerts SET due = $2 WHERE id = $1`, w.id, sqldb.Time(&next)); err != nil || failure != nil {
			return errors.Join(failure, err)
		}
	}
	return err
}

// ForgetAlerts forgets those that were raised before a time.
func (k *Keeper) ForgetAlerts(ctx context.Context, before time.Time) error {
	_, err := k.db.Exec(ctx, `DELETE FROM alerts WHERE raised < $1`, before.UnixMicro())
	return err
}

var caller = &http.Client{Timeout: callTimeout, CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}

func (w Webhook) call(ctx context.Context, id, body string) error {
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, w.URL, strings.NewReader(body))
	if err != nil {
		return err
	}
	sent, signature := strconv.FormatInt(time.Now().Unix(), 10), hmac.New(sha256.New, w.Key)
	fmt.Fprintf(signature, "%s.%s.%s", id, sent, body)
	request.Header = http.Header{
		"Content-Type": {"application/json"}, "Webhook-Id": {id}, "Webhook-Timestamp": {sent},
		"Webhook-Signature": {"v1," + base64.StdEncoding.EncodeToString(signature.Sum(nil))},
	}
	response, err := caller.Do(request)
	if failure, is := errors.AsType[*url.Error](err); is {
		return failure.Err // without the URL, which may hold a secret
	}
	defer response.Body.Close()
	if response.StatusCode >= http.StatusMultipleChoices {
		return fmt.Errorf("it answered %s", response.Status)
	}
	return nil
}
