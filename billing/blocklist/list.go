// Package blocklist carries the verdicts of quotas and admins to agents and
// gateways, and enforces them in the kernel.
package blocklist

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"slices"
	"time"

	"github.com/multiip/multiip/internal/quantity"
)

// Action is what an entry does to its user.
type Action string

// The actions, mildest first.
const (
	Warn     Action = "warn"
	Throttle Action = "throttle"
	Block    Action = "block"
)

// Entry is one reason to warn or restrict a user.
type Entry struct {
	User   string `json:"user"`
	Action Action `json:"action"`
	// Rate is a throttle's bits per second, each way.
	Rate int64 `json:"rate,omitempty"`
	// Until, if set, is when the entry ends, with or without word from the controller.
	Until time.Time `json:"until,omitzero"`
	// Reason is for the user to read.
	Reason string `json:"reason"`
}

func (e Entry) lasts(at time.Time) bool { return e.Until.IsZero() || at.Before(e.Until) }

// List is all entries. Controllers that agree on them agree on its version.
type List struct {
	Version string  `json:"version"`
	Entries []Entry `json:"entries"`
}

// NewList sorts entries by user, with each one's harshest first.
func NewList(entries []Entry) List {
	harshness := func(e Entry) int { return slices.Index([]Action{Warn, Throttle, Block}, e.Action) }
	slices.SortFunc(entries, func(a, b Entry) int {
		return cmp.Or(cmp.Compare(a.User, b.User), cmp.Compare(harshness(b), harshness(a)), cmp.Compare(a.Rate, b.Rate), cmp.Compare(a.Reason, b.Reason))
	})
	digest := sha256.New()
	for _, e := range entries {
		fmt.Fprintln(digest, e.User, e.Action, e.Rate, e.Until.Unix(), e.Reason)
	}
	return List{fmt.Sprintf("%x", digest.Sum(nil)[:12]), append([]Entry{}, entries...)}
}

// Verdicts has for each user the harshest entry that is in force.
type Verdicts map[string]Entry

// At returns the verdicts at a time, and when they may next change. That is zero for never.
func (l List) At(now time.Time) (verdicts Verdicts, next time.Time) {
	verdicts = Verdicts{}
	for _, e := range l.Entries {
		if _, has := verdicts[e.User]; has || !e.lasts(now) {
			continue
		}
		if verdicts[e.User] = e; !e.Until.IsZero() && (next.IsZero() || e.Until.Before(next)) {
			next = e.Until
		}
	}
	return verdicts, next
}

// Restricts reports whether the kernel has anything to do for a user.
func (v Verdicts) Restricts(user string) bool {
	return v[user].Action == Block || v[user].Action == Throttle
}

// String speaks to the entry's user.
func (e Entry) String() string {
	var until string
	if !e.Until.IsZero() {
		until = " until " + e.Until.Local().Format("2006-01-02 15:04 MST")
	}
	switch e.Action {
	case Block:
		return "your network is blocked" + until + " (" + e.Reason + ")"
	case Throttle:
		return "your network is throttled to " + quantity.FormatRate(e.Rate) + until + " (" + e.Reason + ")"
	default:
		return e.Reason
	}
}
