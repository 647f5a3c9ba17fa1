package flowlog

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"
	"pgregory.net/rapid"

	"github.com/multiip/multiip/internal/nflog"
	"github.com/multiip/multiip/internal/nft"
	"github.com/multiip/multiip/internal/seeded"
)

// Each use of a port must lie in a flow of its user, and in another's only if that one ended in the same poll.
func TestAReusedPortHasItsUsersInTurn(t *testing.T) {
	seeded.Check(t, func(t *rapid.T) {
		type use struct {
			tuple
			user string
			at   time.Time
		}
		box, now := &outbox{}, time.Unix(1e9, 0)
		claims := newClaims(box)
		var uses []use
		for range rapid.IntRange(1, 30).Draw(t, "uses") {
			now = now.Add(time.Second)
			u := use{tuple{
				rapid.SampledFrom([]uint8{unix.IPPROTO_TCP, unix.IPPROTO_UDP}).Draw(t, "protocol"),
				netip.AddrPortFrom(netip.MustParseAddr("192.0.2.1"), rapid.Uint16Range(1, 2).Draw(t, "port")),
				netip.AddrPortFrom(netip.MustParseAddr("203.0.113.9"), rapid.Uint16Range(1, 2).Draw(t, "remote")),
			}, rapid.SampledFrom([]string{"alice", "bob", ""}).Draw(t, "user"), now}
			since, polled := now.Add(-10*time.Millisecond), now.Add(10*time.Millisecond)
			if uses = append(uses, u); u.user == "" {
				claims.yield(u.tuple, "", polled)
			} else if err := claims.claim(u.tuple, u.user, since, polled); err != nil {
				t.Fatal(err)
			}
			if u.protocol == unix.IPPROTO_TCP && rapid.Bool().Draw(t, "reset") {
				claims.closing(u.tuple, nflog.Packet{TCPFlags: nft.RST}, polled)
			}
		}
		flows := box.take()
		for _, u := range uses {
			holders := func(at time.Time) (users []string) {
				for _, f := range flows {
					if f.tuple() == u.tuple && !f.Start.After(at) && (f.Open || !f.End.Before(at)) {
						users = append(users, f.User)
					}
				}
				return users
			}
			if u.user != "" && !slices.Contains(holders(u.at), u.user) {
				t.Fatalf("%+v is in no flow of its user: %+v", u, flows)
			}
			if later := holders(u.at.Add(500 * time.Millisecond)); len(later) > 1 || len(later) == 1 && later[0] != u.user {
				t.Fatalf("after %+v the port has %q", u, later)
			}
		}
	})
}
