package mirror

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/multiip/multiip/internal/etcd/etcdtest"
)

type numbers map[string]int

func (n numbers) Set(key string, value []byte) error { return SetEntry(n, key, value) }
func (numbers) Settled(int64)                        {}

func start(t *testing.T, client *clientv3.Client) (*Mirror, numbers) {
	view := numbers{}
	m := New(client, "/test/", 1, view)
	var running sync.WaitGroup
	running.Go(func() { _ = m.Run(t.Context()) })
	t.Cleanup(running.Wait)
	return m, view
}

func TestNoUpdateIsLostAmongProcesses(t *testing.T) {
	client := etcdtest.Start(t)
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	var writers sync.WaitGroup
	refused := errors.New("refused")
	for range 3 {
		m, view := start(t, client)
		for w := range 8 {
			writers.Go(func() {
				for range 20 {
					err := m.Do(ctx, func(tx *Tx) error {
						if Put(tx, "n", view["n"]+1); w == 0 {
							return refused
						}
						return nil
					})
					if (w == 0) != errors.Is(err, refused) || w > 0 && err != nil {
						t.Error(err)
					}
				}
			})
		}
	}
	writers.Wait()
	m, view := start(t, client)
	if n, err := Do(ctx, m, func(*Tx) (int, error) { return view["n"], nil }); n != 3*7*20 {
		t.Fatalf("the count is %d, %v", n, err)
	}
}

// dying stops answering after some transactions.
type dying struct {
	clientv3.KV
	left int
}

func (d *dying) Txn(ctx context.Context) clientv3.Txn {
	if d.left--; d.left < 0 {
		dead, cancel := context.WithCancel(ctx)
		cancel()
		return failing{d.KV.Txn(dead)}
	}
	return d.KV.Txn(ctx)
}

type failing struct{ clientv3.Txn }

func (f failing) If(...clientv3.Cmp) clientv3.Txn      { return f }
func (f failing) Then(...clientv3.Op) clientv3.Txn     { return f }
func (f failing) Else(...clientv3.Op) clientv3.Txn     { return f }
func (failing) Commit() (*clientv3.TxnResponse, error) { return nil, errors.New("died") }

func TestALargeDecisionIsAllOrNothingWhereverItsProcessDies(t *testing.T) {
	const keys = 300
	client := etcdtest.Start(t)
	survivor, seen := start(t, client)
	outcomes := map[bool]int{}
	for life := range 8 {
		mortal := clientv3.NewCtxClient(t.Context())
		mortal.KV, mortal.Watcher = &dying{client.KV, life}, client.Watcher
		m, _ := start(t, mortal)
		_ = m.Do(t.Context(), func(tx *Tx) error {
			for i := range keys {
				Put(tx, fmt.Sprint("k", i), life+1)
			}
			return nil
		})
		written, err := Do(t.Context(), survivor, func(*Tx) (n int, _ error) {
			for _, value := range seen {
				if value == life+1 {
					n++
				}
			}
			return n, nil
		})
		if err != nil || written != 0 && written != keys {
			t.Fatalf("after %d transactions, %d keys are written: %v", life, written, err)
		}
		outcomes[written == keys]++
	}
	left, _ := client.Get(t.Context(), "/test/"+redoPrefix, clientv3.WithPrefix())
	if outcomes[true] == 0 || outcomes[false] == 0 || left.Count > 0 {
		t.Fatalf("outcomes %v, and %d chunks left", outcomes, left.Count)
	}
}

func TestALaterFormatIsRefused(t *testing.T) {
	client := etcdtest.Start(t)
	_, _ = client.Put(t.Context(), "/test/head", `{"format":2}`)
	if err := New(client, "/test/", 1, numbers{}).Run(t.Context()); err == nil || !strings.Contains(err.Error(), "upgrade") {
		t.Fatal(err)
	}
}

func TestClockNeverRunsBackwards(t *testing.T) {
	wall := time.Now()
	c := clock{wall: func() time.Time { return wall }}
	first := c.now()
	wall = wall.Add(-time.Hour)
	if second, third := c.now(), c.now(); !second.After(first) || !third.After(second) || third.Sub(first) > time.Minute {
		t.Fatalf("%s, %s, %s", first, second, third)
	}
	if wall = wall.Add(3 * time.Hour); !c.now().Equal(wall.Truncate(time.Microsecond)) {
		t.Fatal("it does not follow the wall clock forwards")
	}
}
