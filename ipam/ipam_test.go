package ipam

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"pgregory.net/rapid"

	"github.com/multiip/multiip/internal/etcd/etcdtest"
	"github.com/multiip/multiip/internal/fault"
	"github.com/multiip/multiip/internal/seeded"
)

type cleaner interface{ Cleanup(func()) }

func open(t cleaner, client *clientv3.Client, prefix string) *Store {
	s := NewStore(client, prefix, func(Change) {})
	ctx, stop := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { _ = s.Run(ctx) })
	t.Cleanup(func() { stop(); running.Wait() })
	return s
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func pool(name, prefix string) Pool { return Pool{Name: name, Prefix: netip.MustParsePrefix(prefix)} }

func request(host, user string) Request {
	return Request{Host: host, User: user, UID: 1000, IPv6: true}
}

func everything(Lease) bool { return true }

// model is the allocation rules at their plainest.
type model struct {
	held map[seat]Lease
	// queue has the free addresses, longest rested first, and last says whose each was.
	queue       []netip.Addr
	last        map[netip.Addr]seat
	quarantined bool
	privacy     bool
}

func (m *model) next(s seat) (netip.Addr, bool) {
	for _, addr := range slices.Backward(m.queue) {
		if m.last[addr] == s && !m.privacy {
			return addr, true
		}
	}
	if len(m.queue) == 0 {
		return netip.Addr{}, false
	}
	_, used := m.last[m.queue[0]]
	return m.queue[0], !used || !m.quarantined
}

func TestAllocationFollowsTheModel(t *testing.T) {
	client, runs := etcdtest.Start(t), 0
	seeded.Check(t, func(t *rapid.T) {
		runs++
		ctx, prefix := context.Background(), fmt.Sprintf("/%d/", runs)
		stores := []*Store{open(t, client, prefix), open(t, client, prefix)}
		m := model{held: map[seat]Lease{}, last: map[netip.Addr]seat{}, quarantined: rapid.Bool().Draw(t, "quarantine"), privacy: rapid.Bool().Draw(t, "privacy")}
		p := pool("p", "10.0.0.0/29")
		if p.Privacy, p.Exclude = m.privacy, []Range{{First: netip.MustParseAddr("10.0.0.3"), Last: netip.MustParseAddr("10.0.0.3")}}; m.quarantined {
			p.Quarantine = Duration(time.Hour)
		}
		must(stores[0].AddPool(ctx, p))
		_ = stores[1].SetAddresses(ctx, "gateway", []netip.Addr{netip.MustParseAddr("10.0.0.1")})
		for _, last := range []byte{2, 4, 5, 6} {
			m.queue = append(m.queue, netip.AddrFrom4([4]byte{10, 0, 0, last}))
		}
		var ended []string
		for range 25 {
			store := rapid.SampledFrom(stores).Draw(t, "store")
			s := seat{host: rapid.SampledFrom([]string{"a", "b"}).Draw(t, "host"), user: rapid.SampledFrom([]string{"x/", "y", `D\z`}).Draw(t, "user")}
			old, holds := m.held[s]
			if holds && rapid.Bool().Draw(t, "release") {
				_ = store.Release(ctx, s.host, []string{old.ID})
				delete(m.held, s)
				m.queue, m.last[old.Address], ended = append(m.queue, old.Address), s, append(ended, old.ID)
				continue
			}
			_ = store.Release(ctx, s.host, ended) // late
			want, ok := m.next(s)
			grant, err := store.Acquire(ctx, request(s.host, s.user))
			switch {
			case holds && err == nil && grant.Leases[0] == old, !holds && !ok && errors.Is(err, fault.Conflict):
			case !holds && ok && err == nil && grant.Leases[0].Address == want:
				m.held[s], m.queue = grant.Leases[0], slices.DeleteFunc(m.queue, func(a netip.Addr) bool { return a == want })
			default:
				t.Fatalf("got %+v, %v; want %v (%v) or %+v", grant, err, want, ok, old)
			}
		}
		leases := must(open(t, client, prefix).Leases(ctx, everything))
		if len(leases) != len(m.held) || slices.ContainsFunc(leases, func(l Lease) bool { return m.held[l.seat()] != l }) {
			t.Fatalf("a new store has %+v, want %+v", leases, m.held)
		}
	})
}

func TestAVastPoolKeepsOnlyItsLeases(t *testing.T) {
	ctx, client := t.Context(), etcdtest.Start(t)
	s := open(t, client, "/")
	must(s.AddPool(ctx, pool("six", "2001:db8::/64")))
	if _, err := s.Acquire(ctx, Request{Host: "a", User: "ann", UID: 1}); err == nil {
		t.Fatal("a host without IPv6 got an address")
	}
	lease := must(s.Acquire(ctx, request("a", "ann"))).Leases[0]
	_ = s.do(ctx, func(t txn) error {
		lease.Start = lease.Start.Add(-3 * time.Hour)
		t.end(lease, lease.Start.Add(time.Hour))
		return nil
	})
	var archived []Lease
	failure := errors.New("the database is down")
	_ = s.Archive(ctx, func(context.Context, []Lease) error { return failure })
	err := errors.Join(s.Sweep(ctx), s.Archive(ctx, func(_ context.Context, ended []Lease) error {
		archived = ended
		return nil
	}))
	if keys := must(s.Snapshot(ctx)).Values; err != nil || len(archived) != 1 || len(keys) != 2 {
		t.Fatalf("archived %v with %v, and kept %s", archived, err, keys)
	}
}

func TestARequestEndsWhatItsHostGaveUp(t *testing.T) {
	ctx := t.Context()
	s := open(t, etcdtest.Start(t), "/")
	must(s.AddPool(ctx, pool("one", "10.0.0.1/32")))
	old := must(s.Acquire(ctx, request("a", "ann"))).Leases[0]
	again := request("a", "ann")
	again.Ended = []string{old.ID}
	fresh := must(s.Acquire(ctx, again)).Leases[0]
	_ = s.Release(ctx, "a", []string{old.ID})
	_ = s.Release(ctx, "b", []string{fresh.ID})
	if held := must(s.Reconcile(ctx, "a", []Lease{old})); fresh.ID == old.ID || !slices.Equal(held, []Lease{fresh}) {
		t.Fatalf("held: %+v", held)
	}
	again.UID++
	if _, err := s.Acquire(ctx, again); err == nil || !strings.Contains(err.Error(), "with UID 1000") {
		t.Fatalf("another account of the same name: %v", err)
	}
}

func TestAClaimTakesNoOtherHostsLease(t *testing.T) {
	ctx := t.Context()
	s := open(t, etcdtest.Start(t), "/")
	must(s.AddPool(ctx, pool("p", "10.0.0.0/24")))
	theirs := must(s.Acquire(ctx, request("a", "ann"))).Leases[0]
	claim := Lease{ID: "forged", User: "eve", Host: "b", Address: theirs.Address, Start: s.Now()}
	sameID := Lease{ID: theirs.ID, User: "eve", Host: "b", Address: theirs.Address.Next(), Start: s.Now()}
	if held := must(s.Reconcile(ctx, "b", []Lease{claim, sameID, theirs})); len(held) > 0 || !slices.Equal(must(s.Leases(ctx, everything)), []Lease{theirs}) {
		t.Fatalf("b holds %+v", held)
	}
}
