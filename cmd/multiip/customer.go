package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"golang.org/x/text/unicode/norm"

	"github.com/multiip/multiip/api"
	"github.com/multiip/multiip/billing/book"
	"github.com/multiip/multiip/internal/accounts"
	"github.com/multiip/multiip/internal/calendar"
	"github.com/multiip/multiip/internal/moment"
	"github.com/multiip/multiip/internal/sheet"
)

type customerCmd struct {
	List   customerListCmd   `cmd:"" help:"List customers, and their users with dates."`
	Add    customerAddCmd    `cmd:"" help:"Charge a customer for some users."`
	Remove customerRemoveCmd `cmd:"" help:"Charge some users themselves again."`
	Import customerImportCmd `cmd:"" help:"Take memberships from a CSV with the columns user, customer, and if need be from and to: all or none."`
	Sync   customerSyncCmd   `cmd:"" help:"Make each of some Unix groups a customer, with the users that it has now."`
}

// account is the arguments that name one.
type account struct {
	User     string `arg:"" optional:""`
	Customer string `help:"A customer, in place of a user."`
}

// get returns "" if neither is given.
func (a account) get() (book.Account, error) {
	switch {
	case a.User != "" && a.Customer != "":
		return "", errors.New("give a user or a customer, and not both")
	case a.Customer != "":
		return book.Customer(norm.NFC.String(a.Customer)), nil
	case a.User != "":
		return book.User(userName(a.User)), nil
	}
	return "", nil
}

// billingTime reads a time in the zone in which months begin.
func billingTime(ctx context.Context, client *api.Client, text string) (time.Time, error) {
	zone, err := billingZone(ctx, client)
	if err != nil {
		return time.Time{}, err
	}
	return moment.Parse(text, time.Now(), zone)
}

func billingZone(ctx context.Context, client *api.Client) (*time.Location, error) {
	settings, err := client.BookSettings(ctx)
	if err != nil {
		return nil, err
	}
	return moment.Zone(settings.Zone)
}

// zoned keeps the zone that a time came in.
func zoned(t time.Time) string { return when(!t.IsZero(), t.Format(time.RFC3339)) }

type customerListCmd struct {
	Customer string `arg:"" optional:""`
	User     string `help:"Only this user's."`
}

func (c customerListCmd) Run(ctx context.Context, e *env, client *api.Client) error {
	all, err := client.Memberships(ctx)
	if err != nil {
		return err
	}
	all = slices.DeleteFunc(all, func(m book.Membership) bool {
		return c.User != "" && m.User != c.User || c.Customer != "" && !strings.EqualFold(m.Customer, c.Customer)
	})
	return show(e, all, "CUSTOMER USER FROM TO", func(m book.Membership) []string { return []string{m.Customer, m.User, zoned(m.From), zoned(m.To)} })
}

type customerRemoveCmd struct {
	Users []string `arg:""`
	From  string   `help:"From when. The default is now, or all open months for a user's first customer." placeholder:"TIME"`
}

func (c customerRemoveCmd) Run(ctx context.Context, e *env, client *api.Client) error {
	return customerAddCmd{customerRemoveCmd: c}.Run(ctx, e, client)
}

type customerAddCmd struct {
	Customer string `arg:""`
	customerRemoveCmd
}

func (c customerAddCmd) Run(ctx context.Context, e *env, client *api.Client) error {
	from, err := billingTime(ctx, client, c.From)
	if err != nil {
		return err
	}
	var change book.Enrolment
	for _, user := range c.Users {
		change.Memberships = append(change.Memberships, book.Membership{User: userName(user), Customer: norm.NFC.String(c.Customer), From: from})
	}
	return enrol(ctx, e, client, change)
}

func enrol(ctx context.Context, e *env, client *api.Client, change book.Enrolment) error {
	result, err := client.Enrol(ctx, change)
	if err = cmp.Or(err, firstRefusal(result.Refusals)); err != nil {
		return err
	}
	return showEnrolled(e, result, change.DryRun)
}

func firstRefusal(refusals map[int]string) error {
	if len(refusals) == 0 {
		return nil
	}
	return errors.New(refusals[slices.Min(slices.Collect(maps.Keys(refusals)))])
}

func showEnrolled(e *env, result book.Enrolled, dryRun bool) error {
	if !result.Frozen.IsZero() {
		note("closed months do not change, so what lies in them starts at %s", zoned(result.Frozen))
	}
	if e.json {
		return show(e, []book.Enrolled{result}, "", nil)
	}
	e.say("%s %s; %d unchanged.", sheetFile{DryRun: dryRun}.verb("Changed", "change"), count(result.Changed, "user"), result.Unchanged)
	return nil
}

var memberColumns = []sheet.Column{
	{"user", "username", "login"},
	{"customer", "department", "project", "company", "group"},
	{"from", "start", "since", "validfrom", "startdate"},
	{"to", "end", "until", "validto", "enddate"},
}

type customerImportCmd struct{ sheetFile }

func (c customerImportCmd) Run(ctx context.Context, e *env, client *api.Client) error {
	zone, err := billingZone(ctx, client)
	if err != nil {
		return err
	}
	var result book.Enrolled
	parse := func(cells []string) (book.Membership, error) { return membership(cells, zone) }
	if err := importSheet(c.sheetFile, 2, memberColumns, parse, func(all []book.Membership, dryRun bool) (_ map[int]string, err error) {
		result, err = client.Enrol(ctx, book.Enrolment{Memberships: all, DryRun: dryRun})
		return result.Refusals, err
	}); err != nil {
		return err
	}
	return showEnrolled(e, result, c.DryRun)
}

// membership takes an end at midnight for the last day, as people mean it. In RFC 3339 it is the instant.
func membership(cells []string, zone *time.Location) (m book.Membership, err error) {
	if i := slices.Index(cells[:2], ""); i >= 0 {
		return m, fmt.Errorf("the %s is missing", memberColumns[i][0])
	}
	m.User, m.Customer = userName(cells[0]), norm.NFC.String(cells[1])
	if m.From, err = moment.Parse(cells[2], time.Now(), zone); err != nil {
		return m, err
	}
	if m.To, err = moment.Parse(cells[3], time.Now(), zone); err != nil || m.To.IsZero() {
		return m, err
	}
	if _, err := time.Parse(time.RFC3339, cells[3]); err != nil {
		if start, next := calendar.Day(m.To.In(zone)); start.Equal(m.To) {
			m.To = next
		}
	}
	if m.To.Year() > 2200 { // as in 9999-12-31
		m.To = time.Time{}
	}
	return m, nil
}

type customerSyncCmd struct {
	Groups []string `arg:"" help:"A user may be in only one of them."`
	DryRun bool     `help:"Change nothing."`
}

func (c customerSyncCmd) Run(ctx context.Context, e *env, client *api.Client) error {
	change := book.Enrolment{Complete: c.Groups, DryRun: c.DryRun}
	groupOf := map[string]string{}
	for _, group := range c.Groups {
		users, err := accounts.Members(ctx, group)
		if err != nil {
			return fmt.Errorf("%w: check it with `getent group`", err)
		}
		for _, user := range users {
			if other := cmp.Or(groupOf[user], group); other != group {
				return fmt.Errorf("%s is in both %s and %s, and can have only one customer: leave a group out, or use `multiip customer import`", printable(user), other, group)
			}
			groupOf[user], change.Memberships = group, append(change.Memberships, book.Membership{User: user, Customer: group})
		}
	}
	return enrol(ctx, e, client, change)
}
