package invoice

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/multiip/multiip/billing/book"
	"github.com/multiip/multiip/billing/money"
	"github.com/multiip/multiip/billing/rating"
	"github.com/multiip/multiip/internal/fault"
	"github.com/multiip/multiip/internal/sqldb"
)

// Office makes and keeps invoices. Several processes may share its database.
type Office struct {
	db     *sqldb.DB
	books  *book.Store
	source rating.Source
	issuer string
}

// NewOffice returns the office in db.
func NewOffice(db *sqldb.DB, books *book.Store, source rating.Source, issuer string) *Office {
	return &Office{db, books, source, issuer}
}

// open returns the book and one of its months: without a name, this one.
func (o *Office) open(ctx context.Context, month string) (*book.Book, book.Period, error) {
	b, err := o.books.Read(ctx)
	if err != nil {
		return nil, book.Period{}, err
	}
	if month == "" {
		return b, b.PeriodAt(o.source.Now()), nil
	}
	period, err := b.Period(month)
	return b, period, err
}

// Invoices returns those of a month, by account: one account's, or all. Those of an open month are drafts.
func (o *Office) Invoices(ctx context.Context, month string, account book.Account) ([]Invoice, error) {
	b, period, err := o.open(ctx, month)
	if err != nil {
		return nil, err
	}
	var scope rating.Scope
	if account != "" {
		if account, err = b.Find(account); err != nil {
			return nil, err
		}
		scope.Accounts = map[book.Account]bool{account: true}
	}
	if period.Closed.IsZero() {
		d, err := o.draft(ctx, b, period, scope)
		return d.invoices, err
	}
	var where sqldb.Where
	where.Is("period", period.Name)
	where.Is("account", string(account))
	invoices, err := sqldb.Select(ctx, o.db, invoiceFields, `SELECT invoice FROM invoices`+where.String(), where.Args...)
	slices.SortFunc(invoices, func(a, b Invoice) int { return cmp.Compare(a.Account, b.Account) })
	return invoices, err
}

// Invoiced returns for each account the totals of its frozen invoices, by month from since on.
func (o *Office) Invoiced(ctx context.Context, since string) (map[book.Account]map[string]money.Decimal, error) {
	totals := map[book.Account]map[string]money.Decimal{}
	var account book.Account
	var month string
	var total money.Decimal
	err := o.db.Read(ctx, func(tx *sqldb.Tx) error {
		return tx.Each(sqldb.Row{&account, &month, sqldb.Text(&total)}, func() error {
			if totals[account] == nil {
				totals[account] = map[string]money.Decimal{}
			}
			totals[account][month] = total
			return nil
		}, `SELECT account, period, total FROM invoices WHERE period >= $1`, since)
	})
	return totals, err
}

func invoiceFields(i *Invoice) sqldb.Row { return sqldb.Row{sqldb.JSON(i)} }

// draft is the invoices of a month, and the ratings that they rest on.
type draft struct {
	invoices []Invoice
	rated    []rated
}

// rated is the bills of a month at a revision of the ledger.
type rated struct {
	month    string
	revision int64
	bills    []rating.Bill
}

func (o *Office) rate(ctx context.Context, b *book.Book, period book.Period, scope rating.Scope, earlier map[book.Account]rating.Bill) (r rated, err error) {
	r.month = period.Name
	// The revision comes first, so that what is recorded meanwhile is looked at again.
	if r.revision, err = o.source.Ledger.Revision(ctx, period.From, period.To); err != nil {
		return r, err
	}
	run, err := o.source.Rate(ctx, b, period, scope)
	if err == nil {
		r.bills, err = run.Bills(ctx, earlier)
	}
	return r, err
}

func (o *Office) draft(ctx context.Context, b *book.Book, period book.Period, scope rating.Scope) (d draft, err error) {
	currency, places := b.Currency()
	if currency == "" {
		return d, fault.NotFound.Errorf("there is no tariff: add one with `multiip tariff add`")
	}
	own, err := o.rate(ctx, b, period, scope, nil)
	if err != nil {
		return d, err
	}
	byAccount := map[book.Account]rating.Bill{}
	for _, bill := range own.bills {
		byAccount[bill.Account] = bill
	}
	if n := len(b.Closed); n > 0 && period.From.Equal(b.Closed[n-1].To) {
		if d.rated, err = o.adjust(ctx, b, scope, byAccount); err != nil {
			return d, err
		}
	}
	d.rated, d.invoices = append(d.rated, own), []Invoice{}
	for _, account := range slices.Sorted(maps.Keys(byAccount)) {
		bill := byAccount[account]
		invoice := Invoice{
			Account: account, Period: period, Issuer: o.issuer, Currency: currency, Total: rating.Total(bill.Lines, places),
			Unpriced: bill.Unpriced, Lines: bill.Lines, Users: append([]rating.Traffic{}, bill.Users...),
		}
		for _, line := range bill.Lines {
			invoice.Doubt = invoice.Or(line.Doubt)
		}
		d.invoices = append(d.invoices, invoice)
	}
	return d, nil
}

// adjust rates again the closed months for which the ledger has changed, and adds the differences to bills.
func (o *Office) adjust(ctx context.Context, b *book.Book, scope rating.Scope, bills map[book.Account]rating.Bill) (all []rated, _ error) {
	for _, period := range b.Closed {
		charged, changed, err := o.charged(ctx, period)
		if err != nil {
			return nil, err
		}
		if !changed {
			continue
		}
		again, err := o.rate(ctx, b, period, scope, charged)
		if errors.Is(err, fault.NotFound) { // its usage has expired
			continue
		} else if err != nil {
			return nil, err
		}
		for _, due := range again.bills {
			if lines := adjustments(period.Name, charged[due.Account].Lines, due.Lines); len(lines) > 0 {
				bill := bills[due.Account]
				bill.Lines = slices.Concat(bill.Lines, lines)
				bills[due.Account] = bill
			}
		}
		all = append(all, again)
	}
	return all, nil
}

// charged returns what has been charged for a closed month, if the ledger has changed for it since.
func (o *Office) charged(ctx context.Context, period book.Period) (bills map[book.Account]rating.Bill, changed bool, err error) {
	revision, err := o.source.Ledger.Revision(ctx, period.From, period.To)
	if err != nil {
		return nil, false, err
	}
	bills = map[book.Account]rating.Bill{}
	err = o.db.Read(ctx, func(tx *sqldb.Tx) error {
		changed, err = tx.One(sqldb.Row{new(string)}, `SELECT name FROM periods WHERE name = $1 AND revision <> $2`, period.Name, revision)
		if err != nil || !changed {
			return err
		}
		var bill rating.Bill
		return tx.Each(sqldb.Row{sqldb.JSON(&bill)}, func() error {
			bills[bill.Account] = bill
			return nil
		}, `SELECT bill FROM charged WHERE period = $1`, period.Name)
	})
	return bills, changed, err
}

// Close freezes the invoices of a month that has ended, and returns them. For a closed month it returns the same again.
func (o *Office) Close(ctx context.Context, month string) ([]Invoice, error) {
	b, period, err := o.open(ctx, month)
	if err != nil {
		return nil, err
	}
	if period.Closed.IsZero() {
		if err := o.close(ctx, b, period); err != nil {
			return nil, err
		}
	}
	return o.Invoices(ctx, period.Name, "")
}

func (o *Office) close(ctx context.Context, b *book.Book, period book.Period) error {
	now := o.source.Now()
	if now.Before(period.To) {
		return fault.Conflict.Errorf("%s lasts until %s: until then, `multiip invoice list` shows drafts", period.Name, period.To.Format(time.RFC3339))
	}
	if n := len(b.Closed); n > 0 && !period.From.Equal(b.Closed[n-1].To) {
		return fault.Conflict.Errorf("months are closed in order, and the next is %s", b.After(b.Closed[n-1]).Name)
	}
	d, err := o.draft(ctx, b, period, rating.Scope{})
	if err != nil {
		return err
	}
	period.Closed = now.Truncate(time.Second).In(b.Zone)
	for i := range d.invoices {
		d.invoices[i].Number, d.invoices[i].Period = fmt.Sprintf("%s-%04d", period.Name, i+1), period
	}
	return o.books.Change(ctx, func(tx *sqldb.Tx, current *book.Book) error {
		if again, _ := current.Period(period.Name); !again.Closed.IsZero() {
			return nil // by someone else meanwhile
		}
		if current.Version != b.Version {
			return fault.Conflict.Errorf("customers or tariffs changed while %s was being rated: close it again", period.Name)
		}
		return d.freeze(tx, period)
	})
}

func (d draft) freeze(tx *sqldb.Tx, p book.Period) error {
	if _, err := tx.Exec(`INSERT INTO periods (name, started, ended, zone, closed, revision) VALUES ($1, $2, $3, $4, $5, 0)`,
		p.Name, sqldb.Time(&p.From), sqldb.Time(&p.To), p.From.Location().String(), sqldb.Time(&p.Closed)); err != nil {
		return err
	}
	for _, r := range d.rated {
		if _, err := tx.Exec(`UPDATE periods SET revision = $2 WHERE name = $1`, r.month, r.revision); err != nil {
			return err
		}
		if err := sqldb.Insert(tx, `INSERT INTO charged (period, account, bill) VALUES ... ON CONFLICT (period, account) DO UPDATE SET bill = excluded.bill`,
			func(b *rating.Bill) sqldb.Row {
				b.Users = nil // so that a user's name is in their own account's row alone
				return sqldb.Row{r.month, b.Account, sqldb.JSON(b)}
			}, r.bills); err != nil {
			return err
		}
	}
	return sqldb.Insert(tx, `INSERT INTO invoices (period, account, total, invoice) VALUES ...`,
		func(i *Invoice) sqldb.Row { return sqldb.Row{p.Name, i.Account, i.Total.String(), sqldb.JSON(i)} }, d.invoices)
}
