package ipam

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/multiip/multiip/internal/fault"
	"github.com/multiip/multiip/internal/label"
)

// maxReservations bounds one call of [Store.Reserve].
const maxReservations = 100_000

// Reservation asks for a static lease. The host needs no agent: a single-user
// machine is entered in the map this way.
type Reservation struct {
	User    string     `json:"user"`
	Host    string     `json:"host"`
	Address netip.Addr `json:"address"`
}

// Reserved says what [Store.Reserve] did, or would do.
type Reserved struct {
	Added     int `json:"added"`
	Unchanged int `json:"unchanged"`
	// If there is any refusal, nothing has changed.
	Refusals []Refusal `json:"refusals"`
}

// Refusal says why the reservation at an index cannot be made.
type Refusal struct {
	Index  int    `json:"index"`
	Reason string `json:"reason"`
}

// errUndo makes a decision leave the store as it was.
var errUndo = errors.New("undone")

// Reserve makes all the reservations or none. A dry run makes none.
func (s *Store) Reserve(ctx context.Context, wanted []Reservation, dryRun bool) (Reserved, error) {
	if len(wanted) > maxReservations {
		return Reserved{}, fault.Invalid.Errorf("%d reservations are over the limit of %d: split the file", len(wanted), maxReservations)
	}
	// Thousands of keys take several transactions.
	ctx, cancel := context.WithTimeout(ctx, 2*time.Minute)
	defer cancel()
	var result Reserved
	err := s.do(ctx, func(t txn) error {
		if err := t.settled(); err != nil {
			return err
		}
		if result = t.reserveAll(wanted); dryRun || len(result.Refusals) > 0 {
			return errUndo
		}
		return nil
	})
	if err != nil && !errors.Is(err, errUndo) {
		return Reserved{}, err
	}
	return result, nil
}

func (t txn) reserveAll(wanted []Reservation) Reserved {
	result := Reserved{Refusals: []Refusal{}}
	for i, r := range wanted {
		switch added, err := t.reserve(r); {
		case err != nil:
			result.Refusals = append(result.Refusals, Refusal{i, err.Error()})
		case added:
			result.Added++
		default:
			result.Unchanged++
		}
	}
	return result
}

func (t txn) reserve(r Reservation) (added bool, err error) {
	if err := cmp.Or(label.CheckUser(r.User), label.Check("host", r.Host)); err != nil {
		return false, err
	}
	pool, inPool := t.poolOf(r.Address)
	lease := Lease{User: r.User, Host: r.Host, Address: r.Address, Pool: pool.Name, Static: true}
	own, seated := t.holder(t.bySeat[lease.seat()])
	other, held := t.holder(r.Address)
	switch {
	case !inPool:
		return false, fmt.Errorf("%s is in no pool: add one with `multiip pool add`", r.Address)
	case pool.DHCP:
		return false, fmt.Errorf("%s is in pool %s, which belongs to a DHCP server: reserve it there", r.Address, pool.Name)
	case seated && own.Address == r.Address:
		added, own.Static = !own.Static, true
		t.put(own)
		return added, nil
	case seated:
		return false, fmt.Errorf("%s on %s already has %s: give each user one address of a family, or run `multiip lease release %[3]s`", r.User, r.Host, own.Address)
	case held:
		return false, fmt.Errorf("%s already goes to %s on %s: choose another address", r.Address, other.User, other.Host)
	}
	if err := t.available(pool, r.Address, lease.seat()); err != nil {
		return false, err
	}
	t.begin(lease)
	return true, nil
}

// End ends a lease on any host. An agent that has it bound lets go when it hears.
func (s *Store) End(ctx context.Context, id string) (Lease, error) {
	return decide(ctx, s, func(t txn) (Lease, error) {
		lease, held := t.holder(t.byID[id])
		if !held {
			return lease, fault.NotFound.Errorf("no lease %q is held: see `multiip lease list`", id)
		}
		return t.end(lease, t.tx.Now), nil
	})
}
