package quota

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/multiip/multiip/billing/blocklist"
	"github.com/multiip/multiip/billing/book"
	"github.com/multiip/multiip/billing/invoice"
	"github.com/multiip/multiip/billing/rating"
	"github.com/multiip/multiip/internal/fault"
	"github.com/multiip/multiip/internal/pace"
	"github.com/multiip/multiip/internal/sqldb"
)

const (
	// lookPeriod is how soon a change through another controller is seen.
	lookPeriod = 200 * time.Millisecond
	// maxAge bounds how late a charge for time, or a moving window, takes effect.
	maxAge = 5 * time.Second
)

// Keeper keeps quotas, and judges accounts by them. Each of the processes that
// share a database works the same verdicts out for itself, so none is stored.
type Keeper struct {
	db      *sqldb.DB
	books   *book.Store
	source  rating.Source
	webhook Webhook
	bell    pace.Bell

	// judging is held while a view is made, and guards what that remembers.
	judging  sync.Mutex
	traffic  traffic
	spending spending

	// These belong to Run.
	alerted *view
	raised  map[string]bool

	mu      sync.Mutex
	view    *view         // nil until the first has been made
	changed chan struct{} // closed when the list has
}

// view is the verdicts, and what they rest on. It does not change.
type view struct {
	book     *book.Book
	settings *settings
	revision int64
	made     time.Time

	windows  map[string]book.Span
	statuses []Status
	list     blocklist.List
}

// NewKeeper returns the keeper of the quotas in db.
func NewKeeper(db *sqldb.DB, books *book.Store, source rating.Source, office *invoice.Office, webhook Webhook) *Keeper {
	return &Keeper{
		db: db, books: books, source: source, webhook: webhook, bell: pace.NewBell(), changed: make(chan struct{}),
		traffic: traffic{ledger: source.Ledger}, spending: spending{source: source, office: office},
	}
}

// Run keeps the list current and calls the webhook, until ctx ends.
func (k *Keeper) Run(ctx context.Context) {
	var tasks sync.WaitGroup
	defer tasks.Wait()
	judging, calling := pace.Trouble{Task: "check quotas"}, pace.Trouble{Task: "call the webhook"}
	if k.webhook.URL != "" {
		tasks.Go(func() { pace.Every(ctx, time.Second, func() { calling.Note(ctx, k.deliver(ctx)) }) })
	}
	k.bell.Loop(ctx, lookPeriod, func() {
		v, err := k.current(ctx)
		if err == nil {
			err = k.raise(ctx, v)
		}
		judging.Note(ctx, err)
	})
}

// Look has the keeper look at once for what has changed.
func (k *Keeper) Look() { k.bell.Ring() }

func (k *Keeper) last() (*view, <-chan struct{}) {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.view, k.changed
}

// current returns a view that has every change made before the call.
func (k *Keeper) current(ctx context.Context) (*view, error) {
	k.judging.Lock()
	defer k.judging.Unlock()
	old, _ := k.last()
	old = cmp.Or(old, &view{})
	v := &view{made: k.source.Now(), windows: map[string]book.Span{}}
	err := k.db.Read(ctx, func(tx *sqldb.Tx) (err error) {
		if v.book, err = k.books.ReadIn(tx); err == nil {
			v.settings, err = readSettings(tx, old.settings)
		}
		return err
	})
	if err == nil && len(v.settings.quotas) > 0 {
		v.revision, err = k.source.Ledger.Revision(ctx, v.made.AddDate(0, 0, -32), v.made.Add(time.Hour))
	}
	if err != nil {
		return nil, err
	}
	if same := v.settings == old.settings && v.book.Version == old.book.Version; !same {
		k.traffic.forget()
		k.spending.forget()
	} else if v.revision == old.revision && v.made.Truncate(maxAge).Equal(old.made.Truncate(maxAge)) {
		return old, nil
	}
	if err := k.judge(ctx, v); err != nil {
		return nil, err
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.view = v; v.list.Version != old.list.Version {
		close(k.changed)
		k.changed = make(chan struct{})
	}
	return v, nil
}

func (k *Keeper) judge(ctx context.Context, v *view) error {
	bytes, err := k.traffic.judge(ctx, v)
	if err != nil {
		return err
	}
	prepaid, err := k.spending.judge(ctx, v)
	if err != nil {
		return err
	}
	v.statuses = slices.Concat(bytes, prepaid)
	slices.SortFunc(v.statuses, func(a, b Status) int { return cmp.Or(cmp.Compare(a.Account, b.Account), cmp.Compare(a.Name, b.Name)) })
	var entries []blocklist.Entry
	for _, s := range v.statuses {
		if s.State == OK {
			continue
		}
		for _, stay := range v.stays(s.Account, book.Span{From: v.made, To: v.made.Add(1)}) {
			entries = append(entries, s.entry(stay.User))
		}
	}
	for _, b := range v.settings.blocks {
		if b.Until.IsZero() || b.Until.After(v.made) {
			entries = append(entries, restriction(b.User, b.Throttle, b.Until, cmp.Or(b.Reason, "by an admin")))
		}
	}
	v.list = blocklist.NewList(entries)
	return nil
}

// stays returns whose traffic a quota counts. A user's own counts all of theirs, whoever pays for it.
func (v *view) stays(account book.Account, s book.Span) []book.Stay {
	if account.IsCustomer() {
		return v.book.StaysIn(account, s)
	}
	return []book.Stay{{User: account.Name(), Account: account, Span: s}}
}

// Statuses returns those of an account's quotas, or of all.
func (k *Keeper) Statuses(ctx context.Context, account book.Account) ([]Status, error) {
	v, err := k.current(ctx)
	if err != nil {
		return nil, err
	}
	if account != "" && account != Everyone {
		if account, err = v.book.Find(account); err != nil {
			return nil, err
		}
	}
	found := []Status{}
	for _, s := range v.statuses {
		if account == "" || s.Account == account {
			found = append(found, s)
		}
	}
	for _, q := range v.settings.quotas {
		// A user without traffic has not come up in the view.
		if q.Account == Everyone && account == book.User(account.Name()) && !slices.ContainsFunc(found, func(s Status) bool { return s.Name == q.Name }) {
			found = append(found, v.status(q, account, 0))
		}
	}
	return found, nil
}

// Blocklist implements [blocklist.Source]. While the database is away, it has the last list.
func (k *Keeper) Blocklist(ctx context.Context, after string, wait time.Duration) (blocklist.List, error) {
	if v, _ := k.last(); wait == 0 || v == nil {
		if _, err := k.current(ctx); err != nil && v == nil {
			return blocklist.List{}, fault.Unavailable.Errorf("the block list is not known yet: %w", err)
		}
	}
	ctx, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	for {
		v, changed := k.last()
		if v.list.Version != after {
			return v.list, nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return blocklist.List{Version: after, Entries: []blocklist.Entry{}}, nil
		}
	}
}
