package quota

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/multiip/multiip/billing/book"
	"github.com/multiip/multiip/meter/ledger"
)

// traffic judges quotas of bytes. It cuts each window into pieces, and sums
// again only those for which the ledger has changed: as a rule, this hour.
type traffic struct {
	ledger *ledger.Ledger
	pieces map[piece]sums
}

// piece is a time, in seconds, that is part of a window.
type piece struct{ from, to int64 }

type sums struct {
	revision int64
	users    map[string]bool // nil for all
	rows     map[string][]ledger.Row
}

func (t *traffic) forget() { t.pieces = nil }

// cut returns the pieces of a span. Days and hours of UTC are what the ledger rolls up.
func cut(s book.Span, now time.Time) (pieces []piece) {
	const day = 24 * time.Hour
	from := s.From
	for _, at := range []time.Time{s.From.Add(day - 1).Truncate(day), now.Truncate(day), now.Truncate(time.Hour)} {
		if at.After(from) && at.Before(s.To) && !at.After(now) {
			pieces, from = append(pieces, piece{from.Unix(), at.Unix()}), at
		}
	}
	return append(pieces, piece{from.Unix(), s.To.Unix()})
}

// need has the users whose traffic is wanted in each piece. Nil is all.
type need map[piece]map[string]bool

func (n need) add(p piece, stay book.Stay) {
	users, known := n[p]
	switch {
	case stay.Account == Everyone:
		n[p] = nil
	case !known:
		n[p] = map[string]bool{stay.User: true}
	case users != nil:
		users[stay.User] = true
	}
}

func (t *traffic) judge(ctx context.Context, v *view) (statuses []Status, _ error) {
	quotas := slices.DeleteFunc(slices.Clone(v.settings.quotas), func(q Quota) bool { return q.Prepaid })
	wanted, own := need{}, map[key]bool{}
	for _, q := range quotas {
		if own[q.key()] = true; v.window(q).To.IsZero() {
			v.windows[q.Per] = q.window(v.book, v.made)
		}
		for _, stay := range v.stays(q.Account, v.window(q)) {
			for _, p := range cut(stay.Span, v.made) {
				wanted.add(p, stay)
			}
		}
	}
	if err := t.read(ctx, wanted); err != nil {
		return nil, err
	}
	for _, q := range quotas {
		statuses = append(statuses, v.status(q, q.Account, t.used(v, q, q.Account)))
		if q.Account != Everyone {
			continue
		}
		for user := range t.users(cut(v.window(q), v.made)) {
			if account := book.User(user); !own[key{account, q.Name}] {
				statuses = append(statuses, v.status(q, account, t.used(v, q, account)))
			}
		}
	}
	return statuses, nil
}

func (t *traffic) read(ctx context.Context, wanted need) error {
	pieces := map[piece]sums{}
	for p, users := range wanted {
		from, to := time.Unix(p.from, 0), time.Unix(p.to, 0)
		revision, err := t.ledger.Revision(ctx, from, to)
		if err != nil {
			return err
		}
		if old, known := t.pieces[p]; known && old.revision == revision && maps.Equal(old.users, users) {
			pieces[p] = old
			continue
		}
		report, err := t.ledger.Usage(ctx, ledger.Query{Users: users, From: from, To: to, By: []string{"user", "class"}})
		if err != nil {
			return err
		}
		pieces[p] = sums{revision, users, map[string][]ledger.Row{}}
		for _, row := range report.Rows {
			pieces[p].rows[row.User] = append(pieces[p].rows[row.User], row)
		}
	}
	t.pieces = pieces
	return nil
}

func (t *traffic) users(pieces []piece) map[string]bool {
	users := map[string]bool{}
	for _, p := range pieces {
		for user := range t.pieces[p].rows {
			users[user] = true
		}
	}
	return users
}

func (t *traffic) used(v *view, q Quota, account book.Account) (bytes int64) {
	for _, stay := range v.stays(account, v.window(q)) {
		for _, p := range cut(stay.Span, v.made) {
			for _, row := range t.pieces[p].rows[stay.User] {
				bytes += q.counts(row)
			}
		}
	}
	return bytes
}

func (q Quota) counts(row ledger.Row) int64 {
	switch {
	case len(q.Classes) > 0 && !slices.Contains(q.Classes, row.Class):
		return 0
	case q.Direction == "in":
		return row.BytesIn
	case q.Direction == "out":
		return row.BytesOut
	}
	return row.BytesIn + row.BytesOut
}

// window is [Quota.window], which is the same for many quotas.
func (v *view) window(q Quota) book.Span { return v.windows[q.Per] }

// status judges an account by a quota of bytes, which is its own or everyone's.
func (v *view) status(q Quota, account book.Account, used int64) Status {
	window := v.window(q)
	s := Status{Quota: q, State: OK, Inherited: account != q.Account, Limit: q.Bytes, Used: used, From: window.From, Until: window.To}
	s.Account = account
	for _, t := range v.settings.topUps[account] {
		if !t.Made.Before(window.From) {
			s.Limit = min(s.Limit+t.Bytes, maxBytes)
		}
	}
	s.episode = fmt.Sprint(window.From.Unix(), s.Limit)
	if q.Per != "day" && q.Per != "month" {
		s.Until, s.episode = time.Time{}, fmt.Sprint(v.made.Truncate(q.rolling()).Unix(), s.Limit)
	}
	switch {
	case account == Everyone:
	case used >= s.Limit:
		s.State = Exceeded
	case used >= s.Limit/100*int64(q.Warn)+s.Limit%100*int64(q.Warn)/100:
		s.State = Warning
	}
	return s
}
