package book

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/multiip/multiip/billing/tariff"
	"github.com/multiip/multiip/internal/fault"
	"github.com/multiip/multiip/internal/moment"
	"github.com/multiip/multiip/internal/sqldb"
)

// Version is a tariff's file, which applies from a time until a later version does.
type Version struct {
	Name string `json:"name"`
	// Number counts from 1. A draft has 0.
	Number   int       `json:"version"`
	From     time.Time `json:"from,omitzero"`
	Added    time.Time `json:"added,omitzero"`
	Currency string    `json:"currency"`
	Source   string    `json:"source"`

	Tariff *tariff.Tariff `json:"-"`
}

// Assignment gives an account a tariff from a time on.
type Assignment struct {
	// An empty Account stands for all that have no tariff of their own. An empty Tariff goes back to theirs.
	Account Account   `json:"account"`
	Tariff  string    `json:"tariff"`
	From    time.Time `json:"from,omitzero"`
}

// Term is a time in which one version applies to an account. Version is nil if none does.
type Term struct {
	Span
	*Version
}

// Terms returns the terms that make up a span for an account.
func (b *Book) Terms(a Account, s Span) (terms []Term) {
	for own, name := range b.assignments[a].during(s) {
		names := b.assignments[""]
		if name != "" {
			names = timeline[string]{{value: name}}
		}
		for assigned, name := range names.during(own) {
			for part, version := range b.tariffs[name].during(assigned) {
				if last := len(terms) - 1; last >= 0 && terms[last].Version == version {
					terms[last].To = part.To
				} else {
					terms = append(terms, Term{part, version})
				}
			}
		}
	}
	return terms
}

// Versions returns those of all tariffs, by name and date.
func (b *Book) Versions() []*Version { return append([]*Version{}, b.versions...) }

// Currency returns the one that all tariffs have, and the length of its fraction. It is empty while there is no tariff.
func (b *Book) Currency() (code string, places int32) {
	if len(b.versions) == 0 {
		return "", 0
	}
	return b.versions[0].Currency, b.versions[0].Tariff.Places
}

// Assignments returns all, by account and date.
func (b *Book) Assignments() []Assignment {
	all := []Assignment{}
	for _, account := range slices.Sorted(maps.Keys(b.assignments)) {
		for _, c := range b.assignments[account] {
			all = append(all, Assignment{account, c.value, c.since.In(b.Zone)})
		}
	}
	return all
}

// Draft reads a tariff's file without storing it.
func (b *Book) Draft(file, source string) (*Version, error) {
	t, err := tariff.Parse(file, source, b.Zone)
	if err != nil {
		return nil, err
	}
	if code, _ := b.Currency(); code != "" && code != t.Currency {
		return nil, fault.Invalid.Errorf("%s: currency: is %s, and the other tariffs are in %s: a site has one currency", file, t.Currency, code)
	}
	return &Version{Name: t.Name, From: t.From, Currency: t.Currency, Source: source, Tariff: t}, nil
}

// AddTariff stores a file as its tariff's next version, unless it is the last one. The first tariff becomes everyone's.
func (s *Store) AddTariff(ctx context.Context, file, source string) (v *Version, err error) {
	err = s.Change(ctx, func(tx *sqldb.Tx, b *Book) error {
		if v, err = b.Draft(file, source); err != nil {
			return err
		}
		last := &Version{}
		for _, c := range b.tariffs[v.Name] {
			if c.value.Number > last.Number {
				last = c.value
			}
		}
		switch {
		case last.Source == source:
			v = last
			return nil
		case last.Number > 0 && v.From.IsZero():
			return fault.Invalid.Errorf("%s: from: is missing: %s has a version already, so say when this one starts, as from = %s",
				file, v.Name, b.PeriodAt(s.now()).To.Format(time.DateOnly))
		case last.Number > 0 && v.From.Before(b.frozen()):
			return fault.Invalid.Errorf("%s: from: lies in a closed month: choose %s or later", file, b.frozen().Format(time.RFC3339))
		}
		v.Number, v.Added = last.Number+1, s.now()
		if _, err := tx.Exec(`INSERT INTO tariffs (name, version, since, zone, added, source) VALUES ($1, $2, $3, $4, $5, $6)`,
			v.Name, v.Number, sqldb.Time(&v.From), b.Zone.String(), sqldb.Time(&v.Added), source); err != nil || len(b.assignments[""]) > 0 {
			return err
		}
		return b.assign(tx, Assignment{Tariff: v.Name})
	})
	return v, err
}

// RemoveTariff removes a version that no closed month can have used.
func (s *Store) RemoveTariff(ctx context.Context, name string, number int) error {
	return s.Change(ctx, func(tx *sqldb.Tx, b *Book) error {
		i := slices.IndexFunc(b.versions, func(v *Version) bool { return v.Name == name && v.Number == number })
		if i < 0 {
			return fault.NotFound.Errorf("there is no version %d of the tariff %.60q: see `multiip tariff list`", number, name)
		}
		if b.versions[i].From.Before(b.frozen()) {
			return fault.Conflict.Errorf("version %d of %s reaches into closed months: add a new version instead", number, name)
		}
		if len(b.tariffs[name]) == 1 {
			if len(b.versions) > 1 && slices.ContainsFunc(b.Assignments(), func(a Assignment) bool { return a.Tariff == name && !a.From.Before(b.frozen()) }) {
				return fault.Conflict.Errorf("%s is assigned: give its accounts another with `multiip tariff assign --from`", name)
			}
			if _, err := tx.Exec(`DELETE FROM assignments WHERE tariff = $1`, name); err != nil {
				return err
			}
		}
		_, err := tx.Exec(`DELETE FROM tariffs WHERE name = $1 AND version = $2`, name, number)
		return err
	})
}

// Assign replaces an account's tariffs from a time on: without one, from the start of this month.
func (s *Store) Assign(ctx context.Context, a Assignment) (Assignment, error) {
	err := s.Change(ctx, func(tx *sqldb.Tx, b *Book) (err error) {
		if a.Account != "" {
			if a.Account, err = b.Find(a.Account); err != nil {
				return err
			}
		}
		if a.Tariff = strings.ToLower(a.Tariff); b.tariffs[a.Tariff] == nil && (a.Tariff != "" || a.Account == "") {
			return fault.NotFound.Errorf("there is no tariff %.60q: see `multiip tariff list`", a.Tariff)
		}
		a.From = b.thawed(cmp.Or(a.From, b.PeriodAt(s.now()).From)).In(b.Zone)
		return b.assign(tx, a)
	})
	return a, err
}

func (b *Book) assign(tx *sqldb.Tx, a Assignment) error {
	since := b.thawed(a.From)
	if _, err := tx.Exec(`DELETE FROM assignments WHERE account = $1 AND since >= $2`, a.Account, sqldb.Time(&since)); err != nil {
		return err
	}
	_, err := tx.Exec(`INSERT INTO assignments (account, since, tariff) VALUES ($1, $2, $3)`, a.Account, sqldb.Time(&since), a.Tariff)
	return err
}

func (b *Book) readTariffs(tx *sqldb.Tx) error {
	var row Version
	var name string
	return tx.Each(sqldb.Row{&row.Name, &row.Number, sqldb.Time(&row.From), &name, sqldb.Time(&row.Added), &row.Source}, func() error {
		v := row
		zone, err := moment.Zone(name)
		if err != nil {
			return err
		}
		if v.Tariff, err = tariff.Parse(v.Name, v.Source, zone); err != nil {
			return err
		}
		v.Currency, v.From = v.Tariff.Currency, v.From.In(b.Zone)
		b.versions, b.tariffs[v.Name] = append(b.versions, &v), append(b.tariffs[v.Name], change[*Version]{v.From, &v})
		return nil
	}, `SELECT name, version, since, zone, added, source FROM tariffs ORDER BY name, since, version`)
}

func (b *Book) readAssignments(tx *sqldb.Tx) error {
	var account Account
	var c change[string]
	return tx.Each(sqldb.Row{&account, sqldb.Time(&c.since), &c.value}, func() error {
		b.assignments[account] = append(b.assignments[account], c)
		return nil
	}, `SELECT account, since, tariff FROM assignments ORDER BY account, since`)
}
