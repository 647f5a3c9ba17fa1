package meter

import (
	"cmp"
	"net/netip"
	"time"

	"github.com/multiip/multiip/internal/fault"
	"github.com/multiip/multiip/internal/iprange"
	"github.com/multiip/multiip/internal/label"
)

// Counts is an amount of traffic. Out is what the address sent. Bytes are those
// of IP packets, headers included.
type Counts struct {
	BytesOut   int64 `json:"bytes_out"`
	BytesIn    int64 `json:"bytes_in"`
	PacketsOut int64 `json:"packets_out"`
	PacketsIn  int64 `json:"packets_in"`
}

// Plus returns the sum of c and d.
func (c Counts) Plus(d Counts) Counts {
	return Counts{c.BytesOut + d.BytesOut, c.BytesIn + d.BytesIn, c.PacketsOut + d.PacketsOut, c.PacketsIn + d.PacketsIn}
}

// Minus returns c less d.
func (c Counts) Minus(d Counts) Counts {
	return Counts{c.BytesOut - d.BytesOut, c.BytesIn - d.BytesIn, c.PacketsOut - d.PacketsOut, c.PacketsIn - d.PacketsIn}
}

// Sample is the traffic of one address in one class. The unspecified address
// stands for traffic that was not counted by address.
type Sample struct {
	Address netip.Addr `json:"address"`
	// User is set by an agent's meter, which counts by user and not by address.
	User  string `json:"user,omitempty"`
	Class string `json:"class"`
	Counts
	// Flow is set where the sample comes from flow records.
	Flow *Flow `json:"flow,omitempty"`
}

// Flow is what flow records add to a sample.
type Flow struct {
	// The traffic flowed between From and To, whatever the reading's times.
	From time.Time `json:"from"`
	To   time.Time `json:"to"`
	// Estimated counts were scaled from a sample of the packets.
	Estimated bool `json:"estimated,omitempty"`
	// Misdated says that the record's times cannot be true, and that these are of its arrival.
	Misdated bool `json:"misdated,omitempty"`
	// Port is set where users share the address.
	Port *Port `json:"port,omitempty"`
	// ID is the same each time that a record is imported.
	ID uint64 `json:"id,string,omitempty"`
}

// Port is a connection, as seen from an address that users share.
type Port struct {
	Protocol uint8          `json:"protocol"`
	Number   uint16         `json:"number"`
	Remote   netip.AddrPort `json:"remote,omitzero"`
}

// Reading is what a meter counted between two looks at the kernel.
type Reading struct {
	Meter string `json:"meter"`
	// Stream names one run of the meter, whose readings have Seq 1, 2, 3.
	// A reading that the ledger has seen is ignored.
	Stream string `json:"stream"`
	Seq    int64  `json:"seq"`
	// All the traffic flowed between From and To, by the controller's clock as
	// the meter last knew it.
	From time.Time `json:"from"`
	To   time.Time `json:"to"`
	// Age is the time from To until the reading was sent, by a clock that nobody
	// can set. It is 0 if the meter's machine rebooted in between.
	Age time.Duration `json:"age_ns,omitempty"`
	// RuleSet is the version of the classes that sorted the traffic.
	RuleSet string   `json:"rule_set"`
	Samples []Sample `json:"samples"`
	// Gap, if set, says why traffic between From and To may have been missed.
	Gap string `json:"gap,omitempty"`
}

// Session is one login, as PAM opened it.
type Session struct {
	// ID lets a report be sent twice.
	ID    string    `json:"id"`
	User  string    `json:"user"`
	Start time.Time `json:"start"`
}

// Limits of a reading, well above real use. They keep sums within 63 bits.
const (
	maxSamples = 1 << 21
	maxCount   = 1 << 53
	maxGapText = 200
)

// Validate refuses a reading that no meter can have made.
func (r Reading) Validate() error {
	if err := cmp.Or(label.CheckMeter(r.Meter), label.Check("stream", r.Stream), label.Check("rule set", r.RuleSet)); err != nil {
		return err
	}
	switch {
	case r.Seq < 1 || r.Age < 0 || !possible(r.From, r.To):
		return fault.Invalid.Errorf("reading %d from %s to %s has an impossible number or time", r.Seq, r.From, r.To)
	case len(r.Samples) > maxSamples || len(r.Gap) > maxGapText || r.Gap != "" && label.CheckUser(r.Gap) != nil:
		return fault.Invalid.Errorf("a reading has at most %d samples, and a gap's reason is a line of at most %d bytes", maxSamples, maxGapText)
	}
	classes := map[string]bool{}
	var total Counts
	for _, s := range r.Samples {
		total = total.Plus(s.Counts)
		if !s.Address.IsValid() || !s.plausible() || !total.plausible() || s.Flow != nil && !possible(s.Flow.From, s.Flow.To) {
			return fault.Invalid.Errorf("the sample of %s has no address, or an impossible count or time", s.Address)
		}
		if s.User != "" && (!label.IsAgent(r.Meter) || label.CheckUser(s.User) != nil) {
			return fault.Invalid.Errorf("%s cannot count for a user %.64q", r.Meter, s.User)
		}
		if !classes[s.Class] {
			if err := label.Check("class", s.Class); err != nil {
				return err
			}
			classes[s.Class] = true
		}
	}
	return nil
}

func possible(from, to time.Time) bool {
	return from.Unix() >= 0 && !to.Before(from) && to.Year() <= 2200
}

func (c Counts) plausible() bool {
	return min(c.BytesOut, c.BytesIn, c.PacketsOut, c.PacketsIn) >= 0 && max(c.BytesOut, c.BytesIn, c.PacketsOut, c.PacketsIn) <= maxCount
}

// Coverage is where a site's meters count, apart from one host's.
type Coverage struct {
	Pools []iprange.Range `json:"pools"`
	// Shared has the addresses of hosts whose users share one.
	Shared []iprange.Range `json:"shared"`
}
