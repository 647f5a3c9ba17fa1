package stores

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"os"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/multiip/multiip/billing"
	"github.com/multiip/multiip/billing/book"
	"github.com/multiip/multiip/billing/invoice"
	"github.com/multiip/multiip/billing/quota"
	"github.com/multiip/multiip/billing/rating"
	"github.com/multiip/multiip/internal/sqldb"
	"github.com/multiip/multiip/ipam"
	"github.com/multiip/multiip/meter"
	"github.com/multiip/multiip/meter/ledger"
)

const (
	gb  = 1_000_000_000
	gib = 1 << 30
)

var (
	berlin = must(time.LoadLocation("Europe/Berlin"))
	bg     = context.Background()
)

// at reads a time of 2026 in Berlin, such as "04-01 10:00".
func at(text string) time.Time {
	return must(time.ParseInLocation("2006-01-02 15:04", "2026-"+text, berlin))
}

// firm is a site that bills. Each user's traffic has an address that is theirs for ever.
type firm struct {
	*billing.Service
	fixedMap
	db     *sqldb.DB
	ledger *ledger.Ledger
	// held has the leases that are priced.
	held []ipam.Lease
	seq  int64
}

func newFirm(db *sqldb.DB, hook quota.Webhook) *firm {
	empty(db)
	f := &firm{db: db, fixedMap: fixedMap{now: at("03-01 00:00")}}
	f.ledger = ledger.New(db, &f.fixedMap)
	f.Service = f.controller(hook)
	return f
}

func (f *firm) controller(hook quota.Webhook) *billing.Service {
	return billing.New(billing.Config{Zone: berlin, Issuer: "<b>Centre</b>", Webhook: hook}, f.db, rating.Source{Ledger: f.ledger, Leases: f, Now: f.Now})
}

func (f *firm) Each(_ context.Context, user string, from, to time.Time, each func(ipam.Lease)) error {
	for _, lease := range f.held {
		if lease.Overlaps(from, to) && cmp.Or(user, lease.User) == lease.User {
			each(lease)
		}
	}
	return nil
}

func (f *firm) address(user string) netip.Addr {
	i := slices.IndexFunc(f.leases, func(l ipam.Lease) bool { return l.User == user })
	if i < 0 {
		i = len(f.leases)
		f.leases = append(f.leases, ipam.Lease{User: user, Host: "h", Pool: "p", Address: netip.AddrFrom4([4]byte{10, 0, 0, byte(i)}), Start: at("01-01 00:00")})
	}
	return f.leases[i].Address
}

// use records some traffic, and returns the reading. The clock moves up to it.
func (f *firm) use(user, class string, when time.Time, out, in int64) meter.Reading {
	f.seq++
	r := meter.Reading{Meter: "m", Stream: "s", Seq: f.seq, From: when, To: when.Add(time.Second), RuleSet: "none", Samples: []meter.Sample{
		{Address: f.address(user), Class: class, Counts: meter.Counts{BytesOut: out, BytesIn: in}},
	}}
	if r.To.After(f.now) {
		f.now = r.To
	}
	check(f.ledger.Record(bg, r, r.To))
	return r
}

func (f *firm) tariff(source string) { must(f.Books.AddTariff(bg, "t.toml", source)) }

func (f *firm) enrol(user, customer string, from time.Time) book.Enrolled {
	return must(f.Books.Enrol(bg, book.Enrolment{Memberships: []book.Membership{{User: user, Customer: customer, From: from}}}))
}

func (f *firm) invoices(month string) []invoice.Invoice {
	return must(f.Office.Invoices(bg, month, ""))
}

// perGB is a tariff with one price.
func perGB(from, price string) string {
	return fmt.Sprintf("name = 'flat'\nfrom = %s\ncurrency = 'EUR'\n[[charge]]\nkind = 'volume'\nper = 'GB'\nprice = %s\n", from, price)
}

// lines gives invoices as "ACCOUNT: TITLE vVERSION QUANTITY = AMOUNT".
func lines(invoices []invoice.Invoice) (all []string) {
	for _, i := range invoices {
		for _, l := range i.Lines {
			all = append(all, fmt.Sprintf("%s: %s v%d %s = %s", i.Account.Name(), invoice.Title(l), l.Version, l.Quantity, l.Amount))
		}
	}
	return all
}

func same[T any](t rapid.TB, what string, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Fatalf("%s:\n got %+v\nwant %+v", what, got, want)
	}
}

func refused(t *testing.T, err error, phrase string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), phrase) {
		t.Fatalf("got the error %v, want one with %q", err, phrase)
	}
}

func errOf[T any](_ T, err error) error { return err }

type example struct{ tariff, table string }

// examples returns the manual's tariffs by name, each with the table that follows it.
func examples() map[string]example {
	found := map[string]example{}
	pattern := regexp.MustCompile("(?s)```toml\n(name = \"(\\w+)\".*?)```.*?\\|---\\|\n(.*?)\n\n")
	for _, m := range pattern.FindAllStringSubmatch(string(must(os.ReadFile("../../docs/billing.md"))), -1) {
		found[m[2]] = example{m[1], m[3]}
	}
	return found
}

func TestTheManualsInvoices(t *testing.T) {
	usage := map[string]func(*firm){
		"standard": func(f *firm) {
			f.use("ann", "default", at("04-01 00:00"), 23*gb, 100*gb)
			f.use("ann", "default", at("04-30 23:59"), 456_000_000, 0)
			f.held = []ipam.Lease{
				{User: "ann", Start: at("03-31 12:00"), End: at("04-08 00:00")},
				{User: "ann", Start: at("04-30 21:30"), Static: true},
			}
			for day := range 22 { // the last is in May
				visit := []meter.Session{{ID: fmt.Sprint("s", day), User: "ann", Start: at("04-10 00:00").AddDate(0, 0, day)}}
				check(cmp.Or(f.ledger.RecordSessions(bg, "h", visit), f.ledger.RecordSessions(bg, "h", visit)))
			}
		},
		"campus": func(f *firm) {
			f.use("ann", "transit", at("04-01 10:00"), gib, 40*gib)
			f.use("ann", "default", at("04-01 10:00"), gib, 20*gib)
			f.use("ann", "default", at("04-04 10:00"), gib, 100*gib)
		},
		"transit": func(f *firm) {
			for i := range 532 {
				mbit := int64(900)
				if i >= 432 {
					mbit = 40
				}
				f.use("ann", "default", at("04-02 00:00").Add(time.Duration(i)*book.Grain), mbit*300e6/8, 1e6)
			}
		},
	}
	same(t, "examples", len(examples()), len(usage))
	onBoth(t, func(t *testing.T, source string) {
		db := open(t, source)
		for name, e := range examples() {
			f := newFirm(db, quota.Webhook{})
			f.tariff(e.tariff)
			usage[name](f)
			f.now = at("05-02 00:00")
			invoices := must(f.Office.Close(bg, "2026-04"))
			var rows []string
			for _, l := range invoices[0].Lines {
				rows = append(rows, fmt.Sprintf("| %s | %s %s | %s | %s |", invoice.Title(l), l.Quantity, l.Unit, l.Price, l.Amount))
			}
			rows = append(rows, fmt.Sprintf("| Total | | | %s |", invoices[0].Total))
			if parts := invoice.Settle(invoices, false); len(parts) > 1 {
				for _, part := range parts {
					rows = append(rows, fmt.Sprintf("| To %s | | | %s |", part.Provider, part.Amount))
				}
			}
			same(t, name, strings.Join(rows, "\n"), e.table)
		}
	})
}

func TestOneAccountsDraftIsAsInTheWholeMonth(t *testing.T) {
	onBoth(t, func(t *testing.T, source string) {
		f := newFirm(open(t, source), quota.Webhook{})
		f.tariff("name = 'fee'\ncurrency = 'EUR'\ncharge = [{name = 'Fee', kind = 'fixed', price = 5}]")
		f.use("ann", "default", at("04-01 10:00"), gb, gb)
		same(t, "a month with traffic", lines(must(f.Office.Invoices(bg, "2026-04", book.User("ann")))), lines(f.invoices("2026-04")))
		same(t, "a month without", len(must(f.Office.Invoices(bg, "2026-03", book.User("ann")))), 0)
	})
}
