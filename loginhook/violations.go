package loginhook

import (
	"context"
	"log/slog"
	"maps"
	"net/netip"
	"path/filepath"
	"slices"
	"strconv"
	"time"

	"golang.org/x/time/rate"

	"github.com/multiip/multiip/antispoof"
	"github.com/multiip/multiip/internal/label"
	"github.com/multiip/multiip/internal/pace"
	"github.com/multiip/multiip/internal/statefile"
)

const (
	violationPeriod = time.Second
	// maxUnreported bounds the episodes that wait for the controller.
	maxUnreported = 5000
)

// violations is what has been read from the guard's log. It is saved, so that
// a restart neither repeats an episode nor loses one.
type violations struct {
	Open       []antispoof.Violation `json:"open"`
	Unreported []antispoof.Violation `json:"unreported"`
}

var violationsFormat = statefile.Format[violations]{Version: 1, Volatile: true}

type episode struct {
	uid    uint32
	source netip.Addr
	action antispoof.Mode
	first  int64
}

func episodeOf(v antispoof.Violation) episode {
	return episode{v.UID, v.Source, v.Action, v.First.UnixMicro()}
}

// watchViolations takes the guard's log to the agent's and the controller's, until ctx ends.
func (a *Agent) watchViolations(ctx context.Context) {
	path := filepath.Join(a.cfg.StateDir, "violations.json")
	state, _ := violationsFormat.Load(path) // without it, open episodes start again
	lines := rate.NewLimiter(rate.Every(2*time.Second), 30)
	pace.Every(ctx, violationPeriod, func() {
		a.mu.Lock()
		open, grown, err := a.guard.Violations(state.Open, time.Now().UTC())
		a.mu.Unlock()
		if err != nil || len(grown)+len(state.Unreported) == 0 && len(open) == len(state.Open) {
			return // the repair of the guard will tell of an error
		}
		state = a.takeIn(ctx, state, open, grown, lines)
		if len(state.Unreported) > 0 {
			bounded, cancel := context.WithTimeout(ctx, a.cfg.Timeout)
			defer cancel()
			if a.reporting.Note(ctx, a.controller.SendViolations(bounded, a.cfg.Host, state.Unreported)) {
				state.Unreported = nil
			}
		}
		warnUnsaved(violationsFormat.Save(path, state))
	})
}

func (a *Agent) takeIn(ctx context.Context, state violations, open, grown []antispoof.Violation, lines *rate.Limiter) violations {
	before, unreported := byEpisode(state.Open), byEpisode(state.Unreported)
	names := map[uint32]string{}
	for _, v := range grown {
		if v.User == "" && names[v.UID] == "" {
			names[v.UID] = a.nameOf(ctx, v.UID)
		}
		if v.User == "" {
			v.User = names[v.UID]
		}
		old := before[episodeOf(v)]
		a.denied.Add(v.Packets - old.Packets)
		// An episode is logged when it begins, and then once a minute.
		if !old.Last.Truncate(time.Minute).Equal(v.Last.Truncate(time.Minute)) && lines.Allow() {
			slog.Warn("wrong source address", "user", v.User, "uid", v.UID, "source", v.Source, "packets", v.Packets, "since", v.First, "action", v.Action)
		}
		if _, waiting := unreported[episodeOf(v)]; waiting || len(unreported) < maxUnreported {
			unreported[episodeOf(v)] = v
		}
	}
	for i, v := range open {
		if v.User == "" {
			open[i].User = names[v.UID]
		}
	}
	return violations{open, slices.Collect(maps.Values(unreported))}
}

func byEpisode(list []antispoof.Violation) map[episode]antispoof.Violation {
	episodes := make(map[episode]antispoof.Violation, len(list))
	for _, v := range list {
		episodes[episodeOf(v)] = v
	}
	return episodes
}

// nameOf returns the user that a UID counts as, or the UID in digits.
func (a *Agent) nameOf(ctx context.Context, uid uint32) string {
	a.mu.Lock()
	h := a.holderByUID(uid)
	a.mu.Unlock()
	if h != nil {
		return h.Name
	}
	if user, err := a.accountOf(ctx, uid); err == nil && label.CheckUser(user.Name) == nil {
		return user.Name
	}
	return strconv.FormatUint(uint64(uid), 10)
}
