package ipam

import (
	"net/netip"
	"time"
)

// Lease is one user's hold on one address, on one host, from Start until just
// before End.
type Lease struct {
	ID   string `json:"id"`
	User string `json:"user"`
	// UID is 0 for a reservation whose user has not logged in yet.
	UID     uint32     `json:"uid"`
	Host    string     `json:"host"`
	Address netip.Addr `json:"address"`
	Pool    string     `json:"pool"`
	// Static leases do not end at logout.
	Static bool      `json:"static"`
	Start  time.Time `json:"start"`
	// End is zero while the lease is held.
	End time.Time `json:"end,omitzero"`
}

// Held reports whether the lease has not ended.
func (l Lease) Held() bool { return l.End.IsZero() }

// Overlaps reports whether the lease was held at any instant from from to to, both included.
func (l Lease) Overlaps(from, to time.Time) bool {
	return !l.Start.After(to) && (l.Held() || l.End.After(from))
}

// seat is what holds at most one lease: a user on a host, in one family.
type seat struct {
	host, user string
	ipv6       bool
}

func (l Lease) seat() seat { return seat{l.Host, l.User, l.Address.Is6()} }
