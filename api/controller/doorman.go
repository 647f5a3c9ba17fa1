package controller

import (
	"hash/maphash"
	"log/slog"
	"net/netip"
	"sync"
	"time"

	"github.com/danielgtaylor/huma/v2"
	"golang.org/x/time/rate"

	"github.com/multiip/multiip/internal/recent"
)

const (
	// An address may fail guessBurst times at once, and then once in each guessPeriod.
	guessBurst  = 10
	guessPeriod = 6 * time.Second
	remembered  = 1 << 16
)

var errGuessing = huma.Error429TooManyRequests("too many unknown or revoked secrets have come from this address: wait a minute")

// doorman limits failed logins. Many people may share an address, so a secret that has worked from it goes on working.
type doorman struct {
	seed maphash.Seed

	mu       sync.Mutex
	guesses  recent.Map[*rate.Limiter]
	regulars recent.Map[bool]
	failures int64
}

func newDoorman() *doorman {
	return &doorman{seed: maphash.MakeSeed(), guesses: recent.Map[*rate.Limiter]{Limit: remembered}, regulars: recent.Map[bool]{Limit: remembered}}
}

// admit reports whether an address may learn that a secret is right, or wrong.
func (d *doorman) admit(from netip.Addr, secret string, right bool) bool {
	network, _ := from.Prefix(min(from.BitLen(), 64))
	place, visit := maphash.Comparable(d.seed, network), maphash.String(d.seed, network.String()+" "+secret)
	d.mu.Lock()
	defer d.mu.Unlock()
	guesses, hasFailed := d.guesses.Get(place)
	if right {
		if _, regular := d.regulars.Get(visit); !regular && hasFailed && guesses.Tokens() < 1 {
			return false
		}
		d.regulars.Put(visit, true)
		return true
	}
	if d.failures++; !hasFailed {
		guesses = rate.NewLimiter(rate.Every(guessPeriod), guessBurst)
	}
	if d.guesses.Put(place, guesses); !guesses.Allow() {
		return false
	}
	slog.Warn("a login has failed", "address", from)
	return true
}

func (d *doorman) failed() int64 {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.failures
}
