package flowlog

import (
	"net/netip"
	"slices"
	"time"

	"github.com/multiip/multiip/internal/sqldb"
	"github.com/multiip/multiip/meter"
)

// Finding is what a meter's log says of a public port over some time.
type Finding struct {
	// Flows are the connections that may have carried the traffic.
	Flows []Flow
	// Early says that the log has yet to reach the time.
	Early bool
	// Complete says that no event was lost in the time.
	Complete bool
}

// Log is one meter's connections, within a transaction.
type Log struct {
	tx    *sqldb.Tx
	meter string
	runs  []Run
}

// OpenLog reads the times in which a meter saw every connection.
func OpenLog(tx *sqldb.Tx, meter string) (*Log, error) {
	fields := func(r *Run) sqldb.Row { return sqldb.Row{&r.ID, sqldb.Time(&r.Since), sqldb.Time(&r.Through)} }
	runs, err := sqldb.All(tx, fields, `SELECT run, since, through FROM flow_runs WHERE meter = $1 ORDER BY since`, meter)
	return &Log{tx, meter, runs}, err
}

// tolerance is how far an exporter's clock and a meter's may differ for a connection to be found.
const tolerance = 100 * time.Millisecond

// Due returns the time that a log must have reached to know of traffic that ended at a time.
func Due(ended time.Time) time.Time { return ended.Add(slack) }

// Find returns the connections on a public address's port between two times.
func (l *Log) Find(public netip.Addr, port meter.Port, from, to time.Time) (Finding, error) {
	if !slices.ContainsFunc(l.runs, func(r Run) bool { return !r.Through.Before(Due(to)) }) {
		return Finding{Early: true}, nil
	}
	i := slices.IndexFunc(l.runs, func(r Run) bool { return !r.Since.After(from) && !r.Through.Before(to) })
	if i < 0 {
		return Finding{}, nil
	}
	flows, err := sqldb.All(l.tx, flowFields, `SELECT `+flowColumns+` FROM flows
		WHERE public_port = $1 AND public = $2 AND started <= $3 AND (ended >= $4 OR open AND run = $5) AND meter = $6 AND protocol = $7`,
		port.Number, public.String(), to.Add(tolerance).UnixMicro(), from.Add(-tolerance).UnixMicro(), l.runs[i].ID, l.meter, port.Protocol)
	flows = slices.DeleteFunc(flows, func(f Flow) bool {
		return f.Remote.IsValid() && port.Remote.IsValid() && netip.AddrPortFrom(f.Remote, f.RemotePort) != port.Remote
	})
	return Finding{Flows: flows, Complete: true}, err
}
