// Package meter has what all meters share: classes of traffic, and the readings that they give the ledger.
package meter

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/multiip/multiip/internal/iprange"
	"github.com/multiip/multiip/internal/span"
)

// The classes that need no rule.
const (
	// DefaultClass has the traffic that no class matches.
	DefaultClass = "default"
	// SessionClass has the connections by which users have logged in.
	SessionClass = "session"
)

// Class is a kind of traffic. A packet must meet every list that is not empty,
// by any of its entries.
type Class struct {
	Name string `json:"name"`
	// Prefixes and Ports are those of the remote end. Ports imply TCP or UDP.
	Prefixes  []netip.Prefix `json:"prefixes,omitempty"`
	Ports     []span.Ports   `json:"ports,omitempty"`
	Protocols []uint8        `json:"protocols,omitempty"`
	DSCP      []uint8        `json:"dscp,omitempty"`
}

// RuleSet sorts each packet into the first class that matches it. Several
// entries may have one name.
type RuleSet []Class

// Version is the same for equal rule sets.
func (rs RuleSet) Version() string {
	if len(rs) == 0 {
		return "none"
	}
	raw, _ := json.Marshal(rs) // of types that always encode
	sum := sha256.Sum256(raw)
	return hex.EncodeToString(sum[:6])
}

// Names returns the classes that packets can land in, each once.
func (rs RuleSet) Names() []string {
	names := []string{DefaultClass}
	for _, class := range rs {
		if !slices.Contains(names, class.Name) {
			names = append(names, class.Name)
		}
	}
	return names
}

// Sorter returns a function that sorts flows as the kernel's rules sort packets.
func (rs RuleSet) Sorter() func(remote netip.AddrPort, protocol, dscp uint8) string {
	prefixes, ports := make([][]iprange.Range, len(rs)), make([][]span.Ports, len(rs))
	for i, class := range rs {
		prefixes[i], ports[i] = iprange.Merge(iprange.OfAll(class.Prefixes)), span.Merge(class.Ports)
	}
	among := func(list []uint8, value uint8) bool { return len(list) == 0 || slices.Contains(list, value) }
	return func(remote netip.AddrPort, protocol, dscp uint8) string {
		for i, class := range rs {
			_, inPrefix := iprange.Search(prefixes[i], remote.Addr())
			_, inPorts := span.Find(ports[i], remote.Port())
			if (inPrefix || len(prefixes[i]) == 0) && (inPorts || len(ports[i]) == 0) && among(class.Transports(), protocol) && among(class.DSCP, dscp) {
				return class.Name
			}
		}
		return DefaultClass
	}
}

var withPorts = []uint8{unix.IPPROTO_TCP, unix.IPPROTO_UDP}

// Transports returns the protocols that the class has, or none for all.
func (c Class) Transports() []uint8 {
	if len(c.Protocols) == 0 && len(c.Ports) > 0 {
		return withPorts
	}
	return c.Protocols
}
