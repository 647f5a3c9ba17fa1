package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"runtime"
	"runtime/metrics"
	"sync"
	"time"

	"github.com/multiip/multiip/billing"
	"github.com/multiip/multiip/billing/book"
	"github.com/multiip/multiip/billing/rating"
	"github.com/multiip/multiip/internal/pace"
	"github.com/multiip/multiip/ipam"
	"github.com/multiip/multiip/meter"
	"github.com/multiip/multiip/meter/ledger"
	"github.com/multiip/multiip/test/internal/lab"
)

const benchTariff = `name = "bench"
currency = "EUR"
band = [{name = "peak", days = "mon-fri", hours = "08:00-18:00"}]
charge = [
  {kind = "fixed", price = 5},
  {kind = "volume", per = "GB", band = "peak", included = 10, tiers = [{up_to = 100, price = 0.08}, {price = 0.05}]},
  {kind = "time", per = "hour", price = 0.002},
  {kind = "percentile", per = "Mbit/s", price = 0.5},
  {kind = "discount", percent = 10},
]`

func (m *steadyMap) Each(_ context.Context, _ string, _, _ time.Time, each func(ipam.Lease)) error {
	for _, leases := range m.holders {
		each(leases[0])
	}
	return nil
}

// rating prices a month in which every user has traffic in every bucket. Some
// hours are recorded, and the ledger's packed form of them is copied to the rest.
func (b *bench) rating() {
	const recorded = 6 * time.Hour
	from := time.Date(2026, 4, 1, 0, 0, 0, 0, time.UTC)
	leases, db := &steadyMap{holders: map[netip.Addr][]ipam.Lease{}}, b.database()
	for i := range users {
		leases.holders[nth(i)] = []ipam.Lease{{User: fmt.Sprintf("u%05d", i), Host: "login", Pool: "users", Start: from}}
	}
	l := ledger.New(db, leases)
	service := billing.New(billing.Config{}, db, rating.Source{Ledger: l, Leases: leases, Now: leases.Now})
	_, err := service.Books.AddTariff(background, "bench", benchTariff)
	b.check(err)
	random, r := rand.New(rand.NewPCG(1, 2)), meter.Reading{Meter: "m", Stream: "s", RuleSet: "none", Samples: make([]meter.Sample, users)}
	for at := from; at.Sub(from) < recorded; at = at.Add(book.Grain) {
		for i := range r.Samples {
			r.Samples[i] = meter.Sample{Address: nth(i), Class: "default", Counts: meter.Counts{BytesOut: random.Int64N(1e7), BytesIn: random.Int64N(1e8)}}
		}
		r.Seq, r.From, r.To, leases.now = r.Seq+1, at, at.Add(interval), from.AddDate(0, 1, 1)
		b.check(l.Record(background, r, r.To))
	}
	b.check(l.Compact(background, ledger.Retention{}))
	filled := recorded
	fill := func(upTo time.Duration) {
		for ; filled < upTo; filled += recorded {
			_, err := db.Exec(background, `INSERT INTO profiles SELECT start + $1, shard, packed FROM profiles WHERE start < $2`, int64(filled.Seconds()), from.Add(recorded).Unix())
			b.check(err)
		}
	}
	rate := func() {
		invoices, err := service.Office.Invoices(background, "2026-04", "")
		if b.check(err); len(invoices) != users || invoices[0].Users[0].BytesIn < int64(filled/book.Grain)*3e7 {
			b.Fatalf("there are %d invoices, starting %+v", len(invoices), invoices[0])
		}
	}
	fill(3 * 24 * time.Hour)
	small := peakHeap(rate)
	fill(30 * 24 * time.Hour)
	b.atMost("a month for 10,000 users, with percentiles", race(3, median, func() time.Duration { return timed(rate) })[0].Seconds(), 10, " s", "")
	large := peakHeap(rate)
	b.atMost("its memory, to that with a tenth of the readings", large/small, 1.2, "x", fmt.Sprintf("%.0f against %.0f MiB", large, small))
}

// peakHeap returns the most MiB that were live while f ran, beyond those before.
func peakHeap(f func()) float64 {
	live := func() float64 {
		runtime.GC()
		sample := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
		metrics.Read(sample)
		return float64(sample[0].Value.Uint64()) / (1 << 20)
	}
	before, peak := live(), 0.0
	ctx, stop := context.WithCancel(background)
	var watcher sync.WaitGroup
	watcher.Go(func() { pace.Every(ctx, 50*time.Millisecond, func() { peak = max(peak, live()) }) })
	f()
	stop()
	watcher.Wait()
	return peak - before
}

// blocking times how long after crossing a quota a user is cut off, at the worst point of an interval.
func (b *bench) blocking() {
	const uid, interval = 1001, time.Second
	host, outside := lab.NewMachine(b, "login"), lab.NewOutside(b)
	outside.ServeEcho(lab.Server)
	lab.Uplink(host, outside)
	host.AddUser("ann", uid)
	host.Serve("[controller]\n[agent]\n[gateway]\ninterval = \"1s\"")
	host.Run("multiip pool add users " + lab.PrivatePool + " --nat")
	host.Session("ann")
	send := func() error {
		_, err := host.Probe(uid, lab.At(lab.Server, lab.EchoPort))
		return err
	}
	var worst time.Duration
	for range 9 {
		// A block comes just after a reading, and so does the packet that follows its lifting.
		host.Run("multiip quota set ann --bytes $(multiip usage --json | tr , '\\n' | awk -F: '/bytes_/ { n += $2 } END { print n + 1 }')")
		lab.Eventually(b, send)
		worst = max(worst, timed(func() {
			for deadline := time.Now().Add(5 * interval); send() == nil && time.Now().Before(deadline); {
				time.Sleep(5 * time.Millisecond)
			}
		}))
		time.Sleep(interval) // for the packets since that reading
	}
	b.atMost("from crossing a quota to the block, with readings each 1 s", worst.Seconds(), 2, " s", "the worst of 9")
}
