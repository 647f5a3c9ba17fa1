package loginhook

import (
	"github.com/multiip/multiip/billing/blocklist"
	"github.com/multiip/multiip/internal/span"
)

// restricted reports whether the barrier has a holder, or should.
func (a *Agent) restricted(h *holder) bool {
	verdicts, _ := a.blocks.Verdicts()
	return h.restricted || verdicts.Restricts(h.Name)
}

// restrict brings the barrier up to the block list, the holders and the meter.
func (a *Agent) restrict() {
	verdicts, edition := a.blocks.Verdicts()
	a.retraced.Store(false)
	var all []blocklist.Restriction
	for _, h := range a.holders {
		if h.restricted = verdicts.Restricts(h.Name); h.restricted {
			uids := append([]span.UIDs{span.One(h.UID)}, h.binding.SubUIDs...)
			all = append(all, blocklist.Restriction{Rate: verdicts[h.Name].Rate, Addrs: h.binding.Addrs, UIDs: uids})
		}
	}
	for user, t := range a.meter.Traces(verdicts.Restricts) {
		all = append(all, blocklist.Restriction{Rate: verdicts[user].Rate, UIDs: t.UIDs, Marks: t.Marks, Logins: t.Logins})
	}
	if a.enforced = 0; a.restricting.Note(a.life, a.barrier.Converge(all)) {
		a.enforced = edition
	}
}

// retrace has the barrier follow what the meter knows of a user, or of anyone.
func (a *Agent) retrace(user string) {
	if verdicts, _ := a.blocks.Verdicts(); user == "" || verdicts.Restricts(user) {
		a.retraced.Store(true)
		a.repairBell.Ring()
	}
}

// verdictOn returns what a user is told at login of quotas and blocks.
func (a *Agent) verdictOn(user string) string {
	verdicts, _ := a.blocks.Verdicts()
	if entry, listed := verdicts[user]; listed {
		return entry.String() + ": see `multiip me`"
	}
	return ""
}
