package export

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/multiip/multiip/internal/seeded"
	"github.com/multiip/multiip/ipam"
	"github.com/multiip/multiip/meter"
	"github.com/multiip/multiip/meter/ledger"
)

// One address changes hands, and the export looks at the journal and the map only now and then.
func TestEachLeaseStartsAndStopsOnceInOrder(t *testing.T) {
	seeded.Check(t, func(t *rapid.T) {
		var ss sessions
		ss.index()
		now, address := time.Unix(1e9, 0), netip.MustParseAddr("10.0.0.1")
		var journal []Entry
		var held []ipam.Lease
		look := func() {
			for _, entry := range journal {
				ss.take(entry, now)
			}
			journal = nil
			ss.list(held, now)
			ss.tick(now, time.Hour, 0)
		}
		maybeLook := func() {
			if now = now.Add(time.Second); rapid.Bool().Draw(t, "look") {
				look()
			}
		}
		var want, got []string
		for i := range rapid.IntRange(1, 5).Draw(t, "leases") {
			lease := ipam.Lease{ID: fmt.Sprint("lease", i), Address: address, Start: now}
			held = []ipam.Lease{lease}
			maybeLook()
			journal = append(journal, Entry{Usage: []ledger.Posted{{Lease: lease.ID, Counts: meter.Counts{BytesOut: int64(i + 1)}}}})
			maybeLook()
			lease.End, held = now, nil
			journal = append(journal, Entry{Ended: []ipam.Lease{lease}})
			maybeLook()
			want = append(want, fmt.Sprint(lease.ID, " starts"), fmt.Sprint(lease.ID, " stops with ", i+1))
		}
		look()
		for _, e := range ss.events {
			got = append(got, e.Lease.ID+map[uint32]string{started: " starts", stopped: fmt.Sprint(" stops with ", e.Counts.BytesOut)}[e.Kind])
		}
		if fmt.Sprint(got) != fmt.Sprint(want) {
			t.Fatalf("got %q", got)
		}
	})
}

func TestNoTwoUsersShareALabel(t *testing.T) {
	long := strings.Repeat("x", 200)
	for _, label := range []func(string) string{hostLabel, pmacctLabel, newReceiver(IPFIX{NameLength: 16}, 0).name} {
		seen := map[string]string{}
		for _, name := range []string{"ann", "Ann", "a.b", "a-b", "a b", "a+b", "é", "è", long + "1", long + "2"} {
			if other, taken := seen[label(name)]; taken {
				t.Errorf("%q and %q are both %q", name, other, label(name))
			}
			seen[label(name)] = name
		}
	}
}
