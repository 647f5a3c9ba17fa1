// Package api is the Go client of a controller's REST API, with the types that
// exist only on the wire. The server is in package controller.
package api

import (
	"net/netip"
	"time"

	"github.com/multiip/multiip/billing/book"
	"github.com/multiip/multiip/internal/fault"
	"github.com/multiip/multiip/ipam"
	"github.com/multiip/multiip/meter"
)

// Base is the path under which every route lies.
const Base = "/api/v1"

// The kinds of error that a call can fail with, for [errors.Is].
const (
	ErrInvalid  = fault.Invalid
	ErrNotFound = fault.NotFound
	ErrConflict = fault.Conflict
	ErrDenied   = fault.Denied
	// After ErrUnavailable a change may or may not have happened. Repeating it does no
	// harm, but a top-up must then have an ID.
	ErrUnavailable = fault.Unavailable
)

// PoolChange sets the fields of a pool that are not nil.
type PoolChange struct {
	Prefix     *netip.Prefix  `json:"cidr,omitempty"`
	NAT        *bool          `json:"nat,omitempty"`
	Quarantine *ipam.Duration `json:"quarantine,omitempty"`
	Ranges     *[]ipam.Range  `json:"ranges,omitempty"`
	Exclude    *[]ipam.Range  `json:"exclude,omitempty"`
	Hosts      *[]string      `json:"hosts,omitempty"`
	Users      *[]string      `json:"users,omitempty"`
	Groups     *[]string      `json:"groups,omitempty"`
	Priority   *int           `json:"priority,omitempty"`
	Static     *bool          `json:"static,omitempty"`
	Privacy    *bool          `json:"privacy,omitempty"`
	Draining   *bool          `json:"draining,omitempty"`
	Meters     *[]string      `json:"meters,omitempty"`
}

// Apply returns the pool with the change.
func (c PoolChange) Apply(p ipam.Pool) ipam.Pool {
	set(&p.Prefix, c.Prefix)
	set(&p.NAT, c.NAT)
	set(&p.Quarantine, c.Quarantine)
	set(&p.Ranges, c.Ranges)
	set(&p.Exclude, c.Exclude)
	set(&p.Hosts, c.Hosts)
	set(&p.Users, c.Users)
	set(&p.Groups, c.Groups)
	set(&p.Priority, c.Priority)
	set(&p.Static, c.Static)
	set(&p.Privacy, c.Privacy)
	set(&p.Draining, c.Draining)
	set(&p.Meters, c.Meters)
	return p
}

func set[T any](field, value *T) {
	if value != nil {
		*field = *value
	}
}

// Reservations is the body of a request for static leases.
type Reservations struct {
	Reservations []ipam.Reservation `json:"reservations"`
	DryRun       bool               `json:"dry_run,omitempty"`
}

// Whois says who was behind an address at a time.
type Whois struct {
	// Holders has one entry at most, unless several users shared a public port.
	Holders []Holder `json:"holders"`
	// Incomplete says that the gateway did not see every connection at that time.
	Incomplete bool `json:"incomplete"`
	// NeedsPort says that the address is a gateway's, which many users share.
	NeedsPort bool `json:"needs_port"`
}

// Holder is a lease, and how an address led to it.
type Holder struct {
	User    string     `json:"user"`
	UID     uint32     `json:"uid"`
	Host    string     `json:"host"`
	Address netip.Addr `json:"address"`
	Pool    string     `json:"pool"`
	Start   time.Time  `json:"start"`
	// End is null while the lease is held.
	End *time.Time `json:"end"`
	// Via is "lease", "port block", "NAT log" or "connection".
	Via string `json:"via"`
}

// Host is a machine that has joined, or has been heard from.
type Host struct {
	Name  string   `json:"name"`
	Roles []string `json:"roles"`
	// State is "ok", "silent", or "unconfirmed" from a restore until the host has reported.
	State string `json:"state"`
	// Joined is set while the host has a credential.
	Joined time.Time `json:"joined,omitzero"`
	// Heard is the oldest of its roles' last heartbeats.
	Heard  time.Time `json:"heard,omitzero"`
	Leases int       `json:"leases"`
	// SkewMillis is how far its clock is ahead of the controller's.
	SkewMillis int64 `json:"skew_ms"`
}

// User is somebody who has had traffic, or holds a lease.
type User struct {
	User      string       `json:"user"`
	Addresses []netip.Addr `json:"addresses"`
	meter.Counts
}

// JoinTokenRequest asks for a join token.
type JoinTokenRequest struct {
	// Host, if set, is the only name that may join, and may replace a host of that name.
	Host  string        `json:"host,omitempty"`
	Roles []string      `json:"roles" minItems:"1" enum:"agent,gateway,collector,export"`
	Uses  int           `json:"uses" minimum:"1"`
	TTL   ipam.Duration `json:"ttl"`
}

// JoinToken lets hosts join.
type JoinToken struct {
	Token   string    `json:"token"`
	Expires time.Time `json:"expires"`
}

// JoinRequest uses a token. The host makes its own secret, and sends only its SHA-256.
type JoinRequest struct {
	Invitation string `json:"invitation"`
	Host       string `json:"host"`
	Hash       string `json:"hash"`
}

// Erasure asks that a user's name be forgotten, and tells what took its place.
type Erasure struct {
	User  string `json:"user"`
	Alias string `json:"alias,omitempty"`
}

// Clock is the controller's time.
type Clock struct {
	Now time.Time `json:"now"`
}

// TariffFile is the text of a tariff, and the name by which errors speak of it.
type TariffFile struct {
	File   string `json:"file" required:"false" default:"the tariff"`
	Source string `json:"source"`
}

// BookSettings say how a site's bills are made.
type BookSettings struct {
	// Zone is where days and months begin.
	Zone string `json:"zone"`
	// Currency is empty until there is a tariff.
	Currency string `json:"currency"`
	// Current is this month.
	Current book.Period   `json:"current"`
	Closed  []book.Period `json:"closed"`
}
