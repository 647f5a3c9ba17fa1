package usermeter

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"github.com/multiip/multiip/internal/boot"
	"github.com/multiip/multiip/internal/iprange"
	"github.com/multiip/multiip/internal/nft"
	"github.com/multiip/multiip/internal/sockets"
	"github.com/multiip/multiip/internal/statefile"
	"github.com/multiip/multiip/meter/internal/counter"
)

// checksPerReading bounds the logins that are looked for at once. One that is over costs only memory.
const checksPerReading = 500

// login is a connection by which a user has come in.
type login struct {
	sockets.Conn
	User string `json:"user"`
	Boot string `json:"boot"`
	// ended says that the kernel counts it no more, and its counters wait for their last reading.
	ended bool
}

// A reboot ends the connections, so no login waits for a disk flush.
var loginFormat = statefile.Format[login]{Version: 1, Volatile: true}

func (l *login) key() counter.Key { return counter.Key(nft.Connection(l.Own, l.Remote)) }

func (l *login) element() (nft.Set, []nft.Element) {
	return loginSet(nft.FamilyOf(l.Own.Addr())), []nft.Element{{Key: string(l.key())}}
}

func (m *Meter) loginPath(key counter.Key) string {
	return filepath.Join(m.cfg.Dir, "logins", fmt.Sprintf("%x.json", string(key)))
}

func (m *Meter) loadLogins() error {
	logins, err := loginFormat.LoadAll(filepath.Dir(m.loginPath("")))
	for _, l := range logins {
		l.ended = l.Boot != boot.ID()
		m.logins[l.key()] = &l
	}
	return err
}

// claim counts to a user the connections that a process has accepted, unless they are someone's.
func (m *Meter) claim(user string, pid int) error {
	accepted, err := m.sockets.Accepted(pid)
	for _, conn := range accepted {
		free := slices.Concat(iprange.OfAll(m.cfg.Bypass), m.site.fleet())
		if !slices.ContainsFunc(free, func(r iprange.Range) bool { return r.Contains(conn.Remote.Addr()) }) && !m.site.inPool(conn.Own.Addr()) {
			err = errors.Join(err, m.addLogin(&login{Conn: conn, User: user, Boot: boot.ID()}))
		}
	}
	return err
}

func (m *Meter) addLogin(l *login) error {
	old := m.logins[l.key()]
	if old != nil && old.Cookie == l.Cookie && !old.ended {
		return nil
	}
	if old != nil && old.User != l.User { // its counter goes on, so the last user gets their part first
		if err := m.read(); err != nil {
			return err
		}
	}
	if err := loginFormat.Save(m.loginPath(l.key()), *l); err != nil {
		return err
	}
	m.mu.Lock()
	m.logins[l.key()] = l
	m.mu.Unlock()
	set, element := l.element()
	if m.counters.Apply(nft.Edit{Set: set, Add: element}) != nil {
		return errors.Join(m.converge(), m.counters.Apply(nft.Edit{Set: set, Add: element}))
	}
	return nil
}

// endLogins looks whether some logins are over, and has the kernel stop counting those.
func (m *Meter) endLogins() error {
	if len(m.round) == 0 {
		m.round = slices.Collect(maps.Values(m.logins))
	}
	n := min(len(m.round), checksPerReading)
	var edits []nft.Edit
	var over []*login
	for _, l := range m.round[:n] {
		if !l.ended && m.logins[l.key()] == l && !m.sockets.Has(l.Conn) {
			set, element := l.element() // which a packet may have removed
			edits, over = append(edits, nft.Edit{Set: set, Add: element}, nft.Edit{Set: set, Remove: element}), append(over, l)
		}
	}
	if m.round = m.round[n:]; len(over) == 0 {
		return nil
	}
	err := m.counters.Apply(edits...)
	for _, l := range over {
		l.ended = err == nil
	}
	return err
}

// forgetLogins follows a reading.
func (m *Meter) forgetLogins() {
	m.mu.Lock()
	defer m.mu.Unlock()
	for key, l := range m.logins {
		if l.ended {
			delete(m.logins, key)
			_ = os.Remove(m.loginPath(key)) // one that stays is found to be over again
		}
	}
}
