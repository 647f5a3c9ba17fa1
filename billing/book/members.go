package book

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/multiip/multiip/internal/label"
	"github.com/multiip/multiip/internal/sqldb"
)

// Membership is a time in which a user is charged to a customer.
type Membership struct {
	User string `json:"user"`
	// In a change, an empty Customer makes the user their own account again.
	Customer string `json:"customer"`
	// A change without From takes all open months for a user who has never
	// had a customer, and starts now for any other.
	From time.Time `json:"from,omitzero"`
	To   time.Time `json:"to,omitzero"`
}

// Stay is a time in which a user's traffic goes to one account.
type Stay struct {
	User    string
	Account Account
	Span
}

// StaysOf returns the stays that make up a span for a user.
func (b *Book) StaysOf(user string, s Span) (stays []Stay) {
	for part, customer := range b.members[user].during(s) {
		if customer == "" {
			stays = append(stays, Stay{user, User(user), part})
		} else {
			stays = append(stays, Stay{user, Customer(customer), part})
		}
	}
	return stays
}

// StaysIn returns the stays in an account within a span.
func (b *Book) StaysIn(a Account, s Span) (stays []Stay) {
	users := []string{a.Name()}
	if a.IsCustomer() {
		users = b.users[a.Name()]
	}
	for _, user := range users {
		stays = append(stays, slices.DeleteFunc(b.StaysOf(user, s), func(stay Stay) bool { return stay.Account != a })...)
	}
	return stays
}

// Customers returns all that have ever had a member.
func (b *Book) Customers() []string { return slices.Sorted(maps.Keys(b.users)) }

// Memberships returns all, past and future, by customer and user.
func (b *Book) Memberships() []Membership {
	all := []Membership{}
	for user, changes := range b.members {
		for i, c := range changes {
			m := Membership{User: user, Customer: c.value, From: c.since.In(b.Zone)}
			if i+1 < len(changes) {
				m.To = changes[i+1].since.In(b.Zone)
			}
			if m.Customer != "" {
				all = append(all, m)
			}
		}
	}
	slices.SortFunc(all, func(a, b Membership) int {
		return cmp.Or(cmp.Compare(a.Customer, b.Customer), cmp.Compare(a.User, b.User), a.From.Compare(b.From))
	})
	return all
}

// Enrolment is a change of members, made whole or not at all. A membership
// replaces what the book has for its user from its start on.
type Enrolment struct {
	Memberships []Membership `json:"memberships"`
	// Complete names the customers whose other members leave now.
	Complete []string `json:"complete,omitempty"`
	DryRun   bool     `json:"dry_run,omitempty"`
}

// Enrolled is the outcome of an [Enrolment]. With any refusal, nothing has changed.
type Enrolled struct {
	// Changed and Unchanged count users.
	Changed   int `json:"changed"`
	Unchanged int `json:"unchanged"`
	// Frozen is set if a change reached into closed months, and took effect at their end instead.
	Frozen time.Time `json:"frozen,omitzero"`
	// Refusals has reasons by the index of the membership.
	Refusals map[int]string `json:"refusals,omitempty"`
}

// Enrol changes who belongs to which customer.
func (s *Store) Enrol(ctx context.Context, e Enrolment) (result Enrolled, err error) {
	err = s.Change(ctx, func(tx *sqldb.Tx, b *Book) error {
		var changed map[string]timeline[string]
		if changed, result = b.enrol(e, s.now()); e.DryRun || len(result.Refusals) > 0 {
			return nil
		}
		var rows []Membership
		for user, changes := range changed {
			if _, err := tx.Exec(`DELETE FROM members WHERE username = $1`, user); err != nil {
				return err
			}
			for _, c := range changes {
				rows = append(rows, Membership{User: user, Customer: c.value, From: c.since})
			}
		}
		return sqldb.Insert(tx, `INSERT INTO members (username, since, customer) VALUES ...`,
			func(m *Membership) sqldb.Row { return sqldb.Row{m.User, sqldb.Time(&m.From), m.Customer} }, rows)
	})
	return result, err
}

// enrol returns the timelines that an enrolment changes.
func (b *Book) enrol(e Enrolment, now time.Time) (map[string]timeline[string], Enrolled) {
	byUser, refusals := b.sortOut(e.Memberships)
	for _, name := range e.Complete {
		customer := b.spellings[strings.ToLower(name)]
		for _, user := range b.users[customer] {
			if byUser[user] == nil && b.members[user].at(now) == customer {
				byUser[user] = []Membership{{User: user}}
			}
		}
	}
	changed, result := map[string]timeline[string]{}, Enrolled{Refusals: refusals}
	for user, memberships := range byUser {
		old := b.members[user]
		next := slices.Clone(old)
		for _, m := range memberships {
			if m.From.IsZero() && len(old) > 0 && len(memberships) == 1 {
				if m.From = now; old.at(now) == m.Customer && m.To.IsZero() {
					continue
				}
			} else if !m.From.IsZero() && m.From.Before(b.frozen()) && old.at(m.From) != m.Customer {
				result.Frozen = b.frozen()
			}
			if next = next.from(b.thawed(m.From), m.Customer); !m.To.IsZero() {
				next = next.from(b.thawed(m.To), "")
			}
		}
		if slices.EqualFunc(old, next, func(a, b change[string]) bool { return a.since.Equal(b.since) && a.value == b.value }) {
			result.Unchanged++
		} else {
			changed[user] = next
			result.Changed++
		}
	}
	return changed, result
}

// from returns the timeline with one value from a time on.
func (t timeline[T]) from(since time.Time, value T) timeline[T] {
	t = slices.DeleteFunc(t, func(c change[T]) bool { return !c.since.Before(since) })
	if t.at(since) == value {
		return t
	}
	return append(t, change[T]{since, value})
}

// sortOut groups memberships by user, oldest first and with one spelling for each customer.
func (b *Book) sortOut(memberships []Membership) (map[string][]Membership, map[int]string) {
	order := make([]int, len(memberships))
	for i := range order {
		order[i] = i
	}
	slices.SortStableFunc(order, func(i, j int) int { return memberships[i].From.Compare(memberships[j].From) })
	byUser, refusals, spellings := map[string][]Membership{}, map[int]string{}, maps.Clone(b.spellings)
	for _, i := range order {
		m := memberships[i]
		key := strings.ToLower(m.Customer)
		m.Customer = cmp.Or(spellings[key], m.Customer)
		if err := m.check(byUser[m.User]); err != nil {
			refusals[i] = err.Error()
		} else if !slices.Contains(byUser[m.User], m) {
			spellings[key], byUser[m.User] = m.Customer, append(byUser[m.User], m)
		}
	}
	return byUser, refusals
}

const maxMemberships = 1000 // of one user in one enrolment

func (m Membership) check(earlier []Membership) error {
	switch {
	case m.Customer != "" && label.CheckUser(m.Customer) != nil:
		return fmt.Errorf("the customer's name %.60q is not a line of up to 256 bytes", m.Customer)
	case !m.To.IsZero() && !m.To.After(m.From):
		return fmt.Errorf("it ends before it begins, on %s", m.From.Format(time.DateOnly))
	case len(earlier) >= maxMemberships:
		return fmt.Errorf("%s has more than the limit of %d memberships", m.User, maxMemberships)
	case len(earlier) == 0:
		return label.CheckUser(m.User)
	}
	// The day of a move may be given as the last of one membership and the first of the next.
	const dayOfMove = 25 * time.Hour
	if last := earlier[len(earlier)-1]; last.Customer != m.Customer && (last.From.Equal(m.From) || last.To.After(m.From.Add(dayOfMove))) {
		return fmt.Errorf("%s is also in %s at that time: a user has one customer at a time, so give dates that do not overlap", m.User, last.Customer)
	}
	return nil
}
