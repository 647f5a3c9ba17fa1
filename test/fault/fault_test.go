package fault

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/multiip/multiip/api"
	"github.com/multiip/multiip/internal/pace"
	"github.com/multiip/multiip/ipam"
	"github.com/multiip/multiip/mapsync"
	"github.com/multiip/multiip/test/internal/lab"
)

// anchors is how many hosts have a user who stays throughout, and talks to the outside.
const anchors = 4

// op is something that a client saw happen to one address.
type op struct {
	kind    string // "take", "give up" or "read"
	address string
	holder  string
}

// oneHolder says that an address is taken only while free, and that a read sees its holder.
var oneHolder = porcupine.Model{
	Partition: func(all []porcupine.Operation) (parts [][]porcupine.Operation) {
		byAddress := map[string][]porcupine.Operation{}
		for _, o := range all {
			byAddress[o.Input.(op).address] = append(byAddress[o.Input.(op).address], o)
		}
		for _, part := range byAddress {
			parts = append(parts, part)
		}
		return parts
	},
	Init: func() any { return "" },
	Step: func(holder, input, _ any) (bool, any) {
		switch o := input.(op); o.kind {
		case "take":
			return holder == "", o.holder
		case "give up":
			return holder == o.holder, ""
		default:
			return holder == o.holder, holder
		}
	},
}

type history struct {
	mu    sync.Mutex
	ops   []porcupine.Operation
	taken map[string]bool
	start time.Time
}

func (h *history) add(began time.Time, o op) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.ops = append(h.ops, porcupine.Operation{Input: o, Call: int64(began.Sub(h.start)), Return: int64(time.Since(h.start))})
	h.taken[o.holder] = h.taken[o.holder] || o.kind == "take"
}

// check drops the reads of leases that no client was told of: a request that
// timed out may still have been carried out.
func (h *history) check(t *testing.T) {
	ops := slices.DeleteFunc(h.ops, func(o porcupine.Operation) bool { return o.Input.(op).holder != "" && !h.taken[o.Input.(op).holder] })
	kinds := map[string]int{}
	for _, o := range ops {
		kinds[o.Input.(op).kind+" "+o.Input.(op).address[:5]]++
	}
	if t.Log(kinds); min(kinds["take 10.77"], kinds["take 10.78"], kinds["read 10.78"]) < 60 {
		t.Errorf("too little happened: %v", kinds)
	}
	if result := porcupine.CheckOperationsTimeout(oneHolder, ops, time.Minute); result != porcupine.Ok {
		t.Errorf("the history is %s, not linearizable", result)
	}
	take := ops[slices.IndexFunc(ops, func(o porcupine.Operation) bool { return o.Input.(op).kind == "take" })]
	if porcupine.CheckOperations(oneHolder, append(ops, take, take)) {
		t.Error("the model does not mind a doubled address")
	}
}

// logInAndOut drives a real agent. A user has the address at least from login to logout.
func logInAndOut(ctx context.Context, h *history, host *node, random *rand.Rand) {
	sessions := make([]*lab.Process, usersPerHost)
	toggle := func(u int) {
		o, began := op{"take", "", fmt.Sprint(host.Name, "/u", u)}, time.Now()
		if sessions[u] == nil {
			sessions[u] = host.Start(fmt.Sprintf("multiip session open u%d || true; echo tried; read _", u)).Await("tried")
			o.address = sessions[u].Address()
		} else {
			o.kind, o.address = "give up", sessions[u].Address()
			defer func() { sessions[u].Finish(); sessions[u] = nil }()
		}
		if o.address != "" {
			h.add(began, o)
		}
	}
	for pace.Sleep(ctx, time.Duration(random.IntN(2500))*time.Millisecond) {
		toggle(random.IntN(usersPerHost))
	}
	for u, session := range sessions {
		if session != nil {
			toggle(u)
		}
	}
}

// insist repeats a call until a controller answers it.
func insist[T any](call func(context.Context) (T, error)) (T, error) {
	for range 200 {
		ctx, cancel := context.WithTimeout(context.Background(), 3*time.Second)
		result, err := call(ctx)
		if cancel(); !errors.Is(err, api.ErrUnavailable) {
			return result, err
		}
		time.Sleep(200 * time.Millisecond)
	}
	panic("no controller answers")
}

func release(client *api.Client, id string) {
	_, _ = insist(func(ctx context.Context) (bool, error) { return true, client.Release(ctx, "script", []string{id}) })
}

// script calls the API as an agent would, where each step's outcome can be seen.
func script(ctx context.Context, h *history, client *api.Client, name int) {
	for i := 0; pace.Sleep(ctx, 100*time.Millisecond); i++ {
		began := time.Now()
		grant, err := insist(func(ctx context.Context) (ipam.Grant, error) {
			return client.Acquire(ctx, ipam.Request{Host: "script", User: fmt.Sprint(name, "-", i), UID: 1})
		})
		if err != nil {
			continue
		}
		lease := grant.Leases[0]
		h.add(began, op{"take", lease.Address.String(), lease.ID})

		began = time.Now()
		update, _ := insist(func(ctx context.Context) (mapsync.Update, error) {
			return client.Map(ctx, mapsync.Query{Host: "script"}, 0)
		})
		for addr := netip.MustParseAddr("10.78.0.1"); addr.As4()[3] < 15; addr = addr.Next() {
			read := op{kind: "read", address: addr.String()}
			if i := slices.IndexFunc(update.Leases, func(l ipam.Lease) bool { return l.Address == addr }); i >= 0 {
				read.holder = update.Leases[i].ID
			}
			h.add(began, read)
		}

		began = time.Now()
		release(client, lease.ID)
		h.add(began, op{"give up", lease.Address.String(), lease.ID})
	}
}

func TestAFleetUnderFaults(t *testing.T) {
	slog.SetDefault(slog.New(slog.DiscardHandler))
	f := newFleet(t)
	h := &history{start: time.Now(), taken: map[string]bool{}}
	ctx, stop := context.WithCancel(t.Context())
	var clients, followers sync.WaitGroup
	defer clients.Wait()
	defer stop()

	var stayers []string
	for _, host := range f.agents[:anchors] {
		began := time.Now()
		address := host.Session(fmt.Sprint("u", usersPerHost)).Address()
		h.add(began, op{"take", address, host.Name})
		stayers = append(stayers, address)
		clients.Go(func() {
			for pace.Sleep(ctx, 100*time.Millisecond) {
				if _, err := host.Seen(1000+usersPerHost, "udp", address, lab.At(lab.Server, lab.EchoPort)); err != nil {
					t.Errorf("a user of %s lost the network: %v", host.Name, err)
					return
				}
			}
		})
	}
	credential, err := api.Join(ctx, f.admin().Run("multiip host token --role agent,gateway"), "script", nil)
	if err != nil {
		t.Fatal(err)
	}
	replicas := make([]mapsync.Replica, 4)
	t.Cleanup(followers.Wait)
	for i := range replicas {
		credential.Controllers = []string{f.urls[i%2], f.urls[1-i%2]}[:1+i/2] // with and without failing over
		client := api.Remote(credential)
		clients.Go(func() { script(ctx, h, client, i) })
		followers.Go(func() {
			mapsync.Follow(t.Context(), client, mapsync.Query{}, func(u mapsync.Update) error { replicas[i].Apply(u); return nil })
		})
	}
	for i, host := range f.agents {
		clients.Go(func() { logInAndOut(ctx, h, host, rand.New(rand.NewPCG(*seed, uint64(1+i)))) })
	}

	f.torment(rand.New(rand.NewPCG(*seed, 0)))
	for _, n := range slices.Concat(f.controllers, f.agents) {
		n.Run("multiip status --wait 50s")
	}
	stop()
	clients.Wait()
	h.check(t)
	f.checkEnd(api.Remote(credential), stayers, replicas)
}

// checkEnd waits until only the users who stayed have addresses: in the map, in every replica and in the kernels.
func (f *fleet) checkEnd(client *api.Client, stayers []string, replicas []mapsync.Replica) {
	slices.Sort(stayers)
	lab.Eventually(f, func() error {
		for _, lease := range lab.JSON[ipam.Lease](f.admin(), "lease list --host script") {
			release(client, lease.ID)
		}
		views := map[string][]string{}
		note := func(view string, leases []ipam.Lease) {
			views[view] = nil
			for _, lease := range leases {
				views[view] = append(views[view], lease.Address.String())
			}
		}
		for i := range replicas {
			note(fmt.Sprint("replica ", i), replicas[i].Snapshot().Leases)
		}
		for _, n := range f.controllers {
			note(n.Name, lab.JSON[ipam.Lease](n.Machine, "lease list"))
		}
		for _, n := range f.agents {
			views["kernels"] = append(views["kernels"], strings.Fields(n.Run("ip route show table local proto 77 | cut -d' ' -f2"))...)
		}
		for view, addresses := range views {
			if slices.Sort(addresses); !slices.Equal(addresses, stayers) {
				return fmt.Errorf("%s: %v, want %v", view, addresses, stayers)
			}
		}
		return nil
	})
	last := map[netip.Addr]ipam.Lease{}
	for _, lease := range lab.JSON[ipam.Lease](f.admin(), "history --limit 100000") {
		if before, known := last[lease.Address]; known && (before.Held() || before.End.After(lease.Start)) {
			f.Errorf("history has %+v and %+v at once", before, lease)
		}
		last[lease.Address] = lease
	}
}
