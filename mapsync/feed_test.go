package mapsync

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"pgregory.net/rapid"

	"github.com/multiip/multiip/internal/seeded"
	"github.com/multiip/multiip/ipam"
)

func TestAReplicaEqualsTheMapHoweverRarelyItAsks(t *testing.T) {
	seeded.Check(t, func(t *rapid.T) {
		feed, held := NewFeed(), map[netip.Addr]ipam.Lease{}
		change := ipam.Change{Epoch: "a"}
		feed.Publish(change)
		var replica Replica
		q := Query{Host: rapid.SampledFrom([]string{"", "h1"}).Draw(t, "host")}
		for step := range 60 {
			change.Revision, change.Leases = change.Revision+1, nil
			addr := netip.AddrFrom4([4]byte{10, 0, 0, rapid.ByteRange(1, 5).Draw(t, "address")})
			if old, is := held[addr]; is {
				old.End, change.Leases = time.Unix(1, 0), nil
				change.Leases = append(change.Leases, old)
				delete(held, addr)
			}
			if rapid.Bool().Draw(t, "begin") {
				held[addr] = ipam.Lease{ID: fmt.Sprint(step), Address: addr, Host: fmt.Sprint("h", step%2)}
				change.Leases = append(change.Leases, held[addr])
			}
			switch rapid.IntRange(0, 150).Draw(t, "upset") {
			case 70: // a restore
				change.Epoch, change.Revision = change.Epoch+"a", 1
			case 80: // more than the feed remembers
				change.Leases = append(slices.Repeat([]ipam.Lease{{ID: "x", End: time.Unix(1, 0)}}, backlog), change.Leases...)
			}
			if feed.Publish(change); rapid.IntRange(0, 4).Draw(t, "ask") > 0 {
				continue
			}
			q.After = replica.Cursor()
			before := replica.Select(q.wants)
			update, _ := feed.Next(context.Background(), q, 0)
			gone := replica.Apply(update)
			if got, want := replica.Snapshot().Leases, selectLeases(held, q.wants); !slices.Equal(got, want) {
				t.Fatalf("the replica has %v, want %v", got, want)
			}
			for _, lease := range before {
				if slices.Contains(gone, lease) == (held[lease.Address] == lease) {
					t.Fatalf("%v is wrongly in or out of %v", lease, gone)
				}
			}
		}
	})
}

func TestNextWaitsForAChangeThatItsHostCaresFor(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		feed := NewFeed()
		if _, err := feed.Next(t.Context(), Query{}, time.Second); err == nil {
			t.Fatal("a feed that has read nothing gives an empty map")
		}
		feed.Publish(ipam.Change{Epoch: "a", Revision: 1})
		go func() {
			for i, host := range []string{"other", "other", "mine"} {
				time.Sleep(400 * time.Millisecond)
				feed.Publish(ipam.Change{Epoch: "a", Revision: int64(2 + i), Leases: []ipam.Lease{{ID: host, Host: host}}})
			}
		}()
		// The cursor is from a controller that was one change ahead.
		began := time.Now()
		update, _ := feed.Next(t.Context(), Query{After: "a.2", Host: "mine"}, time.Minute)
		if update.Snapshot || len(update.Leases) != 1 || update.Cursor != "a.4" || time.Since(began) != 1200*time.Millisecond {
			t.Fatalf("%+v after %s", update, time.Since(began))
		}
	})
}

func TestClockGoesByTheControllers(t *testing.T) {
	var c Clock
	theirs := time.Now().Add(-1000 * time.Hour)
	_ = c.Sync(func() (time.Time, error) {
		time.Sleep(20 * time.Millisecond)
		return theirs, nil
	})
	near := func(t time.Time) bool { return !t.Before(theirs) && t.Sub(theirs) < time.Hour }
	if earliest, latest := c.Now(); !near(earliest) || latest.Sub(earliest) < 20*time.Millisecond {
		t.Fatalf("%s to %s", earliest, latest)
	}
	anchor := c.Anchor()
	anchor.Boot, anchor.Sent, anchor.Received = "earlier", 5000*time.Hour, 5000*time.Hour
	c.Restore(anchor)
	if earliest, _ := c.Now(); !near(earliest) {
		t.Fatalf("after a reboot: %s", earliest)
	}
}
