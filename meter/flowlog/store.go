package flowlog

import (
	"context"
	"net/netip"
	"slices"
	"strconv"
	"time"

	"github.com/multiip/multiip/internal/fault"
	"github.com/multiip/multiip/internal/journal"
	"github.com/multiip/multiip/internal/label"
	"github.com/multiip/multiip/internal/sqldb"
	"github.com/multiip/multiip/ipam"
	"github.com/multiip/multiip/meter"
)

// Map is what the store asks of the IP&User map.
type Map interface {
	Holders(ctx context.Context, addrs []netip.Addr, from, to time.Time) (map[netip.Addr][]ipam.Lease, error)
	Now() time.Time
}

// Store keeps flows in the database.
type Store struct {
	db     *sqldb.DB
	leases Map
}

// NewStore returns the store in db.
func NewStore(db *sqldb.DB, leases Map) *Store { return &Store{db, leases} }

const flowColumns = `id, username, protocol, address, port, public, public_port, remote, remote_port,
	started, ended, open, incomplete, bytes_out, bytes_in, packets_out, packets_in`

func flowFields(f *Flow) sqldb.Row {
	return sqldb.Row{
		&f.ID, &f.User, &f.Protocol, sqldb.Addr(&f.Address), &f.Port, sqldb.Addr(&f.Public), &f.PublicPort, sqldb.Addr(&f.Remote), &f.RemotePort,
		sqldb.Time(&f.Start), sqldb.Time(&f.End), &f.Open, &f.Incomplete, &f.BytesOut, &f.BytesIn, &f.PacketsOut, &f.PacketsIn,
	}
}

// Record stores a batch. A flow keeps the user that its first record was given.
func (s *Store) Record(ctx context.Context, b Batch) error {
	if err := b.validate(); err != nil {
		return err
	}
	if err := s.attribute(ctx, b); err != nil {
		return err
	}
	return s.db.Write(ctx, func(tx *sqldb.Tx) error {
		err := sqldb.Insert(tx, `INSERT INTO flows (`+flowColumns+`, meter, run) VALUES ...
			ON CONFLICT (id) DO UPDATE SET run = excluded.run, ended = excluded.ended, open = excluded.open, incomplete = excluded.incomplete,
				bytes_out = excluded.bytes_out, bytes_in = excluded.bytes_in, packets_out = excluded.packets_out, packets_in = excluded.packets_in
			WHERE flows.meter = excluded.meter AND flows.open`,
			func(f *Flow) sqldb.Row { return append(flowFields(f), b.Meter, b.Run.ID) }, b.Flows)
		if err == nil {
			_, err = tx.Exec(`INSERT INTO flow_runs (meter, run, since, through) VALUES ($1, $2, $3, $4)
				ON CONFLICT (meter, run) DO UPDATE SET through = excluded.through WHERE excluded.through > flow_runs.through`,
				b.Meter, b.Run.ID, sqldb.Time(&b.Run.Since), sqldb.Time(&b.Run.Through))
		}
		if err == nil && len(b.Flows) > 0 && !label.IsAgent(b.Meter) { // an agent's have no counts and no translation
			err = journal.Append(tx, "connections", b)
		}
		return err
	})
}

func (s *Store) attribute(ctx context.Context, b Batch) error {
	if len(b.Flows) == 0 || label.IsAgent(b.Meter) {
		return nil
	}
	addrs := make([]netip.Addr, len(b.Flows))
	for i, flow := range b.Flows {
		addrs[i] = flow.Address
	}
	slices.SortFunc(addrs, netip.Addr.Compare)
	holders, err := s.leases.Holders(ctx, slices.Compact(addrs), b.From, b.To)
	for i, flow := range b.Flows {
		users := []string{""}
		for _, lease := range holders[flow.Address] {
			if lease.Overlaps(flow.Start, flow.End) && lease.User != users[len(users)-1] {
				users = append(users, lease.User)
			}
		}
		if b.Flows[i].User = ""; len(users) == 2 {
			b.Flows[i].User = users[1]
		}
	}
	return err
}

const (
	// slack allows for times that are given in whole seconds.
	slack = time.Second
	// Lateness is how far the store may be behind a gateway that is well.
	Lateness = quietPeriod + time.Second
)

// Behind returns a meter's flows that used a public port at a time, the latest
// first, or else those within a second of it. Linux lends one port to several
// connections if they go to different places.
func (s *Store) Behind(ctx context.Context, meter string, public netip.AddrPort, at time.Time) ([]Flow, error) {
	near, err := sqldb.Select(ctx, s.db, flowFields, `SELECT `+flowColumns+` FROM flows
		WHERE public_port = $1 AND public = $2 AND started <= $3 AND meter = $6 AND (ended >= $4 OR open AND
			(SELECT through FROM flow_runs WHERE meter = flows.meter AND run = flows.run) >= $5)
		ORDER BY started DESC`,
		public.Port(), public.Addr().String(), at.Add(slack).UnixMicro(), at.Add(-slack).UnixMicro(), min(at.UnixMicro(), s.leases.Now().Add(-Lateness).UnixMicro()), meter)
	last := at
	if at.Nanosecond() == 0 {
		last = at.Add(time.Second)
	}
	if exact := slices.DeleteFunc(slices.Clone(near), func(f Flow) bool { return f.Start.After(last) || !f.Open && f.End.Before(at) }); len(exact) > 0 {
		return exact, err
	}
	return near, err
}

// Complete reports whether a meter saw every connection at a time.
func (s *Store) Complete(ctx context.Context, meter string, at time.Time) (complete bool, err error) {
	err = s.db.Read(ctx, func(tx *sqldb.Tx) error {
		complete, err = tx.One(sqldb.Row{new(string)}, `SELECT run FROM flow_runs WHERE meter = $1 AND since <= $2 AND through >= $2`, meter, at.UnixMicro())
		return err
	})
	return complete, err
}

// Filter selects the flows that were alive in a time. An empty field selects all.
type Filter struct {
	User     string
	From, To time.Time
}

func (f Filter) where() *sqldb.Where {
	var where sqldb.Where
	where.Is("username", f.User)
	where.And("ended >= ?", sqldb.Time(&f.From))
	if !f.To.IsZero() {
		where.And("started <= ?", sqldb.Time(&f.To))
	}
	return &where
}

// List returns the latest flows, up to limit.
func (s *Store) List(ctx context.Context, f Filter, limit int) ([]Flow, error) {
	where := f.where()
	return sqldb.Select(ctx, s.db, flowFields,
		`SELECT `+flowColumns+` FROM flows`+where.String()+` ORDER BY ended DESC LIMIT `+strconv.Itoa(limit), where.Args...)
}

// Talker is the sum of the flows of one user, remote address or remote port.
type Talker struct {
	Name  string `json:"name"`
	Flows int64  `json:"flows"`
	meter.Counts
	// Incomplete says that events were lost in the time, so the sums are too low.
	Incomplete bool `json:"incomplete"`
}

// Top returns the talkers with the most bytes. By is "user", "remote" or "port".
func (s *Store) Top(ctx context.Context, f Filter, by string, limit int) (top []Talker, err error) {
	column, known := map[string]string{"user": "username", "remote": "remote", "port": "CAST(remote_port AS TEXT)"}[by]
	if !known {
		return nil, fault.Invalid.Errorf("cannot rank flows by %.40q: choose user, remote or port", by)
	}
	fields := func(t *Talker) sqldb.Row {
		return sqldb.Row{&t.Name, &t.Flows, &t.BytesOut, &t.BytesIn, &t.PacketsOut, &t.PacketsIn, &t.Incomplete}
	}
	where := f.where()
	where.And("remote <> ''")
	err = s.db.Read(ctx, func(tx *sqldb.Tx) error {
		lossy, err := lostIn(tx, f)
		if err != nil {
			return err
		}
		top, err = sqldb.All(tx, fields, `SELECT `+column+`, COUNT(*), CAST(SUM(bytes_out) AS BIGINT), CAST(SUM(bytes_in) AS BIGINT),
			CAST(SUM(packets_out) AS BIGINT), CAST(SUM(packets_in) AS BIGINT), MAX(CASE WHEN incomplete THEN 1 ELSE 0 END) = 1
			FROM flows`+where.String()+` GROUP BY 1 ORDER BY SUM(bytes_out + bytes_in) DESC, 1 LIMIT `+strconv.Itoa(limit), where.Args...)
		for i := range top {
			top[i].Incomplete = top[i].Incomplete || lossy
		}
		return err
	})
	return top, err
}

// lostIn reports whether some of a filter's time lies between two runs of a meter.
func lostIn(tx *sqldb.Tx, f Filter) (bool, error) {
	var where sqldb.Where
	where.And("later.since >= ?", sqldb.Time(&f.From))
	where.And("NOT EXISTS (SELECT 1 FROM flow_runs r WHERE r.meter = later.meter AND r.since > earlier.since AND r.since < later.since)")
	if !f.To.IsZero() {
		where.And("earlier.through <= ?", sqldb.Time(&f.To))
	}
	return tx.One(sqldb.Row{new(string)}, `SELECT later.run FROM flow_runs later
		JOIN flow_runs earlier ON earlier.meter = later.meter AND earlier.since < later.since`+where.String()+` LIMIT 1`, where.Args...)
}

// Prune forgets the flows and runs that ended before a time, a few at a time.
func (s *Store) Prune(ctx context.Context, before time.Time) error {
	for deleted := int64(1); deleted > 0; {
		var err error
		deleted, err = s.db.Exec(ctx, `DELETE FROM flows WHERE id IN (SELECT id FROM flows WHERE ended < $1 LIMIT 5000)`, sqldb.Time(&before))
		if err != nil {
			return err
		}
	}
	_, err := s.db.Exec(ctx, `DELETE FROM flow_runs WHERE through < $1`, sqldb.Time(&before))
	return err
}

// Erase puts an alias in place of a user's name.
func (s *Store) Erase(ctx context.Context, user, alias string) error {
	_, err := s.db.Exec(ctx, `UPDATE flows SET username = $2 WHERE username = $1`, user, alias)
	return err
}
