package mapsync

import (
	"cmp"
	"context"
	"net/netip"
	"slices"
	"strconv"
	"time"

	"github.com/multiip/multiip/internal/journal"
	"github.com/multiip/multiip/internal/sqldb"
	"github.com/multiip/multiip/ipam"
)

// History answers who held an address when. Held leases come from the store,
// and ended ones from the database that it moves them to.
//
// Every question goes to the store first. A lease leaves the store only after
// the database has it, so none is missed on its way.
type History struct {
	store *ipam.Store
	db    *sqldb.DB
}

// NewHistory returns the history of a store's leases.
func NewHistory(store *ipam.Store, db *sqldb.DB) *History { return &History{store, db} }

const leaseColumns = `id, username, uid, host, address, pool, static, started, ended`

func leaseFields(l *ipam.Lease) sqldb.Row {
	return sqldb.Row{&l.ID, &l.User, &l.UID, &l.Host, sqldb.Addr(&l.Address), &l.Pool, &l.Static, sqldb.Time(&l.Start), sqldb.Time(&l.End)}
}

// Archive moves ended leases from the store to the database.
func (h *History) Archive(ctx context.Context) error { return h.store.Archive(ctx, h.Keep) }

// Keep stores ended leases.
func (h *History) Keep(ctx context.Context, leases []ipam.Lease) error {
	return h.db.Write(ctx, func(tx *sqldb.Tx) error {
		if err := journal.Append(tx, "ended", leases); err != nil {
			return err
		}
		return sqldb.Insert(tx, `INSERT INTO leases (`+leaseColumns+`) VALUES ...
			ON CONFLICT (id) DO UPDATE SET ended = excluded.ended`, leaseFields, leases)
	})
}

// Prune forgets the leases that ended before a time.
func (h *History) Prune(ctx context.Context, before time.Time) error {
	_, err := h.db.Exec(ctx, `DELETE FROM leases WHERE ended < $1`, sqldb.Time(&before))
	return err
}

// Whois returns the lease that held addr at a time.
func (h *History) Whois(ctx context.Context, addr netip.Addr, at time.Time) (ipam.Lease, bool, error) {
	at = at.Truncate(time.Microsecond)
	holds := func(l ipam.Lease) bool { return l.Address == addr && l.Overlaps(at, at) }
	leases, err := h.store.Holders(ctx, []netip.Addr{addr})
	if err == nil && !slices.ContainsFunc(leases, holds) {
		// Leases of one address do not overlap, so only the first to end later can be it.
		leases, err = sqldb.Select(ctx, h.db, leaseFields,
			`SELECT `+leaseColumns+` FROM leases WHERE address = $1 AND ended > $2 ORDER BY ended, started LIMIT 1`,
			addr.String(), at.UnixMicro())
	}
	if i := slices.IndexFunc(leases, holds); i >= 0 {
		return leases[i], true, err
	}
	return ipam.Lease{}, false, err
}

// Holders returns for each address the leases that held it at any instant from
// from to to, oldest first.
func (h *History) Holders(ctx context.Context, addrs []netip.Addr, from, to time.Time) (map[netip.Addr][]ipam.Lease, error) {
	recent, err := h.store.Holders(ctx, addrs)
	if err != nil {
		return nil, err
	}
	holders := make(map[netip.Addr][]ipam.Lease, len(addrs))
	for i, lease := range recent {
		if lease.Overlaps(from, to) {
			holders[lease.Address] = merge(holders[lease.Address], recent[i:i+1:i+1])
		}
	}
	// An address whose lease began before the window has had no other in it.
	open := map[netip.Addr]bool{}
	for _, addr := range addrs {
		if leases := holders[addr]; len(leases) == 0 || !leases[0].Held() || leases[0].Start.After(from) {
			open[addr] = true
		}
	}
	if len(open) == 0 {
		return holders, nil
	}
	var lease ipam.Lease
	err = h.db.Read(ctx, func(tx *sqldb.Tx) error {
		return tx.Each(leaseFields(&lease), func() error {
			if open[lease.Address] {
				holders[lease.Address] = merge(holders[lease.Address], []ipam.Lease{lease})
			}
			return nil
		}, `SELECT `+leaseColumns+` FROM leases WHERE ended > $1 AND started <= $2`, from.UnixMicro(), to.UnixMicro())
	})
	return holders, err
}

// merge joins two lists of leases, oldest first. Of a lease in both it keeps the ended form.
func merge(a, b []ipam.Lease) []ipam.Lease {
	if len(a) == 0 && len(b) == 1 {
		return b
	}
	all := slices.Concat([]ipam.Lease{}, a, b)
	slices.SortFunc(all, func(a, b ipam.Lease) int {
		return cmp.Or(a.Start.Compare(b.Start), cmp.Compare(a.ID, b.ID), b.End.Compare(a.End))
	})
	return slices.CompactFunc(all, func(a, b ipam.Lease) bool { return a.ID == b.ID })
}

// Filter selects leases. An empty field selects all.
type Filter struct {
	User, Host, Pool string
	Address          netip.Addr
	From, To         time.Time
}

// Matches reports whether the filter selects a lease.
func (f Filter) Matches(l ipam.Lease) bool {
	is := func(want, have string) bool { return want == "" || want == have }
	return is(f.User, l.User) && is(f.Host, l.Host) && is(f.Pool, l.Pool) &&
		(!f.Address.IsValid() || f.Address == l.Address) && l.Overlaps(f.From, cmp.Or(f.To, l.Start))
}

func (f Filter) where() sqldb.Where {
	var where sqldb.Where
	where.Is("username", f.User)
	where.Is("host", f.Host)
	where.Is("pool", f.Pool)
	where.And("ended > ?", sqldb.Time(&f.From))
	if f.Address.IsValid() {
		where.Is("address", f.Address.String())
	}
	if !f.To.IsZero() {
		where.And("started <= ?", sqldb.Time(&f.To))
	}
	return where
}

// stored returns the selected leases that the store has: the held ones, and then those that have just ended.
func (h *History) stored(ctx context.Context, f Filter) ([]ipam.Lease, error) {
	held, err := h.store.Leases(ctx, f.Matches)
	if err != nil {
		return nil, err
	}
	recent, err := h.store.Holders(ctx, nil)
	return append(held, slices.DeleteFunc(recent, func(l ipam.Lease) bool { return !f.Matches(l) })...), err
}

// Search returns the newest leases, held or ended, that a filter selects: up to
// limit, oldest first.
func (h *History) Search(ctx context.Context, f Filter, limit int) ([]ipam.Lease, error) {
	stored, err := h.stored(ctx, f)
	if err != nil {
		return nil, err
	}
	where := f.where()
	ended, err := sqldb.Select(ctx, h.db, leaseFields,
		`SELECT `+leaseColumns+` FROM leases`+where.String()+` ORDER BY started DESC LIMIT `+strconv.Itoa(limit), where.Args...)
	all := merge(stored, ended)
	return append([]ipam.Lease{}, all[max(0, len(all)-limit):]...), err
}

// Each calls each, once, with every lease that was held between from and to: one user's, or everyone's.
func (h *History) Each(ctx context.Context, user string, from, to time.Time, each func(ipam.Lease)) error {
	f := Filter{User: user, From: from, To: to}
	stored, err := h.stored(ctx, f)
	if err != nil {
		return err
	}
	unarchived := make(map[string]ipam.Lease, len(stored))
	for _, lease := range stored {
		unarchived[lease.ID] = lease
	}
	where := f.where()
	var lease ipam.Lease
	err = h.db.Read(ctx, func(tx *sqldb.Tx) error {
		return tx.Each(leaseFields(&lease), func() error {
			delete(unarchived, lease.ID)
			each(lease)
			return nil
		}, `SELECT `+leaseColumns+` FROM leases`+where.String(), where.Args...)
	})
	for _, lease := range unarchived {
		each(lease)
	}
	return err
}

// Erase puts an alias in place of a user's name and UID.
func (h *History) Erase(ctx context.Context, user, alias string) error {
	if err := h.store.Erase(ctx, user, alias); err != nil {
		return err
	}
	if err := h.Archive(ctx); err != nil {
		return err
	}
	_, err := h.db.Exec(ctx, `UPDATE leases SET username = $2, uid = 0 WHERE username = $1`, user, alias)
	return err
}
