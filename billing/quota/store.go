package quota

import (
	"cmp"
	"context"
	"crypto/rand"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/multiip/multiip/billing/book"
	"github.com/multiip/multiip/billing/money"
	"github.com/multiip/multiip/internal/fault"
	"github.com/multiip/multiip/internal/label"
	"github.com/multiip/multiip/internal/sqldb"
)

// TopUp adds money to an account's prepaid balance, or bytes to its quotas for as long as their windows have it.
type TopUp struct {
	// ID lets a top-up be sent twice, and count once.
	ID      string       `json:"id" required:"false"`
	Account book.Account `json:"account"`
	Made    time.Time    `json:"made,omitzero"`
	Bytes   int64        `json:"bytes" required:"false"`
	// A negative Amount corrects an earlier one.
	Amount money.Decimal `json:"amount" required:"false"`
	Note   string        `json:"note,omitempty"`
}

func topUpFields(t *TopUp) sqldb.Row {
	return sqldb.Row{&t.ID, &t.Account, sqldb.Time(&t.Made), &t.Bytes, sqldb.Text(&t.Amount), &t.Note}
}

const topUpColumns = `id, account, made, bytes, amount, note`

// Block restricts a user by hand.
type Block struct {
	User string `json:"user"`
	// Throttle, unless it is 0, is the bits per second that are left.
	Throttle int64     `json:"throttle,omitempty"`
	Until    time.Time `json:"until,omitzero"`
	// Reason is shown to the user.
	Reason string `json:"reason,omitempty"`
}

func blockFields(b *Block) sqldb.Row {
	return sqldb.Row{&b.User, &b.Throttle, sqldb.Time(&b.Until), &b.Reason}
}

// settings is all that admins have set.
type settings struct {
	version int64
	quotas  []Quota
	topUps  map[book.Account][]TopUp // oldest first
	blocks  []Block
}

func readSettings(tx *sqldb.Tx, cached *settings) (*settings, error) {
	version, err := tx.Version("quotas")
	if err != nil || cached != nil && cached.version == version {
		return cached, err
	}
	s := &settings{version: version, topUps: map[book.Account][]TopUp{}}
	var account book.Account
	var q Quota
	var t TopUp
	err1 := tx.Each(sqldb.Row{&account, sqldb.JSON(&q)}, func() error {
		q.Account = account
		s.quotas = append(s.quotas, q)
		return nil
	}, `SELECT account, quota FROM quotas`)
	err2 := tx.Each(topUpFields(&t), func() error {
		s.topUps[t.Account] = append(s.topUps[t.Account], t)
		return nil
	}, `SELECT `+topUpColumns+` FROM topups ORDER BY made`)
	s.blocks, err = sqldb.All(tx, blockFields, `SELECT username, rate, ends, reason FROM blocks`)
	return s, cmp.Or(err1, err2, err)
}

// change runs f as the only writer, and then has the list follow.
func (k *Keeper) change(ctx context.Context, f func(*sqldb.Tx, *book.Book) error) error {
	defer k.Look()
	return k.db.Write(ctx, func(tx *sqldb.Tx) error {
		b, err := k.books.ReadIn(tx)
		if err == nil {
			err = f(tx, b)
		}
		if err == nil {
			_, err = tx.Outdate("quotas")
		}
		return err
	})
}

// Setting is some quotas to set, all or none. Each replaces its account's quota of the same name.
type Setting struct {
	Quotas []Quota `json:"quotas"`
	DryRun bool    `json:"dry_run,omitempty"`
}

// Settled is the outcome of a [Setting]. With any refusal, nothing has changed.
type Settled struct {
	Quotas []Quota `json:"quotas"`
	// Refusals has reasons by the index of the quota.
	Refusals map[int]string `json:"refusals,omitempty"`
}

// Set stores quotas.
func (k *Keeper) Set(ctx context.Context, setting Setting) (result Settled, err error) {
	err = k.change(ctx, func(tx *sqldb.Tx, b *book.Book) error {
		result = Settled{Quotas: []Quota{}, Refusals: map[int]string{}}
		seen := map[key]bool{}
		for i, given := range setting.Quotas {
			switch q, err := given.normal(b); {
			case err != nil:
				result.Refusals[i] = err.Error()
			case seen[q.key()]:
				result.Refusals[i] = "the quota " + q.Name + " of " + string(q.Account) + " is given twice: keep one"
			default:
				seen[q.key()], result.Quotas = true, append(result.Quotas, q)
			}
		}
		if setting.DryRun || len(result.Refusals) > 0 {
			return nil
		}
		return sqldb.Insert(tx, `INSERT INTO quotas (account, name, quota) VALUES ... ON CONFLICT (account, name) DO UPDATE SET quota = excluded.quota`,
			func(q *Quota) sqldb.Row {
				nameless := *q
				nameless.Account = ""
				return sqldb.Row{q.Account, q.Name, sqldb.JSON(&nameless)}
			}, result.Quotas)
	})
	return result, err
}

type key struct {
	account book.Account
	name    string
}

func (q Quota) key() key { return key{q.Account, q.Name} }

// Remove removes an account's quota of a name, or all of them.
func (k *Keeper) Remove(ctx context.Context, account book.Account, name string) error {
	return k.change(ctx, func(tx *sqldb.Tx, b *book.Book) error {
		account, _ := b.Find(account)
		n, err := tx.Exec(`DELETE FROM quotas WHERE account = $1 AND (name = $2 OR $2 = '')`, account, name)
		if err == nil && n == 0 {
			err = fault.NotFound.Errorf("%.60q has no such quota: see `multiip quota list`", account)
		}
		return err
	})
}

// TopUp stores a top-up, and returns it as it is stored.
func (k *Keeper) TopUp(ctx context.Context, t TopUp) (TopUp, error) {
	t.ID, t.Made = cmp.Or(t.ID, strings.ToLower(rand.Text())), k.source.Now().UTC().Truncate(time.Microsecond)
	err := k.change(ctx, func(tx *sqldb.Tx, b *book.Book) (err error) {
		if t.Account, err = b.Find(t.Account); err != nil {
			return err
		}
		if err := t.check(b); err != nil {
			return err
		}
		var old TopUp
		if found, err := tx.One(topUpFields(&old), `SELECT `+topUpColumns+` FROM topups WHERE id = $1`, t.ID); err != nil || !found {
			return cmp.Or(err, sqldb.Insert(tx, `INSERT INTO topups (`+topUpColumns+`) VALUES ...`, topUpFields, []TopUp{t}))
		}
		if old.Account != t.Account || old.Bytes != t.Bytes || old.Amount.Sub(t.Amount).Sign() != 0 {
			return fault.Conflict.Errorf("the id %s is that of another top-up: choose a new one", t.ID)
		}
		t = old
		return nil
	})
	return t, err
}

func (t TopUp) check(b *book.Book) error {
	switch currency, places := b.Currency(); {
	case (t.Bytes == 0) == (t.Amount.Sign() == 0):
		return fault.Invalid.Errorf("a top-up is either bytes or an amount of money")
	case t.Bytes < 0 || t.Bytes > maxBytes:
		return fault.Invalid.Errorf("%d bytes are not from 1 to 2^60", t.Bytes)
	case t.Bytes == 0 && currency == "":
		return fault.Invalid.Errorf("money needs a currency: add a tariff with `multiip tariff add`")
	case t.Amount.Trimmed().Places() > places:
		return fault.Invalid.Errorf("%s has more places than %s, which has %d", t.Amount, currency, places)
	}
	return cmp.Or(label.Check("top-up's id", t.ID), checkRemark(t.Note))
}

func checkRemark(text string) error {
	if text != "" && label.CheckUser(text) != nil {
		return fault.Invalid.Errorf("%.40q is not a line of up to 256 bytes", text)
	}
	return nil
}

// TopUps returns an account's, or everyone's, oldest first.
func (k *Keeper) TopUps(ctx context.Context, account book.Account) ([]TopUp, error) {
	v, err := k.current(ctx)
	if err != nil {
		return nil, err
	}
	if account != "" {
		account, err = v.book.Find(account)
		return append([]TopUp{}, v.settings.topUps[account]...), err
	}
	all := append([]TopUp{}, slices.Concat(slices.Collect(maps.Values(v.settings.topUps))...)...)
	slices.SortFunc(all, func(a, b TopUp) int { return a.Made.Compare(b.Made) })
	return all, nil
}

// Block restricts a user, in place of any earlier block by hand.
func (k *Keeper) Block(ctx context.Context, block Block) error {
	if err := cmp.Or(label.CheckUser(block.User), checkRate(block.Throttle), checkRemark(block.Reason)); err != nil {
		return err
	}
	if !block.Until.IsZero() && (!block.Until.After(k.source.Now()) || block.Until.Year() > 2200) {
		return fault.Invalid.Errorf("the block would end at %s: give a time to come", block.Until.Format(time.RFC3339))
	}
	return k.change(ctx, func(tx *sqldb.Tx, _ *book.Book) error {
		return sqldb.Insert(tx, `INSERT INTO blocks (username, rate, ends, reason) VALUES ...
			ON CONFLICT (username) DO UPDATE SET rate = excluded.rate, ends = excluded.ends, reason = excluded.reason`, blockFields, []Block{block})
	})
}

// Unblock lifts a block by hand.
func (k *Keeper) Unblock(ctx context.Context, user string) error {
	return k.change(ctx, func(tx *sqldb.Tx, _ *book.Book) error {
		n, err := tx.Exec(`DELETE FROM blocks WHERE username = $1`, user)
		if err == nil && n == 0 {
			err = fault.NotFound.Errorf("%.60q is not blocked by hand: a quota's block lifts with `multiip quota topup` or `multiip quota set`", user)
		}
		return err
	})
}

// Erase drops a user's quotas, block and alerts, and puts an alias on their top-ups.
func (k *Keeper) Erase(ctx context.Context, user, alias string) error {
	return k.change(ctx, func(tx *sqldb.Tx, _ *book.Book) error {
		_, err1 := tx.Exec(`DELETE FROM quotas WHERE account = $1`, book.User(user))
		_, err2 := tx.Exec(`DELETE FROM alerts WHERE account = $1`, book.User(user))
		_, err3 := tx.Exec(`DELETE FROM blocks WHERE username = $1`, user)
		_, err4 := tx.Exec(`UPDATE topups SET account = $2, note = '' WHERE account = $1`, book.User(user), book.User(alias))
		return cmp.Or(err1, err2, err3, err4)
	})
}
