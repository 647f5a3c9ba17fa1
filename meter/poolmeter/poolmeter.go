// Package poolmeter is a gateway's meter: it counts by address the packets of the pools that cross an uplink.
package poolmeter

import (
	"net/netip"
	"time"

	"github.com/multiip/multiip/internal/iprange"
	"github.com/multiip/multiip/internal/nft"
	"github.com/multiip/multiip/mapsync"
	"github.com/multiip/multiip/meter"
	"github.com/multiip/multiip/meter/internal/counter"
)

const tableName = "multiip_meter"

// A generation is replaced when a set has this many counters, as happens
// where IPv6 addresses come and go, but not more often than crowdedAge.
const (
	crowdedSet = 1 << 17
	crowdedAge = time.Hour
)

// Scope says what a meter counts.
type Scope struct {
	Uplinks []int
	Pools   []iprange.Range
	// Held lists the IPv6 addresses that are leased. An IPv6 pool is too large
	// to give a counter to every address that a scan tries.
	Held []netip.Addr
}

// Meter owns the counters of the pools' addresses.
type Meter struct {
	*counter.Meter
	rules meter.RuleSet
}

// Open goes on from the state in dir, and sets the clock as it was.
func Open(name, dir string, rules meter.RuleSet, clock *mapsync.Clock) (*Meter, error) {
	m, err := counter.Open(counter.Config{
		Name: name, Dir: dir, Table: tableName, Clock: clock, Layout: counter.Layout{RuleSet: rules.Version(), Classes: rules.Names()},
		Identify: func(_ string, key counter.Key) meter.Sample { return meter.Sample{Address: key.Addr()} },
		Crowded:  func(counters int, age time.Duration) bool { return counters > crowdedSet && age > crowdedAge },
	})
	return &Meter{m, rules}, err
}

// Converge makes the kernel count scope, and reports whether it had to repair anything.
func (m *Meter) Converge(scope Scope) (repaired bool, err error) {
	return m.Meter.Converge(func(all []*counter.Generation) nft.Table { return describe(scope, m.rules, all) })
}

// Read takes a reading and spools it. Scope is called if the table must change;
// if it is nil, the table is left as it is.
func (m *Meter) Read(scope func() Scope) error {
	if scope == nil {
		return m.Meter.Read(nil)
	}
	return m.Meter.Read(func(all []*counter.Generation) nft.Table { return describe(scope(), m.rules, all) })
}

// Hold is the fast way to change [Scope.Held]. After an error, call [Meter.Converge].
func (m *Meter) Hold(remove, add []netip.Addr) error {
	return m.Apply(nft.Edit{Set: heldSet, Remove: heldElements(remove), Add: heldElements(add)})
}

// Reset removes the counters from the kernel.
func Reset() error { return nft.Remove(tableName) }
