// Package dhcp keeps one lease from the site's DHCP server for each user.
package dhcp

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv4"
	"github.com/insomniacslk/dhcp/dhcpv4/nclient4"
	"golang.org/x/sync/errgroup"

	"github.com/multiip/multiip/internal/hostnet"
	"github.com/multiip/multiip/internal/pace"
	"github.com/multiip/multiip/internal/statefile"
	"github.com/multiip/multiip/ipam"
)

const (
	// offers is how many refused or unusable offers one Obtain goes through.
	offers = 4
	// bindTime is how long a new lease is kept before anyone is seen to use it.
	bindTime = 30 * time.Second
	parallel = 16
)

// lease is what a server has granted.
type lease struct {
	// Seat is the host and UID. Client is the identifier that the server knows it by.
	Seat    string     `json:"seat"`
	Client  string     `json:"client"`
	Link    string     `json:"link"`
	Address netip.Addr `json:"address"`
	Server  netip.Addr `json:"server"`

	Renew   time.Time `json:"renew"`
	Rebind  time.Time `json:"rebind"`
	Expires time.Time `json:"expires"`

	// An address stays leased through its quarantine, from when it was last Used,
	// so that the server gives it to nobody else.
	Quarantine time.Duration `json:"quarantine_ns"`
	Used       time.Time     `json:"used"`
}

var leasesFormat = statefile.Format[map[netip.Addr]lease]{Version: 1}

// Client is safe for concurrent use.
type Client struct {
	path string
	// turn lets one Obtain run at a time: servers make the same offer to two
	// requests from one MAC until it is taken.
	turn chan struct{}

	mu     sync.Mutex
	leases map[netip.Addr]lease
}

// Open returns a client with the leases that an earlier one saved at path.
func Open(path string) (*Client, error) {
	leases, _, err := leasesFormat.Resume(path)
	if leases == nil {
		leases = map[netip.Addr]lease{}
	}
	for addr, l := range leases { // each may have been in use until now
		l.Used = time.Now().Add(time.Second)
		leases[addr] = l
	}
	return &Client{path: path, turn: make(chan struct{}, 1), leases: leases}, err
}

// Has reports whether the client keeps a lease on addr.
func (c *Client) Has(addr netip.Addr) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	_, has := c.leases[addr]
	return has
}

// Obtain returns an address of the pool for a user on a host.
func (c *Client) Obtain(ctx context.Context, pool ipam.Pool, host string, uid uint32) (netip.Addr, error) {
	select {
	case c.turn <- struct{}{}:
		defer func() { <-c.turn }()
	case <-ctx.Done():
		return netip.Addr{}, ctx.Err()
	}
	l := lease{Seat: fmt.Sprintf("multiip:%.200s:%d", host, uid), Quarantine: pool.Quarantine.Std()}
	if l.Client = l.Seat; pool.Privacy {
		l.Client = "multiip:" + rand.Text()
	} else if addr, resting := c.revive(l.Seat, pool.Prefix); resting {
		return addr, nil
	}
	link, err := linkOf(pool.Prefix.Addr())
	if err != nil {
		return netip.Addr{}, err
	}
	w, err := dial(link)
	if err != nil {
		return netip.Addr{}, err
	}
	defer w.Close()
	l.Link = link.Name
	for range offers {
		var again bool
		if again, err = c.negotiate(ctx, w, &l, pool.Prefix); !again {
			break
		}
	}
	return l.Address, err
}

func (c *Client) revive(seat string, pool netip.Prefix) (netip.Addr, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for addr, l := range c.leases {
		if l.Seat == seat && pool.Contains(addr) && time.Now().Before(l.Rebind) {
			l.Used = time.Now().Add(bindTime)
			c.leases[addr] = l
			return addr, true
		}
	}
	return netip.Addr{}, false
}

// negotiate goes through one offer, and reports whether another is worth asking for.
func (c *Client) negotiate(ctx context.Context, w *wire, l *lease, pool netip.Prefix) (again bool, err error) {
	asked := time.Now()
	ack, err := w.acquire(ctx, l.Client, pool.Contains)
	if _, refused := errors.AsType[*nclient4.ErrNak](err); refused {
		return true, errors.New("the DHCP server took its offer back")
	} else if err != nil {
		return false, fmt.Errorf("no DHCP server on %s offered an address in %s: %w", l.Link, pool, err)
	}
	l.Address, l.Used = hostnet.Addr(ack.YourIPAddr), time.Now().Add(bindTime)
	l.extend(ack, asked)
	if taken, err := w.inUse(l.Address); err != nil {
		return false, err
	} else if taken {
		return true, errors.Join(fmt.Errorf("the DHCP server offered %s, which another machine uses", l.Address), w.tell(dhcpv4.MessageTypeDecline, *l))
	}
	c.store(l.Address, l)
	c.save()
	return false, nil
}

func (l *lease) extend(ack *dhcpv4.DHCPv4, asked time.Time) {
	term := ack.IPAddressLeaseTime(time.Hour)
	l.Expires = asked.Add(term)
	l.Rebind = asked.Add(min(ack.IPAddressRebindingTime(term/8*7), term))
	l.Renew = asked.Add(min(ack.IPAddressRenewalTime(term/2), term))
	if server := hostnet.Addr(ack.ServerIdentifier()); server.IsValid() {
		l.Server = server
	}
}

// Decline gives up an address that turned out to be someone else's.
func (c *Client) Decline(addr netip.Addr) {
	c.mu.Lock()
	l, has := c.leases[addr]
	c.mu.Unlock()
	if has {
		c.end(dhcpv4.MessageTypeDecline, l)
		c.save()
	}
}

func (c *Client) end(kind dhcpv4.MessageType, l lease) {
	c.store(l.Address, nil)
	link, err := net.InterfaceByName(l.Link)
	if err == nil {
		err = (&wire{link: link}).tell(kind, l)
	}
	if err != nil {
		slog.Warn("cannot give a DHCP lease back; it will expire", "address", l.Address, "error", err)
	}
}

func (c *Client) store(addr netip.Addr, l *lease) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if l == nil {
		delete(c.leases, addr)
	} else {
		c.leases[addr] = *l
	}
}

func (c *Client) save() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if err := leasesFormat.Save(c.path, c.leases); err != nil {
		slog.Warn("cannot save DHCP leases", "error", err)
	}
}

// Run renews the leases whose address is used, and releases the others after
// their quarantine, until ctx ends. It calls lost with an address that the
// server has taken away, or whose lease has run out.
func (c *Client) Run(ctx context.Context, used func(netip.Addr) bool, lost func(netip.Addr)) {
	pace.Every(ctx, time.Second, func() {
		c.mu.Lock()
		addrs := slices.Collect(maps.Keys(c.leases))
		c.mu.Unlock()
		var renewals errgroup.Group
		renewals.SetLimit(parallel)
		changed := false
		for _, addr := range addrs {
			l, now := c.touch(addr, used(addr)), time.Now()
			switch {
			case !l.Address.IsValid() || now.Before(l.Renew) && now.Sub(l.Used) <= l.Quarantine:
				continue
			case now.After(l.Expires.Add(-time.Second)):
				slog.Warn("a DHCP lease ran out: the server does not answer", "address", addr)
				c.store(addr, nil)
				lost(addr)
			case now.Sub(l.Used) > l.Quarantine:
				c.end(dhcpv4.MessageTypeRelease, l)
			default:
				renewals.TryGo(func() error {
					c.renew(ctx, l, lost)
					return nil
				})
			}
			changed = true
		}
		if _ = renewals.Wait(); changed {
			c.save()
		}
	})
}

// touch notes that an address is in use. One that has been is idle from then on, not from its bindTime.
func (c *Client) touch(addr netip.Addr, used bool) lease {
	c.mu.Lock()
	defer c.mu.Unlock()
	l, has := c.leases[addr]
	if has && used {
		l.Used = time.Now().Add(time.Second)
		c.leases[addr] = l
	}
	return l
}

func (c *Client) renew(ctx context.Context, l lease, lost func(netip.Addr)) {
	asked := time.Now()
	ctx, cancel := context.WithDeadline(ctx, slices.MinFunc([]time.Time{l.Expires.Add(-time.Second), asked.Add(2 * firstTimeout)}, time.Time.Compare))
	defer cancel()
	reply, err := askAgain(ctx, l, asked.After(l.Rebind))
	if err == nil && (reply.MessageType() == dhcpv4.MessageTypeNak || hostnet.Addr(reply.YourIPAddr) != l.Address) {
		slog.Warn("the DHCP server took an address back", "address", l.Address)
		c.store(l.Address, nil)
		lost(l.Address)
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	current, has := c.leases[l.Address]
	if !has {
		return
	}
	if err == nil {
		current.extend(reply, asked)
	} else { // RFC 2131: try again after half of what is left
		current.Renew = time.Now().Add(time.Until(l.Expires) / 2)
		if asked.Before(l.Rebind) && current.Renew.After(l.Rebind) {
			current.Renew = l.Rebind
		}
	}
	c.leases[l.Address] = current
}

func askAgain(ctx context.Context, l lease, rebinding bool) (*dhcpv4.DHCPv4, error) {
	link, err := net.InterfaceByName(l.Link)
	if err != nil {
		return nil, err
	}
	w, err := dial(link)
	if err != nil {
		return nil, err
	}
	defer w.Close()
	return w.renew(ctx, l, rebinding)
}
