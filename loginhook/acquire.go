package loginhook

import (
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/multiip/multiip/internal/accounts"
	"github.com/multiip/multiip/internal/fault"
	"github.com/multiip/multiip/internal/hostnet"
	"github.com/multiip/multiip/internal/pace"
	"github.com/multiip/multiip/ipam"
	"github.com/multiip/multiip/mapsync"
)

const (
	attemptTimeout = 20 * time.Second
	// A user with no address asks again within retryPause. One who lacks only a
	// second family asks ever less often, down to shortfallPause.
	retryPause     = time.Second
	shortfallPause = 30 * time.Second
	// maxQuestions bounds the rounds of one attempt.
	maxQuestions = 12
)

// attempt asks for the holder's leases, unless there is no need or it is being
// done. It returns a channel that closes when that is over, or nil.
func (a *Agent) attempt(h *holder) <-chan struct{} {
	if h.attempt != nil || !h.wanting {
		return h.attempt
	}
	h.attempt = make(chan struct{})
	req := ipam.Request{Host: a.cfg.Host, User: h.Name, UID: h.UID}
	var endings []*ending
	for _, e := range a.ending {
		if e.User == h.Name {
			endings, req.Ended = append(endings, e), append(req.Ended, e.ID)
		}
	}
	a.tasks.Go(func() {
		ctx, cancel := context.WithTimeout(a.life, attemptTimeout)
		defer cancel()
		grant, err := a.acquire(ctx, req, endings)
		a.mu.Lock()
		defer a.mu.Unlock()
		a.conclude(h, grant, err)
	})
	return h.attempt
}

func (a *Agent) acquire(ctx context.Context, req ipam.Request, endings []*ending) (ipam.Grant, error) {
	if err := a.sweep(endings); err != nil {
		return ipam.Grant{}, err
	}
	if err := a.reportAddresses(ctx); err != nil {
		return ipam.Grant{}, err
	}
	req.IPv6 = hasIPv6()
	for range maxQuestions {
		grant, err := a.controller.Acquire(ctx, req)
		refusedOffer := req.Offer.IsValid() && (errors.Is(err, fault.Conflict) || err == nil && !granted(grant, req.Offer))
		switch {
		case refusedOffer:
			a.dhcp.Decline(req.Offer)
			req.Offer = netip.Addr{}
		case err != nil:
			return grant, err
		case grant.NeedGroups:
			if req.Groups, err = accounts.Groups(ctx, req.User); err != nil {
				return ipam.Grant{}, err
			}
		case grant.NeedOffer != nil:
			if req.Offer, err = a.dhcp.Obtain(ctx, *grant.NeedOffer, req.Host, req.UID); err != nil {
				slog.Warn("no address from DHCP", "user", req.User, "pool", grant.NeedOffer.Name, "error", err)
				req.Offer, req.Skip = netip.Addr{}, append(req.Skip, grant.NeedOffer.Name)
			}
		default:
			return grant, nil
		}
	}
	return ipam.Grant{}, errors.New("every address that the DHCP server offers is in use")
}

func granted(grant ipam.Grant, addr netip.Addr) bool {
	return slices.ContainsFunc(grant.Leases, func(l ipam.Lease) bool { return l.Address == addr })
}

func hasIPv6() bool {
	disabled, err := os.ReadFile("/proc/sys/net/ipv6/conf/all/disable_ipv6")
	return err == nil && strings.TrimSpace(string(disabled)) == "0"
}

// conclude takes in the end of an attempt.
func (a *Agent) conclude(h *holder, grant ipam.Grant, err error) {
	defer close(h.attempt)
	h.attempt = nil
	if a.holders[h.UID] != h { // dropped meanwhile
		a.reconcileBell.Ring()
		return
	}
	if err == nil && slices.ContainsFunc(grant.Leases, func(l ipam.Lease) bool { return a.ending[l.ID] != nil }) {
		err = errors.New("the lease ended as it was granted")
	}
	if err != nil {
		if h.problem == "" && a.life.Err() == nil {
			slog.Warn("no lease", "user", h.Name, "error", err)
		}
		h.problem, h.retry = err.Error(), time.Now().Add(pace.Jitter(retryPause/2))
		return
	}
	h.problem, h.wanting, h.retry = grant.Shortfall, grant.Shortfall != "", time.Now()
	if len(grant.Leases) > 0 {
		h.retry = h.retry.Add(min(time.Since(grant.Leases[0].Start).Abs()/4, shortfallPause))
	}
	a.freshen(a.life)
	a.setLeases(h, grant.Leases)
}

// reportAddresses makes sure that the controller knows which addresses not to lease.
func (a *Agent) reportAddresses(ctx context.Context) error {
	if own, reported := a.ownAddresses(), a.reported.Load(); reported != nil && slices.Equal(own, *reported) {
		return nil
	}
	return a.heartbeat(ctx)
}

func (a *Agent) ownAddresses() []netip.Addr {
	if a.shared() { // which keeps no view of the routes
		view, _ := hostnet.Current() // the next heartbeat tries again
		return view.Reserved()
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.own
}

func (a *Agent) heartbeat(ctx context.Context) error {
	own := a.ownAddresses()
	err := a.clock.Sync(func() (time.Time, error) {
		return a.controller.Heartbeat(ctx, mapsync.Heartbeat{Host: a.cfg.Host, Role: "agent", Addresses: own, Clock: time.Now()})
	})
	if err == nil {
		a.reported.Store(&own)
	}
	return err
}
