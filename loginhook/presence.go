package loginhook

import (
	"context"
	"log/slog"
	"maps"
	"slices"
	"time"

	"github.com/multiip/multiip/internal/accounts"
	"github.com/multiip/multiip/internal/label"
	"github.com/multiip/multiip/internal/pace"
	"github.com/multiip/multiip/internal/span"
	"github.com/multiip/multiip/ipam"
	"github.com/multiip/multiip/loginhook/internal/procs"
)

// Finding out who is still on the host must stay cheap with many users. So each
// holder has one sign of life, a session or a witness, and only a few are checked
// in each tick. All of /proc is read only for a holder whose sign has gone, and
// once more before a lease ends.
const (
	tendPeriod    = 500 * time.Millisecond
	checksPerTick = 50
	// Attempts in the background leave the controller to logins.
	attemptsPerTick = 32
	// After reading /proc, the agent rests scanRest times as long.
	scanRest = 50
)

// tend watches who is on the host, until ctx ends.
func (a *Agent) tend(ctx context.Context) {
	a.adopt(ctx)
	var round []uint32
	var nextScan time.Time
	pace.Every(ctx, tendPeriod, func() {
		a.mu.Lock()
		if len(round) == 0 {
			round = slices.Collect(maps.Keys(a.holders))
		}
		n := min(len(round), checksPerTick)
		for _, uid := range round[:n] {
			if h := a.holders[uid]; h != nil && h.idle.IsZero() {
				a.restless[h] = true
			}
		}
		round = round[n:]
		unsure := a.look()
		a.router.Reannounce()
		a.mu.Unlock()

		began := time.Now()
		if len(unsure) == 0 || began.Before(nextScan) {
			return
		}
		found, err := witnesses(func(int) bool { return true })
		if nextScan = pace.Rested(began, scanRest); err != nil {
			slog.Warn("cannot list processes, so no lease ends", "error", err)
			return
		}
		a.noteWitnesses(unsure, found)
		oneByOne(a, unsure, a.settle)
	})
}

// look goes through the restless holders, and returns those that only a scan can settle.
func (a *Agent) look() (unsure []*holder) {
	now, attempts := time.Now(), 0
	for h := range a.restless {
		switch {
		case !h.idle.IsZero():
			if now.Sub(h.idle) >= a.cfg.Linger && h.attempt == nil {
				unsure = append(unsure, h)
			}
		case !a.showsLife(h):
			unsure = append(unsure, h)
		case !h.wanting:
			delete(a.restless, h)
		case h.attempt == nil && now.After(h.retry) && attempts < attemptsPerTick:
			a.attempt(h)
			attempts++
		}
	}
	return unsure
}

func (a *Agent) showsLife(h *holder) bool {
	for len(h.Sessions) > 0 {
		if h.Sessions[0].Alive() {
			return true
		}
		h.Sessions = h.Sessions[1:]
	}
	return h.witness != 0 && slices.ContainsFunc(procs.UIDs(h.witness), func(uid uint32) bool { return a.holderByUID(uid) == h })
}

// witnesses returns a process for each UID that has one, the lowest pid as the likeliest to last.
func witnesses(accept func(pid int) bool) (map[uint32]int, error) {
	found := map[uint32]int{}
	err := procs.Scan(func(pid int, uid uint32) {
		if found[uid] == 0 && accept(pid) {
			found[uid] = pid
		}
	})
	return found, err
}

func (a *Agent) noteWitnesses(unsure []*holder, found map[uint32]int) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, h := range unsure {
		h.witness = 0
	}
	for uid, pid := range found {
		if h := a.holderByUID(uid); h != nil && (h.witness == 0 || !h.idle.IsZero()) {
			h.witness, h.idle = pid, time.Time{}
		}
	}
}

// settle starts or ends the linger of a holder whom a scan has not found.
func (a *Agent) settle(h *holder) {
	switch {
	case a.holders[h.UID] != h || h.witness != 0 || len(h.Sessions) > 0:
	case h.idle.IsZero():
		h.idle = time.Now()
	case h.attempt == nil:
		a.expire(h)
	}
}

// expire ends the dynamic leases of a user who has left.
func (a *Agent) expire(h *holder) {
	statics := slices.DeleteFunc(slices.Clone(h.Leases), func(l ipam.Lease) bool { return !l.Static })
	if len(statics) == 0 {
		a.drop(h)
		return
	}
	h.wanting = h.wanting || len(statics) < len(h.Leases) // at the next login
	a.setLeases(h, statics)
	delete(a.restless, h)
}

// adopt takes on the users who came while no agent ran, so that the guard does not cut them off.
func (a *Agent) adopt(ctx context.Context) {
	found, err := witnesses(procs.SharesNetwork)
	if err != nil {
		slog.Warn("cannot list processes", "error", err)
	}
	policy := a.policy.Snapshot()
	for uid, pid := range found {
		a.mu.Lock()
		known := a.holderByUID(uid) != nil
		a.mu.Unlock()
		if _, managed := span.Find(policy.Managed, uid); known || !managed {
			continue
		}
		if user, err := a.accountOf(ctx, uid); err == nil && label.CheckUser(user.Name) == nil && a.manages(ctx, user) {
			a.mu.Lock()
			a.holderOf(user).witness = pid
			a.mu.Unlock()
		}
	}
}

// accountOf returns the user whose own or subordinate UID that is.
func (a *Agent) accountOf(ctx context.Context, uid uint32) (accounts.User, error) {
	ctx, cancel := context.WithTimeout(ctx, a.cfg.Timeout)
	defer cancel()
	return a.policy.AccountOf(ctx, uid)
}
