package accounts

import (
	"context"
	"log/slog"
	"maps"
	"math"
	"os"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/multiip/multiip/internal/span"
	"github.com/multiip/multiip/internal/statefile"
)

// systemUIDs lie above UID_MIN and belong to no person: systemd's greeter and
// dynamic users, nobody, and -1 in 16 bits.
var systemUIDs = []span.UIDs{{First: 60578, Last: 60705}, {First: 61184, Last: 65519}, {First: 65534, Last: 65535}}

var exemptFormat = statefile.Format[map[string]uint32]{Version: 1}

// Policy says who is managed. It is safe for concurrent use.
type Policy struct {
	minUID        uint32
	users, groups []string
	// path keeps the exempt users, so that they stay exempt while the directory is down.
	path string

	mu      sync.Mutex
	exempt  map[string]uint32
	subUIDs *SubUIDs
	stamp   fileStamp
	managed []span.UIDs
	version int
}

type fileStamp struct {
	modified time.Time
	size     int64
}

// NewPolicy returns the policy that manages minUID and up, except the named users and groups.
func NewPolicy(minUID uint32, users, groups []string, path string) (*Policy, error) {
	p := &Policy{minUID: max(minUID, 1), users: users, groups: groups, path: path}
	var err error
	if p.exempt, _, err = exemptFormat.Resume(path); err != nil {
		return nil, err
	}
	if p.exempt == nil || len(users)+len(groups) == 0 {
		p.exempt = map[string]uint32{}
	}
	p.Snapshot()
	return p, nil
}

// Snapshot is the policy at one time. Its parts must not be changed.
type Snapshot struct {
	// Version moves when Managed does.
	Version int
	Managed []span.UIDs
	// SubUIDs is another value after the file has changed.
	SubUIDs *SubUIDs
}

// Snapshot returns the policy as it is now, at the cost of one stat.
func (p *Policy) Snapshot() Snapshot {
	var stamp fileStamp
	if info, err := os.Stat(subUIDPath); err == nil {
		stamp = fileStamp{info.ModTime(), info.Size()}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.subUIDs == nil || stamp != p.stamp {
		p.subUIDs, p.stamp = ReadSubUIDs(p.minUID), stamp
		p.derive()
	}
	return Snapshot{p.version, p.managed, p.subUIDs}
}

// derive works out the managed UIDs: not those of system and exempt accounts, nor their subordinate ones.
func (p *Policy) derive() {
	holes := slices.Clone(systemUIDs)
	for _, r := range localUsers() {
		if p.isSystem(r.a) {
			holes = append(holes, p.subUIDs.Of(User{r.name, r.a})...)
		}
	}
	for name, uid := range p.exempt {
		holes = append(append(holes, span.One(uid)), p.subUIDs.Of(User{name, uid})...)
	}
	if managed := (span.UIDs{First: p.minUID, Last: math.MaxUint32 - 1}).Without(holes); !slices.Equal(managed, p.managed) {
		p.managed = managed
		p.version++
	}
}

func (p *Policy) isSystem(uid uint32) bool {
	_, listed := span.Find(systemUIDs, uid)
	return uid < p.minUID || uid == math.MaxUint32 || listed
}

// Manages reports whether a user gets a lease. If the directory does not answer, it goes by what it last said.
func (p *Policy) Manages(ctx context.Context, u User) bool {
	if p.isSystem(u.UID) {
		return false
	}
	exempt, err := p.isExempt(ctx, u.Name)
	p.mu.Lock()
	defer p.mu.Unlock()
	if err == nil {
		p.learn(map[User]bool{u: exempt})
	}
	return !slices.Contains(slices.Collect(maps.Values(p.exempt)), u.UID)
}

func (p *Policy) isExempt(ctx context.Context, name string) (bool, error) {
	if slices.Contains(p.users, name) || len(p.groups) == 0 {
		return slices.Contains(p.users, name), nil
	}
	groups, err := Groups(ctx, name)
	return slices.ContainsFunc(groups, func(group string) bool { return slices.Contains(p.groups, group) }), err
}

func (p *Policy) learn(verdicts map[User]bool) {
	before := maps.Clone(p.exempt)
	for u, exempt := range verdicts {
		if exempt {
			p.exempt[u.Name] = u.UID
		} else if p.exempt[u.Name] == u.UID {
			delete(p.exempt, u.Name)
		}
	}
	if maps.Equal(before, p.exempt) {
		return
	}
	p.derive()
	if err := exemptFormat.Save(p.path, p.exempt); err != nil {
		slog.Warn("cannot save the list of exempt users", "error", err)
	}
}

// Refresh asks the directory who is exempt, so that it holds for processes that never log in.
func (p *Policy) Refresh(ctx context.Context) {
	verdicts := map[User]bool{}
	for _, name := range p.candidates(ctx) {
		u, err := ByName(ctx, name)
		if err == nil {
			if exempt, err := p.isExempt(ctx, name); err == nil && !p.isSystem(u.UID) {
				verdicts[User{name, u.UID}] = exempt
			}
		}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.learn(verdicts)
}

func (p *Policy) candidates(ctx context.Context) []string {
	p.mu.Lock()
	names := slices.AppendSeq(slices.Clone(p.users), maps.Keys(p.exempt))
	p.mu.Unlock()
	for _, name := range p.groups {
		found, err := lookupGroup(ctx, name)
		if err != nil {
			continue
		}
		names = append(names, found.members...)
		for _, r := range localUsers() {
			if r.b == found.gid {
				names = append(names, r.name)
			}
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// AccountOf returns the user whose own or subordinate UID that is.
func (p *Policy) AccountOf(ctx context.Context, uid uint32) (User, error) {
	user, err := ByUID(ctx, uid)
	_, owner, inRange := p.Snapshot().SubUIDs.Owner(uid)
	if err == nil || !inRange {
		return user, err
	}
	if number, err := strconv.ParseUint(owner, 10, 32); err == nil {
		return ByUID(ctx, uint32(number))
	}
	return ByName(ctx, owner)
}
