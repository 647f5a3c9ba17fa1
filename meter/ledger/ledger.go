// Package ledger keeps usage by user and time.
//
// Every counted byte is stored once, under a user or under the reason why it
// has none. Usage is kept in buckets of five minutes, which roll up into hours
// and days of UTC.
package ledger

import (
	"cmp"
	"context"
	"net/netip"
	"time"

	"github.com/multiip/multiip/internal/sqldb"
	"github.com/multiip/multiip/ipam"
)

// Map is what the ledger asks of the IP&User map.
type Map interface {
	// Holders returns for each address the leases that held it at any instant from from to to, oldest first.
	Holders(ctx context.Context, addrs []netip.Addr, from, to time.Time) (map[netip.Addr][]ipam.Lease, error)
	Pools() []ipam.Pool
	// Now is the clock that dates leases.
	Now() time.Time
}

// Ledger is safe for concurrent use, also by several processes on one database.
type Ledger struct {
	db     *sqldb.DB
	leases Map
	series seriesCache // only within a write
}

// New returns the ledger in db.
func New(db *sqldb.DB, leases Map) *Ledger { return &Ledger{db: db, leases: leases} }

// The reasons why usage has no user.
const (
	// NoHolder means that nobody held the address.
	NoHolder = "no holder"
	// HolderChanged means that several users held it between two readings.
	HolderChanged = "holder changed"
	// NoAddress means that the meter counted the traffic, but not by address.
	NoAddress = "no address"
	// UnknownUser means that an agent counted a UID that it had yet to look up, or that has no account.
	UnknownUser = "unknown user"
	// BadTime means that a flow record's times cannot be true.
	BadTime = "bad time"
	// NoRecord means that no user's connection is known on a shared address's port, or not yet.
	NoRecord = "no record"
	// RecordsLost means that the log of a shared address's connections is incomplete for the time.
	RecordsLost = "records lost"
	// PortShared means that several users had a shared address's port in the time.
	PortShared = "port shared"
)

// Gap is a time in which a meter may have missed traffic.
type Gap struct {
	Meter  string    `json:"meter"`
	From   time.Time `json:"from"`
	To     time.Time `json:"to"`
	Reason string    `json:"reason"`
}

func gapFields(g *Gap) sqldb.Row {
	return sqldb.Row{&g.Meter, sqldb.Time(&g.From), sqldb.Time(&g.To), &g.Reason}
}

func addGap(tx *sqldb.Tx, gap Gap) error {
	return sqldb.Insert(tx, `INSERT INTO gaps (meter, started, ended, reason) VALUES ...
		ON CONFLICT (meter, started, reason) DO UPDATE SET ended = excluded.ended`, gapFields, []Gap{gap})
}

// Erase puts an alias in place of a user's name. The usage stays, so totals do not change.
func (l *Ledger) Erase(ctx context.Context, user, alias string) error {
	return l.db.Write(ctx, func(tx *sqldb.Tx) error {
		for _, table := range []string{"series", "sessions"} {
			if _, err := tx.Exec(`UPDATE `+table+` SET username = $2 WHERE username = $1`, user, alias); err != nil {
				return err
			}
		}
		_, err := tx.Outdate("series")
		return cmp.Or(err, revise(tx, map[int64]bool{everyHour: true}))
	})
}
