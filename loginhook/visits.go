package loginhook

import (
	"context"
	"crypto/rand"
	"sync"
	"time"

	"github.com/multiip/multiip/internal/pace"
	"github.com/multiip/multiip/internal/spool"
	"github.com/multiip/multiip/internal/statefile"
	"github.com/multiip/multiip/meter"
)

// visits takes the start of each session to the ledger. No login waits for the
// disk, so a crash may lose the last second's, which are then not charged.
type visits struct {
	spool *spool.Spool[[]meter.Session]
	bell  pace.Bell

	mu     sync.Mutex
	recent []meter.Session
}

// maxRecent bounds what is kept while the disk is full.
const maxRecent = 100_000

func openVisits(dir string) (*visits, error) {
	s, err := spool.Open(dir, "sessions", statefile.Format[[]meter.Session]{Version: 1})
	return &visits{spool: s, bell: pace.NewBell()}, err
}

func (v *visits) add(user string) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if len(v.recent) < maxRecent {
		v.recent = append(v.recent, meter.Session{ID: rand.Text(), User: user, Start: time.Now().UTC()})
	}
	v.bell.Ring()
}

// report works until ctx ends.
func (v *visits) report(ctx context.Context, host string, controller Controller) {
	var tasks sync.WaitGroup
	defer tasks.Wait()
	tasks.Go(func() {
		v.spool.Deliver(ctx, func(ctx context.Context, sessions []meter.Session) error {
			return controller.SendSessions(ctx, host, sessions)
		})
	})
	trouble := pace.Trouble{Task: "spool sessions"}
	for more := true; more; pace.Sleep(ctx, time.Second) {
		more = v.bell.Wait(ctx, time.Minute)
		trouble.Note(ctx, v.flush())
	}
}

func (v *visits) flush() error {
	v.mu.Lock()
	batch := v.recent
	v.mu.Unlock()
	if len(batch) == 0 {
		return nil
	}
	if err := v.spool.Put(batch); err != nil {
		return err
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	v.recent = v.recent[len(batch):]
	return nil
}
