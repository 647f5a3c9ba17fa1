package usermeter

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"math/bits"
	"path/filepath"
	"slices"
	"time"

	"github.com/multiip/multiip/internal/accounts"
	"github.com/multiip/multiip/internal/conns"
	"github.com/multiip/multiip/internal/iprange"
	"github.com/multiip/multiip/internal/label"
	"github.com/multiip/multiip/internal/nft"
	"github.com/multiip/multiip/internal/span"
	"github.com/multiip/multiip/internal/statefile"
)

const (
	maxMarks = 1 << 16
	// A UID that has no account is asked for again after strangerPause.
	strangerPause = 10 * time.Second
	maxStrangers  = 1 << 16
	lookupTimeout = time.Second
)

// CheckMask accepts 4 to 16 bits of the mark that lie side by side.
func CheckMask(mask uint32) error {
	if n := bits.OnesCount32(mask); n < 4 || n > 16 || mask>>bits.TrailingZeros32(mask) != 1<<n-1 {
		return errors.New("is not 4 to 16 bits side by side, such as 0xffff0000")
	}
	return nil
}

// holding is a user's mark. It outlasts their logins, since their connections may.
type holding struct {
	accounts.User
	Mark uint32 `json:"mark"`
	// retired says that the kernel has the mark no more, and its counters wait for their last reading.
	retired bool
}

// roll is all holdings, oldest first. A reboot ends the marks, so no login waits for a disk flush.
type roll struct {
	Mask     uint32     `json:"mask"`
	Holdings []*holding `json:"holdings"`
}

var rollFormat = statefile.Format[roll]{Version: 1, Volatile: true}

func (m *Meter) rollPath() string { return filepath.Join(m.cfg.Dir, "marks.json") }

func (m *Meter) setRoll(r roll) {
	byUID, byMark := make(map[uint32]*holding, len(r.Holdings)), make(map[uint32]*holding, len(r.Holdings))
	for _, h := range r.Holdings {
		byUID[h.UID], byMark[h.Mark] = h, h
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.roll, m.byUID, m.byMark = r, byUID, byMark
}

// saveRoll puts a roll in force only once it is saved, so that no later agent gives a mark to a second user.
func (m *Meter) saveRoll(holdings []*holding) error {
	next := roll{m.cfg.Mask, holdings}
	err := rollFormat.Save(m.rollPath(), next)
	if err == nil {
		m.setRoll(next)
	}
	return err
}

// marking returns what the kernel should have.
func (m *Meter) marking() marking {
	k := marking{managed: m.accounts.Managed, bypass: iprange.OfAll(m.cfg.Bypass), fleet: m.site.fleet()}
	// A subordinate range with an account in it, or with two owners, is nobody's.
	taken := map[span.UIDs]bool{}
	for uid := range m.byUID {
		uids, _, _ := m.accounts.SubUIDs.Owner(uid)
		taken[uids] = true
	}
	for _, h := range m.roll.Holdings {
		if _, managed := span.Find(k.managed, h.UID); managed && !h.retired {
			u := marked{h.UID, h.Mark, slices.DeleteFunc(m.accounts.SubUIDs.Of(h.User), func(uids span.UIDs) bool { return taken[uids] })}
			for _, uids := range u.subUIDs {
				taken[uids] = true
			}
			k.users = append(k.users, u)
		}
	}
	return k
}

// capacity leaves out 0, and all ones, which is for strangers.
func (m *Meter) capacity() int { return 1<<bits.OnesCount32(m.cfg.Mask) - 2 }

// enrol gives marks to those of some users who have none.
func (m *Meter) enrol(users ...accounts.User) error {
	users = slices.DeleteFunc(users, func(u accounts.User) bool { return m.byUID[u.UID] != nil })
	if len(users) == 0 {
		return nil
	}
	if len(m.roll.Holdings) >= m.capacity() {
		if err := m.makeRoom(); err != nil {
			return err
		}
	}
	holdings, unit := slices.Clone(m.roll.Holdings), m.cfg.Mask&-m.cfg.Mask
	for mark, rest := unit, users; mark != m.cfg.Mask && len(rest) > 0; mark += unit {
		if m.byMark[mark] == nil {
			holdings, rest = append(holdings, &holding{User: rest[0], Mark: mark}), rest[1:]
		}
	}
	if err := m.saveRoll(holdings); err != nil {
		return err
	}
	h := holdings[len(holdings)-1]
	if _, _, inRange := m.accounts.SubUIDs.Owner(h.UID); inRange || len(users) > 1 {
		return m.converge()
	}
	own, sub, known, byBit := userSets(nft.MarkBits(m.cfg.Mask), []marked{{h.UID, h.Mark, m.accounts.SubUIDs.Of(h.User)}})
	var edits []nft.Edit
	for _, set := range slices.AppendSeq([]nft.Set{own, sub, known}, maps.Values(byBit)) {
		edits = append(edits, nft.Edit{Set: set, Add: set.Elements})
	}
	if m.counters.Apply(edits...) != nil {
		return m.converge()
	}
	return nil
}

// makeRoom frees the oldest mark that no connection has.
func (m *Meter) makeRoom() error {
	inUse := map[uint32]bool{}
	if err := conns.Each(func(c conns.Conn) { inUse[c.Mark&m.cfg.Mask] = true }); err != nil {
		return err
	}
	i := slices.IndexFunc(m.roll.Holdings, func(h *holding) bool { return !inUse[h.Mark] })
	if i < 0 {
		return errors.New("every mark is in use: give mark_mask in [agent] more bits")
	}
	return m.retire(m.roll.Holdings[i])
}

// retire takes marks from their users, who are first given all that was counted for them.
func (m *Meter) retire(holdings ...*holding) error {
	marks := map[uint32]bool{}
	for _, h := range holdings {
		h.retired, marks[h.Mark] = true, true
	}
	err := m.converge()
	if err == nil {
		err = conns.Forget(func(c conns.Conn) bool { return marks[c.Mark&m.roll.Mask] })
	}
	if err == nil {
		err = m.read()
	}
	if err == nil {
		err = m.saveRoll(slices.DeleteFunc(slices.Clone(m.roll.Holdings), func(h *holding) bool { return h.retired }))
	}
	return err
}

// enrolLocal gives up to half of the marks to the accounts in /etc/passwd, so that even their first packet has its user.
func (m *Meter) enrolLocal() error {
	var users []accounts.User
	seen := map[uint32]bool{}
	for _, u := range accounts.Local() {
		if _, managed := span.Find(m.accounts.Managed, u.UID); managed && !seen[u.UID] && m.byUID[u.UID] == nil && label.CheckUser(u.Name) == nil {
			users, seen[u.UID] = append(users, u), true
		}
	}
	return m.enrol(users[:min(len(users), max(0, m.capacity()/2-len(m.roll.Holdings)))]...)
}

// OfMark implements [flowlog.Owners].
func (m *Meter) OfMark(mark uint32) (user string, marked bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if h := m.byMark[mark&m.cfg.Mask]; h != nil {
		return h.Name, true
	}
	return "", mark&m.cfg.Mask == m.cfg.Mask
}

// OfUID implements [flowlog.Owners]. It enrols a user who has come by no login.
func (m *Meter) OfUID(ctx context.Context, uid uint32) string {
	m.mu.Lock()
	h := m.byUID[uid]
	m.mu.Unlock()
	if h != nil {
		return h.Name
	}
	if met, known := m.strangers[uid]; known && time.Since(met.at) < strangerPause {
		return met.name
	}
	ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	user, err := m.policy.AccountOf(ctx, uid)
	if err != nil || label.CheckUser(user.Name) != nil || !m.policy.Manages(ctx, user) {
		user.Name = ""
	} else if err := m.Admit(ctx, user, 0); err != nil {
		slog.Warn("cannot count a user's traffic", "user", user.Name, "error", err)
	}
	if len(m.strangers) >= maxStrangers {
		clear(m.strangers)
	}
	m.strangers[uid] = meeting{user.Name, time.Now()}
	return user.Name
}

// meeting is what the directory said of a UID.
type meeting struct {
	name string
	at   time.Time
}
