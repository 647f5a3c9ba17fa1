// Package billing joins the book, quotas and invoices into one service, and says how a user stands with them.
package billing

import (
	"cmp"
	"context"
	"time"

	"github.com/multiip/multiip/billing/book"
	"github.com/multiip/multiip/billing/invoice"
	"github.com/multiip/multiip/billing/quota"
	"github.com/multiip/multiip/billing/rating"
	"github.com/multiip/multiip/internal/sqldb"
)

// Config is a site's settings. All its controllers need the same.
type Config struct {
	// Zone is where days and months begin. Nil is UTC.
	Zone *time.Location
	// Issuer heads each invoice.
	Issuer  string
	Webhook quota.Webhook
}

// Service is the parts of billing, on one database.
type Service struct {
	Books  *book.Store
	Office *invoice.Office
	Quotas *quota.Keeper

	source rating.Source
}

// New returns the service in db.
func New(cfg Config, db *sqldb.DB, source rating.Source) *Service {
	s := &Service{Books: book.NewStore(db, cmp.Or(cfg.Zone, time.UTC), source.Now), source: source}
	s.Office = invoice.NewOffice(db, s.Books, source, cfg.Issuer)
	s.Quotas = quota.NewKeeper(db, s.Books, source, s.Office, cfg.Webhook)
	return s
}

// Erase puts an alias in place of a user's name. No total changes.
func (s *Service) Erase(ctx context.Context, user, alias string) error {
	// The book is last, since its change makes every controller read the rest again.
	for _, erase := range []func(context.Context, string, string) error{s.Quotas.Erase, s.Office.Erase, s.Books.Erase} {
		if err := erase(ctx, user, alias); err != nil {
			return err
		}
	}
	return nil
}
