package loginhook

import (
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"

	"github.com/multiip/multiip/antispoof"
	"github.com/multiip/multiip/internal/boot"
	"github.com/multiip/multiip/internal/statefile"
	"github.com/multiip/multiip/ipam"
)

// A reboot ends what these files describe, so no login waits for a disk flush.
var (
	recordFormat = statefile.Format[record]{Version: 1, Volatile: true}
	endingFormat = statefile.Format[ipam.Lease]{Version: 1, Volatile: true}
)

// store has a file for each holder and for each lease that is ending. A full
// disk must not stop a login, so it only logs failures: what is lost is found
// again by asking the controller.
type store struct{ dir string }

func (s store) holderPath(uid uint32) string {
	return filepath.Join(s.dir, "holders", fmt.Sprintf("%d.json", uid))
}

func (s store) endingPath(id string) string {
	return filepath.Join(s.dir, "ending", fmt.Sprintf("%x.json", id))
}

func (s store) saveHolder(r record) {
	r.Boot = boot.ID()
	if err := recordFormat.Save(s.holderPath(r.UID), r); err != nil {
		warnUnsaved(err)
		s.removeHolder(r.UID) // an old record could name a lease that has ended
	}
}

func (s store) removeHolder(uid uint32) { _ = os.Remove(s.holderPath(uid)) }
func (s store) saveEnding(lease ipam.Lease) {
	warnUnsaved(endingFormat.Save(s.endingPath(lease.ID), lease))
}
func (s store) removeEnding(id string) { _ = os.Remove(s.endingPath(id)) }

func warnUnsaved(err error) {
	if err != nil {
		slog.Warn("cannot save the agent's state", "error", err)
	}
}

// restore takes up where the last agent stopped. After a reboot, that leaves the static leases.
func (a *Agent) restore() error {
	endings, err := endingFormat.LoadAll(filepath.Dir(a.store.endingPath("")))
	if err != nil {
		return err
	}
	for _, lease := range endings {
		a.ending[lease.ID] = &ending{Lease: lease}
	}
	records, err := recordFormat.LoadAll(filepath.Dir(a.store.holderPath(0)))
	for _, r := range records {
		rebooted := r.Boot != boot.ID() || a.shared() // which has no use for a lease
		r.Leases = slices.DeleteFunc(r.Leases, func(lease ipam.Lease) bool {
			if a.shared() && lease.Static {
				return true
			}
			if rebooted && !lease.Static || lease.Host != a.cfg.Host || a.bound[lease.Address] != nil {
				a.end(lease)
			}
			return a.ending[lease.ID] != nil
		})
		if rebooted {
			r.Sessions, r.Borrowing = nil, false
			if a.store.saveHolder(r); len(r.Leases) == 0 {
				a.store.removeHolder(r.UID)
				continue
			}
		}
		h := &holder{record: r, binding: antispoof.Binding{UID: r.UID}, wanting: len(r.Leases) == 0}
		a.holders[r.UID], a.restless[h] = h, true
		for _, lease := range r.Leases {
			a.bound[lease.Address] = h
		}
	}
	return err
}
