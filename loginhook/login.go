package loginhook

import (
	"cmp"
	"context"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/multiip/multiip/internal/accounts"
	"github.com/multiip/multiip/internal/label"
	"github.com/multiip/multiip/loginhook/internal/procs"
)

// secondLeaseWait is how long a user with an address of one family waits for the other.
const secondLeaseWait = 250 * time.Millisecond

// Outcome is the agent's answer to a login.
type Outcome struct {
	Addresses []netip.Addr
	// Notice is for the user to read.
	Notice  string
	Refused bool
	// Shared says that the user is counted on the host's address.
	Shared bool
}

// open starts a session, and returns when the kernel is ready for it or ctx ends.
func (a *Agent) open(ctx context.Context, user accounts.User, session procs.ID) Outcome {
	if !a.manages(ctx, user) {
		return Outcome{}
	}
	if err := label.CheckUser(user.Name); err != nil {
		return Outcome{Notice: "no network: " + err.Error(), Refused: a.cfg.OnFailure == Refuse}
	}
	a.logins.Add(1)
	admitted := a.admit(user, session)
	outcome := Outcome{Shared: true}
	if !a.shared() {
		outcome = a.lease(ctx, user, session)
	}
	select {
	case <-admitted:
	case <-ctx.Done():
	}
	if !outcome.Refused {
		a.visits.add(user.Name)
		outcome.Notice = strings.Join(slices.DeleteFunc([]string{outcome.Notice, a.verdictOn(user.Name)}, func(s string) bool { return s == "" }), "; ")
	}
	return outcome
}

// admit has the meter count a user and their login, and returns a channel that closes when it does
// and the barrier has them, if it should.
func (a *Agent) admit(user accounts.User, session procs.ID) <-chan struct{} {
	done := make(chan struct{})
	a.tasks.Go(func() {
		defer close(done)
		ctx, cancel := context.WithTimeout(a.life, a.cfg.Timeout)
		defer cancel()
		a.admitting.Note(a.life, a.meter.Admit(ctx, user, session.PID))
		// Not by retraced, which is cleared before the barrier is in the kernel.
		if verdicts, _ := a.blocks.Verdicts(); verdicts.Restricts(user.Name) {
			a.repair(a.life)
		}
	})
	return done
}

// lease returns when a session's lease is in the kernel, or ctx ends.
func (a *Agent) lease(ctx context.Context, user accounts.User, session procs.ID) Outcome {
	a.retirePredecessor(ctx, user)

	a.mu.Lock()
	a.freshen(a.life)
	h := a.holderOf(user)
	h.Sessions, h.idle = append(h.Sessions, session), time.Time{}
	attempt, hasLease := a.attempt(h), len(h.Leases) > 0
	if hasLease {
		a.store.saveHolder(h.record)
	}
	a.mu.Unlock()

	if hasLease && attempt != nil {
		var cancel func()
		ctx, cancel = context.WithTimeout(ctx, secondLeaseWait)
		defer cancel()
	}
	if attempt != nil && (!hasLease || a.beating.Err() == nil) {
		select {
		case <-attempt:
		case <-ctx.Done():
		}
	}
	return a.outcome(h, session)
}

// manages asks the directory for no more than half of the time that is left.
func (a *Agent) manages(ctx context.Context, user accounts.User) bool {
	ctx, cancel := context.WithTimeout(ctx, a.cfg.Timeout/2)
	defer cancel()
	if a.policy.Manages(ctx, user) {
		return true
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if h := a.holders[user.UID]; h != nil {
		a.drop(h)
	}
	if a.policy.Snapshot().Version != a.accounts.Version { // the user has just become exempt
		a.freshen(a.life)
	}
	return false
}

func (a *Agent) outcome(h *holder, session procs.ID) Outcome {
	a.mu.Lock()
	defer a.mu.Unlock()
	if len(h.Leases) > 0 {
		outcome := Outcome{Addresses: h.addrs()}
		if err := a.converging.Err(); err != nil {
			outcome.Notice = "your network may not work: " + err.Error()
		} else if h.problem != "" && h.Leases[0].Address.Is6() {
			outcome.Notice = "you have no IPv4 address yet: " + h.problem
		}
		return outcome
	}
	a.failed.Add(1)
	why := cmp.Or(h.problem, "the controller does not answer")
	outcome := Outcome{Notice: "no network until you get an address, which is asked for every second: " + why}
	switch a.cfg.OnFailure {
	case Wait:
	case UseHost:
		outcome.Notice = "you share the host's address until you get your own: " + why
		h.Borrowing = true
	case Refuse:
		outcome = Outcome{Notice: "login refused, as there is no address for you: " + why, Refused: true}
		a.endSession(h, session)
	}
	if a.holders[h.UID] == h {
		a.setLeases(h, nil)
	}
	return outcome
}

// retirePredecessor ends the leases of an account that has given its UID to this
// one, so that neither is charged for the other. Two names that
// both stand for one UID share a lease.
func (a *Agent) retirePredecessor(ctx context.Context, user accounts.User) {
	a.mu.Lock()
	h := a.holders[user.UID]
	a.mu.Unlock()
	if h == nil || h.Name == user.Name {
		return
	}
	if accounts.Gone(ctx, h.User) {
		a.mu.Lock()
		defer a.mu.Unlock()
		if a.holders[user.UID] == h {
			a.drop(h)
		}
	}
}

// close ends a session. One that is not known is no error: PAM closes sessions that it failed to open.
func (a *Agent) close(uid uint32, session procs.ID) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if h := a.holders[uid]; h != nil {
		a.endSession(h, session)
		a.store.saveHolder(h.record)
	}
}

func (a *Agent) endSession(h *holder, session procs.ID) {
	if i := slices.Index(h.Sessions, session); i >= 0 {
		h.Sessions = slices.Delete(h.Sessions, i, i+1)
	}
	a.restless[h] = true
}
