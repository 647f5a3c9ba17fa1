package mapsync

import (
	"context"
	"net/netip"
	"slices"
	"time"

	"github.com/multiip/multiip/internal/pace"
	"github.com/multiip/multiip/internal/sqldb"
)

const (
	heartbeatPeriod = 10 * time.Second
	// silence is how long a role goes unheard before it is called silent.
	silence = 3*heartbeatPeriod + 5*time.Second
)

// Heartbeat says that a role is running on a host.
type Heartbeat struct {
	Host string `json:"host"`
	Role string `json:"role" enum:"controller,agent,gateway,collector,export"`
	// Addresses must never be leased.
	Addresses []netip.Addr `json:"addresses,omitempty"`
	// Cursor is the state of the map whose pools the role has applied.
	Cursor string `json:"cursor,omitempty"`
	// Clock is the host's own time.
	Clock time.Time `json:"clock"`
}

// Beat calls beat now, at each ring of the bell, and often enough not to seem
// silent, until ctx ends.
func Beat(ctx context.Context, bell pace.Bell, trouble *pace.Trouble, beat func(context.Context) error) {
	retry := 20 * time.Millisecond
	for {
		bounded, cancel := context.WithTimeout(ctx, heartbeatPeriod)
		err := beat(bounded)
		cancel()
		pause := heartbeatPeriod
		if !trouble.Note(ctx, err) {
			retry = min(2*retry, time.Second)
			pause = retry
		}
		if !bell.Wait(ctx, pace.Jitter(pause)) {
			return
		}
	}
}

// Presence is when a role of a host was last heard.
type Presence struct {
	Host, Role string
	Heard      time.Time
	// Skew is how far the host's clock was ahead of the controller's.
	Skew   time.Duration
	Cursor string
}

// Silent reports whether the role has missed several heartbeats.
func (p Presence) Silent(now time.Time) bool { return now.Sub(p.Heard) > silence }

func presenceFields(p *Presence) sqldb.Row {
	return sqldb.Row{&p.Host, &p.Role, sqldb.Time(&p.Heard), (*int64)(&p.Skew), &p.Cursor}
}

// Roster keeps the last heartbeat of every role.
type Roster struct{ db *sqldb.DB }

// NewRoster returns the roster in db.
func NewRoster(db *sqldb.DB) *Roster { return &Roster{db} }

// Note records a heartbeat.
func (r *Roster) Note(ctx context.Context, beat Heartbeat, now time.Time) error {
	return r.db.Write(ctx, func(tx *sqldb.Tx) error {
		return sqldb.Insert(tx, `INSERT INTO heartbeats (host, role, heard, skew, map_cursor) VALUES ...
			ON CONFLICT (host, role) DO UPDATE SET heard = excluded.heard, skew = excluded.skew, map_cursor = excluded.map_cursor`,
			presenceFields, []Presence{{beat.Host, beat.Role, now, beat.Clock.Sub(now), beat.Cursor}})
	})
}

// List returns every role that has been heard.
func (r *Roster) List(ctx context.Context) ([]Presence, error) {
	return sqldb.Select(ctx, r.db, presenceFields, `SELECT host, role, heard, skew, map_cursor FROM heartbeats ORDER BY host, role`)
}

// Forget removes a host.
func (r *Roster) Forget(ctx context.Context, host string) error {
	_, err := r.db.Exec(ctx, `DELETE FROM heartbeats WHERE host = $1`, host)
	return err
}

// AwaitGateways waits until ctx ends or every gateway that is not silent has
// applied the pools as of cursor, so that a first packet is translated and counted.
func (r *Roster) AwaitGateways(ctx context.Context, cursor string, now time.Time) {
	behind := func(p Presence) bool { return p.Role == "gateway" && !p.Silent(now) && !Reached(p.Cursor, cursor) }
	for {
		all, err := r.List(ctx)
		if err != nil || !slices.ContainsFunc(all, behind) || !pace.Sleep(ctx, 10*time.Millisecond) {
			return
		}
	}
}
