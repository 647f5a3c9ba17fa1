// Package quota holds accounts to limits of bytes or money. It reads the
// ledger, and makes the block list and the webhook's alerts from it.
package quota

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/multiip/multiip/billing/blocklist"
	"github.com/multiip/multiip/billing/book"
	"github.com/multiip/multiip/billing/money"
	"github.com/multiip/multiip/internal/calendar"
	"github.com/multiip/multiip/internal/duration"
	"github.com/multiip/multiip/internal/fault"
	"github.com/multiip/multiip/internal/label"
	"github.com/multiip/multiip/internal/quantity"
)

// Everyone is the account of a quota that each user has, unless they have their own of that name.
const Everyone book.Account = "everyone"

// Limits, well above real use.
const (
	maxWindow  = 366 * 24 * time.Hour
	maxClasses = 64
	maxBytes   = 1 << 60
	// The kernel multiplies a rate in bytes by 10^9, in 64 bits.
	minRate, maxRate = 8_000, 100_000_000_000
)

// Quota is a limit on an account.
type Quota struct {
	Account book.Account `json:"account"`
	// Name follows from what is counted, such as month, day-in or prepaid. An account has one quota of each name.
	Name string `json:"name" required:"false"`
	// Prepaid limits the account to its top-ups. It takes the place of the next four fields.
	Prepaid bool  `json:"prepaid,omitempty"`
	Bytes   int64 `json:"bytes" required:"false"`
	// Per is day, month (the default), or the length of a rolling window, such as 7d.
	Per string `json:"per,omitempty"`
	// Direction is in or out. Without it, both count together.
	Direction string   `json:"direction,omitempty"`
	Classes   []string `json:"classes,omitempty"`
	// Warn is the percentage of the limit, or of the last top-up, from which a warning is given. The default is 80.
	Warn int `json:"warn" required:"false"`
	// Throttle, unless it is 0, is the bits per second that are left at the limit.
	Throttle int64 `json:"throttle,omitempty"`
}

// normal returns q with its defaults, its name and one spelling.
func (q Quota) normal(b *book.Book) (_ Quota, err error) {
	if q.Account != Everyone {
		if q.Account, err = b.Find(q.Account); err != nil {
			return q, err
		}
	}
	if q.Warn = cmp.Or(q.Warn, 80); q.Warn < 1 || q.Warn > 100 {
		return q, fault.Invalid.Errorf("the warning at %d%% is not from 1 to 100", q.Warn)
	}
	if err := checkRate(q.Throttle); err != nil || !q.Prepaid {
		q, invalid := q.normalBytes()
		return q, cmp.Or(err, invalid)
	}
	switch currency, _ := b.Currency(); {
	case q.Bytes != 0 || q.Per != "" || q.Direction != "" || len(q.Classes) > 0:
		return q, fault.Invalid.Errorf("a prepaid quota has no bytes, window, direction or class: the tariff says what costs money")
	case q.Account == Everyone:
		return q, fault.Invalid.Errorf("a prepaid quota is for one user or customer")
	case currency == "":
		return q, fault.Invalid.Errorf("a prepaid quota needs prices: add them with `multiip tariff add`")
	}
	q.Name = "prepaid"
	return q, nil
}

func (q Quota) normalBytes() (Quota, error) {
	q.Per, q.Direction = strings.ToLower(cmp.Or(q.Per, "month")), strings.TrimPrefix(strings.ToLower(q.Direction), "both")
	if q.Per != "day" && q.Per != "month" {
		var length duration.Duration
		if length.UnmarshalText([]byte(q.Per)) != nil || length.Std() < book.Grain || length.Std() > maxWindow || length.Std()%book.Grain != 0 {
			return q, fault.Invalid.Errorf("%.40q is not day, month, or a rolling window such as 7d or 24h: up to 366d, in steps of 5m", q.Per)
		}
		q.Per = length.String()
	}
	switch {
	case q.Bytes < 0 || q.Bytes > maxBytes:
		return q, fault.Invalid.Errorf("%d bytes are not from 0 to 2^60", q.Bytes)
	case q.Direction != "" && q.Direction != "in" && q.Direction != "out":
		return q, fault.Invalid.Errorf("the direction is not in, out or both")
	case len(q.Classes) > maxClasses:
		return q, fault.Invalid.Errorf("a quota has at most %d classes", maxClasses)
	}
	q.Classes = slices.Compact(slices.Sorted(slices.Values(q.Classes)))
	for _, class := range q.Classes {
		if err := label.Check("class", class); err != nil {
			return q, err
		}
	}
	q.Name = strings.Join(append([]string{strings.TrimSuffix(q.Per+"-"+q.Direction, "-")}, q.Classes...), "+")
	return q, nil
}

func checkRate(rate int64) error {
	if rate != 0 && (rate < minRate || rate > maxRate) {
		return fault.Invalid.Errorf("a throttle of %d bit/s is not from %s to %s", rate, quantity.FormatRate(minRate), quantity.FormatRate(maxRate))
	}
	return nil
}

// rolling returns the length of a rolling window, or 0.
func (q Quota) rolling() time.Duration {
	var length duration.Duration
	if length.UnmarshalText([]byte(q.Per)) != nil {
		return 0
	}
	return length.Std()
}

// window returns the time that counts now. A rolling window moves a bucket at a time, and ends with this one.
func (q Quota) window(b *book.Book, now time.Time) (s book.Span) {
	switch q.Per {
	case "month":
		return b.PeriodAt(now).Span
	case "day":
		s.From, s.To = calendar.Day(now.In(b.Zone))
	default:
		bucket := now.Truncate(book.Grain).In(b.Zone)
		s = book.Span{From: bucket.Add(-q.rolling()), To: bucket.Add(book.Grain)}
	}
	return s
}

// State says how an account stands with a quota.
type State string

// The states.
const (
	OK       State = "ok"
	Warning  State = "warning"
	Exceeded State = "exceeded"
)

// Status is a quota, and what has been used of it.
type Status struct {
	Quota
	State State `json:"state"`
	// Inherited says that the quota is everyone's.
	Inherited bool `json:"inherited,omitempty"`
	// Limit is Bytes with the top-ups of the window.
	Limit int64 `json:"limit"`
	Used  int64 `json:"used"`
	// From is when the window began. Until is when it starts afresh, if it does.
	From  time.Time `json:"from,omitzero"`
	Until time.Time `json:"until,omitzero"`
	// Balance is what is left of a prepaid account's top-ups.
	Balance  *money.Decimal `json:"balance,omitempty"`
	Currency string         `json:"currency,omitempty"`

	// episode differs whenever the same state deserves a new alert.
	episode string
}

// entry returns what the status means for one of the account's users. It holds no
// figure that moves, so the list changes only with the state.
func (s Status) entry(user string) blocklist.Entry {
	whose := "your"
	if s.Account.IsCustomer() {
		whose = s.Account.Name() + "'s"
	}
	what := whose + " prepaid balance"
	if !s.Prepaid {
		what = fmt.Sprintf("%s quota of %s per %s", whose, quantity.FormatBytes(s.Limit), s.Per)
	}
	if s.State == Warning {
		return blocklist.Entry{User: user, Action: blocklist.Warn, Until: s.Until, Reason: fmt.Sprintf("%d%% of %s is used", s.Warn, what)}
	}
	return restriction(user, s.Throttle, s.Until, what+" is used up")
}

func restriction(user string, rate int64, until time.Time, reason string) blocklist.Entry {
	e := blocklist.Entry{User: user, Action: blocklist.Block, Rate: rate, Until: until, Reason: reason}
	if rate > 0 {
		e.Action = blocklist.Throttle
	}
	return e
}
