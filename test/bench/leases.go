package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	mrand "math/rand/v2"
	"net/netip"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/multiip/multiip/api"
	"github.com/multiip/multiip/internal/etcd"
	"github.com/multiip/multiip/internal/sqldb"
	"github.com/multiip/multiip/ipam"
	"github.com/multiip/multiip/mapsync"
	"github.com/multiip/multiip/test/internal/lab"
)

var background = context.Background()

// each returns the time per call when some clients share n calls.
func (b *bench) each(clients, n int, call func(serial int64) error) func() time.Duration {
	var serial atomic.Int64
	return func() time.Duration {
		var group sync.WaitGroup
		return timed(func() {
			for range clients {
				group.Go(func() {
					for range n / clients {
						b.check(call(serial.Add(1)))
					}
				})
			}
			group.Wait()
		}) / time.Duration(n)
	}
}

type acquirer interface {
	Acquire(context.Context, ipam.Request) (ipam.Grant, error)
}

// newUsers gives a lease to a new user at each call.
func newUsers(from acquirer) func(int64) error {
	host := strings.ToLower(rand.Text())
	return func(serial int64) error {
		_, err := from.Acquire(background, ipam.Request{Host: host, User: fmt.Sprint("u", serial), UID: 1000})
		return err
	}
}

// store returns a store on keys of its own, with one pool.
func (b *bench) store(client *clientv3.Client, prefix string) *ipam.Store {
	ctx, stop := context.WithCancel(background)
	b.Cleanup(stop)
	store := ipam.NewStore(client, "/"+rand.Text()+"/", mapsync.NewFeed().Publish)
	go func() { b.check(store.Run(ctx)) }()
	_, err := store.AddPool(ctx, ipam.Pool{Name: "p", Prefix: netip.MustParsePrefix(prefix)})
	b.check(err)
	return store
}

func (b *bench) leases() {
	server := lab.NewMachine(b, "stores")
	lab.Reach(server)
	server.StartEtcd(0, []string{lab.Reached}, "").Await("ready to serve client requests")
	cluster, err := etcd.Dial(etcd.Cluster{Endpoints: []string{lab.Reached + ":2379"}})
	b.check(err)
	server.Serve("[controller]\n[controller.etcd]\nendpoints = \"" + lab.Reached + ":2379\"")
	server.Run("multiip pool add users 10.76.0.0/14")
	client, store := api.Local(server.Path("/run/multiip/controller.sock")), b.store(cluster.Client, "10.76.0.0/14")

	put := func(serial int64) error {
		_, err := cluster.Put(background, fmt.Sprint("/bare/", serial), strings.Repeat("x", 200))
		return err
	}
	for _, clients := range []int{1, 64} {
		n := 192 + 16*clients
		times := race(9, median, b.each(clients, n, put), b.each(clients, n, newUsers(store)), b.each(clients, n, newUsers(client)))
		for i, way := range []string{"the store", "the API"} {
			b.atLeast(fmt.Sprintf("leases by %s at %d, to bare etcd puts", way, clients), ratio(times[0], times[1+i]), 0.6,
				fmt.Sprintf("%d against %d a second", time.Second/times[1+i], time.Second/times[0]))
		}
	}
	b.replication(client)
	b.fullPool(cluster.Client)
	b.vastPool(store)
	b.whois(store)
}

// replication times a change from before it is asked for until a follower has it.
func (b *bench) replication(client *api.Client) {
	ctx, stop := context.WithCancel(background)
	defer stop()
	arrived := make(chan struct{})
	go mapsync.Follow(ctx, client, mapsync.Query{}, func(update mapsync.Update) error {
		if !update.Empty() {
			arrived <- struct{}{}
		}
		return nil
	})
	<-arrived
	var times []time.Duration
	for serial, acquire := int64(0), newUsers(client); serial < 2000; serial++ {
		times = append(times, timed(func() {
			b.check(acquire(serial))
			<-arrived
		}))
	}
	b.atMost("a change reaches a replica, at p99", quantile(times, 0.99).Seconds()*1000, 50, " ms", "")
}

func (b *bench) fullPool(client *clientv3.Client) {
	empty, full := b.store(client, "10.77.0.0/16"), b.store(client, "10.77.0.0/16")
	var taken []ipam.Reservation
	for i := 1; i < 65535; i++ {
		if i%100 != 0 {
			taken = append(taken, ipam.Reservation{User: fmt.Sprint("s", i), Host: "pc", Address: nth(i)})
		}
	}
	_, err := full.Reserve(background, taken, false)
	b.check(err)
	cycle := func(store *ipam.Store) func(int64) error {
		return func(serial int64) error {
			grant, err := store.Acquire(background, ipam.Request{Host: "h", User: fmt.Sprint("u", serial), UID: 1000})
			if err != nil {
				return err
			}
			return store.Release(background, "h", []string{grant.Leases[0].ID})
		}
	}
	times := race(9, median, b.each(1, 200, cycle(empty)), b.each(1, 200, cycle(full)))
	b.atLeast("lease and release in a /16 that is 99% full, to empty", ratio(times[0], times[1]), 0.8, against(times[1], times[0]))
}

func nth(i int) netip.Addr { return netip.AddrFrom4([4]byte{10, 77, byte(i >> 8), byte(i)}) }

func (b *bench) vastPool(store *ipam.Store) {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	_, err := store.AddPool(background, ipam.Pool{Name: "six", Prefix: netip.MustParsePrefix(lab.Pool6)})
	b.check(err)
	_, err = store.Acquire(background, ipam.Request{Host: "h", User: "six", UID: 1000, IPv6: true})
	b.check(err)
	runtime.ReadMemStats(&after)
	b.atMost("allocated to add a /64 and lease from it", float64(after.TotalAlloc-before.TotalAlloc)/1024, 1024, " KiB", "")
}

func (b *bench) database() *sqldb.DB {
	db, err := sqldb.Open(background, lab.NewMachine(b, "disk").Disk()+"/ledger.db")
	b.check(err)
	b.Cleanup(func() { _ = db.Close() })
	return db
}

func (b *bench) whois(store *ipam.Store) {
	const addresses = 1000
	start := time.Now().Add(-2000 * time.Hour)
	past := func(n int) func() time.Duration {
		history := mapsync.NewHistory(store, b.database())
		var batch []ipam.Lease
		for i := range n {
			from := start.Add(time.Duration(i/addresses) * time.Hour)
			batch = append(batch, ipam.Lease{ID: rand.Text(), User: fmt.Sprint("u", i%users), Host: "h", Address: nth(i % addresses), Start: from, End: from.Add(time.Hour)})
			if len(batch) == min(n, 200_000) {
				b.check(history.Keep(background, batch))
				batch = nil
			}
		}
		return b.each(1, 300, func(int64) error {
			_, held, err := history.Whois(background, nth(mrand.N(addresses)), start.Add(mrand.N(time.Duration(n/addresses)*time.Hour)))
			if err == nil && !held {
				return errors.New("whois found nobody")
			}
			return err
		})
	}
	times := race(9, median, past(10_000), past(1_000_000))
	b.atMost("whois over 1,000,000 past leases, to 10,000", ratio(times[1], times[0]), 2, "x", against(times[1], times[0]))
}
