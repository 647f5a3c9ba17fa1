package ipam

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/multiip/multiip/internal/fault"
	"github.com/multiip/multiip/internal/iprange"
	"github.com/multiip/multiip/internal/label"
)

// Request asks for a user's leases on a host: one of IPv4, and one of IPv6 if
// the host can use it. Asking twice gives the same leases.
type Request struct {
	Host string `json:"host"`
	User string `json:"user"`
	UID  uint32 `json:"uid"`
	IPv6 bool   `json:"ipv6,omitempty"`
	// Groups is nil until a [Grant] asks for it.
	Groups []string `json:"groups,omitzero"`
	// Ended names leases that the host has given up. They end first, so that a
	// release still on its way cannot end what this request returns.
	Ended []string `json:"ended,omitempty"`
	// Offer is the address that the server of a DHCP pool gave.
	Offer netip.Addr `json:"offer,omitzero"`
	// Skip names DHCP pools whose server gave none.
	Skip []string `json:"skip,omitempty"`
}

// Grant answers a [Request] with leases, or with a question.
type Grant struct {
	Leases []Lease `json:"leases"`
	// Shortfall says why a family that has pools for the user got no lease.
	Shortfall string `json:"shortfall,omitempty"`
	// NeedGroups asks for the request again, with the user's groups.
	NeedGroups bool `json:"need_groups,omitempty"`
	// NeedOffer asks for it again, with an offer from this DHCP pool's server.
	NeedOffer *Pool `json:"need_offer,omitempty"`
}

// errNoPool means that a family has no pool for the user, which is a failure
// only if the other has none either.
var errNoPool = errors.New("no pool")

// Acquire returns the user's leases on the host, and starts those that are
// missing. If there is none to be had, it fails with an error of kind Conflict.
func (s *Store) Acquire(ctx context.Context, req Request) (Grant, error) {
	if err := cmp.Or(label.Check("host", req.Host), label.CheckUser(req.User)); err != nil {
		return Grant{}, err
	}
	return decide(ctx, s, func(t txn) (Grant, error) { return t.acquire(req) })
}

func (t txn) acquire(req Request) (Grant, error) {
	if err := t.settled(); err != nil {
		return Grant{}, err
	}
	t.release(req.Host, req.Ended)
	grant := Grant{Leases: []Lease{}}
	if grant.NeedGroups = req.Groups == nil && t.asksGroups(req.Host); grant.NeedGroups {
		return grant, nil
	}
	seats := []seat{{req.Host, req.User, false}}
	if req.IPv6 {
		seats = append(seats, seat{req.Host, req.User, true})
	}
	for _, seat := range seats {
		if err := t.fill(seat, req, &grant); err != nil && !errors.Is(err, errNoPool) {
			grant.Shortfall = cmp.Or(grant.Shortfall, err.Error())
		}
	}
	if len(grant.Leases) > 0 || grant.NeedOffer != nil {
		return grant, nil
	}
	none := fmt.Sprintf("no pool serves %s on %s: add one with `multiip pool add`", req.User, req.Host)
	return Grant{}, fault.Conflict.Errorf("%s", cmp.Or(grant.Shortfall, none))
}

func (t txn) asksGroups(host string) bool {
	return slices.ContainsFunc(t.ordered(), func(p Pool) bool { return len(p.Groups) > 0 && p.serves(host) })
}

// fill adds the seat's lease to the grant, or the question that must come first.
func (t txn) fill(seat seat, req Request, grant *Grant) error {
	if lease, held := t.holder(t.bySeat[seat]); held {
		if lease.UID != 0 && lease.UID != req.UID {
			return fmt.Errorf("%s is leased to %s with UID %d, not %d: end it with `multiip lease release %[1]s`", lease.Address, lease.User, lease.UID, req.UID)
		}
		lease.UID = req.UID
		t.put(lease)
		grant.Leases = append(grant.Leases, lease)
		return nil
	}
	var refusals []string
	for _, pool := range t.ordered() {
		if pool.Prefix.Addr().Is6() != seat.ipv6 || !pool.serves(req.Host) || !pool.admits(req.User, req.Groups) {
			continue
		}
		if pool.DHCP && !pool.Prefix.Contains(req.Offer) && !slices.Contains(req.Skip, pool.Name) {
			grant.NeedOffer = &pool
			return nil
		}
		addr, err := t.choose(pool, seat, req.Offer)
		if err != nil {
			refusals = append(refusals, err.Error())
			continue
		}
		lease := Lease{User: req.User, UID: req.UID, Host: req.Host, Address: addr, Pool: pool.Name, Static: pool.Static}
		grant.Leases = append(grant.Leases, t.begin(lease))
		return nil
	}
	if len(refusals) == 0 {
		return errNoPool
	}
	return errors.New(strings.Join(refusals, "; "))
}

func (t txn) choose(pool Pool, seat seat, offer netip.Addr) (netip.Addr, error) {
	if pool.DHCP {
		if !pool.Prefix.Contains(offer) {
			return offer, fmt.Errorf("the DHCP server of pool %s gave no address", pool.Name)
		}
		return offer, t.available(pool, offer, seat)
	}
	list := t.freeList(pool)
	if own, ok := t.lastAt[seat]; ok && !pool.Privacy && list.has(own) {
		return own, nil
	}
	next, ok := list.next()
	if !ok {
		return next.addr, fmt.Errorf("pool %s is full", pool.Name)
	}
	if wait := next.since.Add(pool.Quarantine.Std()).Sub(t.tx.Now); wait > 0 {
		return next.addr, fmt.Errorf("pool %s is full until an address leaves quarantine in %s", pool.Name, wholeSeconds(wait))
	}
	return next.addr, nil
}

// available says why a seat cannot have an address that was chosen elsewhere.
// It names no other user, since the reason may be shown at login.
func (t txn) available(pool Pool, addr netip.Addr, seat seat) error {
	last, known := t.latest[addr]
	_, isMachine := iprange.Search(t.machines(), addr)
	wait := last.End.Add(pool.Quarantine.Std()).Sub(t.tx.Now)
	switch {
	case !iprange.Hosts(pool.Prefix).Contains(addr):
		return fmt.Errorf("%s is the network or broadcast address of pool %s", addr, pool.Name)
	case isMachine:
		return fmt.Errorf("%s belongs to a host or a gateway", addr)
	case known && last.Held():
		return fmt.Errorf("%s is held by another lease", addr)
	case known && last.seat() != seat && wait > 0:
		return fmt.Errorf("%s is in quarantine for another %s", addr, wholeSeconds(wait))
	}
	return nil
}

func wholeSeconds(d time.Duration) time.Duration { return (d + time.Second - 1).Truncate(time.Second) }

// Release ends those of the named leases that host holds. Any other id is
// ignored, so a late or repeated release does no harm.
func (s *Store) Release(ctx context.Context, host string, ids []string) error {
	return s.do(ctx, func(t txn) error {
		t.release(host, ids)
		return nil
	})
}

func (t txn) release(host string, ids []string) {
	for _, id := range ids {
		if lease, held := t.holder(t.byID[id]); held && lease.Host == host {
			t.end(lease, t.tx.Now)
		}
	}
}
