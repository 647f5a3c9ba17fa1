package portblock

import (
	"context"
	"encoding/json"
	"net/netip"
	"slices"
	"time"

	"github.com/multiip/multiip/internal/sqldb"
)

// History keeps every layout of every gateway. There are few, and they name no user.
type History struct{ db *sqldb.DB }

// NewHistory returns the history in db.
func NewHistory(db *sqldb.DB) *History { return &History{db} }

// Record stores a layout, unless it has been.
func (h *History) Record(ctx context.Context, layout Layout) error {
	if err := layout.Validate(); err != nil {
		return err
	}
	raw, err := json.Marshal(layout)
	if err == nil {
		_, err = h.db.Exec(ctx, `INSERT INTO layouts (meter, since, layout) VALUES ($1, $2, $3) ON CONFLICT DO NOTHING`,
			layout.Meter, sqldb.Time(&layout.Since), string(raw))
	}
	return err
}

// All returns the layouts by gateway, oldest first.
func (h *History) All(ctx context.Context) ([]Layout, error) {
	layouts := []Layout{}
	err := h.db.Read(ctx, func(tx *sqldb.Tx) error {
		var raw []byte
		return tx.Each(sqldb.Row{&raw}, func() error {
			layouts = append(layouts, Layout{})
			return json.Unmarshal(raw, &layouts[len(layouts)-1])
		}, `SELECT layout FROM layouts ORDER BY meter, since`)
	})
	return layouts, err
}

// At returns the layouts that may have been translating to a public address at a time.
func (h *History) At(ctx context.Context, public netip.Addr, at time.Time) ([]Layout, error) {
	all, err := h.All(ctx)
	return During(all, public, at, at), err
}

// During returns those of all layouts that may have been translating to a public address at any instant from from to to.
func During(all []Layout, public netip.Addr, from, to time.Time) []Layout {
	var found []Layout
	for _, layout := range all {
		// A later layout ends this one if it is the same gateway's, or takes the address over.
		// An agent and a gateway may be one machine.
		ends := func(next Layout) bool {
			return next.Since.After(layout.Since) && !next.Settled.After(from) &&
				(next.Meter == layout.Meter || next.Has(public) && next.OfAgent() == layout.OfAgent())
		}
		if layout.Has(public) && !layout.Since.After(to) && !slices.ContainsFunc(all, ends) {
			found = append(found, layout)
		}
	}
	return found
}

// OwnerIn returns the private address whose block has a public port in each of some layouts.
func OwnerIn(layouts []Layout, public netip.AddrPort) (owner netip.Addr, found bool) {
	for _, layout := range layouts {
		private, inBlock := layout.Owner(public)
		if !inBlock || found && private != owner {
			return netip.Addr{}, false
		}
		owner, found = private, true
	}
	return owner, found
}

// Latest returns each gateway's last layout, from a list in the order of [History.All].
func Latest(all []Layout) []Layout {
	var latest []Layout
	for i, layout := range all {
		if i+1 == len(all) || all[i+1].Meter != layout.Meter {
			latest = append(latest, layout)
		}
	}
	return latest
}
