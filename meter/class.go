package meter

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"net/netip"
	"slices"

	"github.com/multiip/multiip/internal/span"
)

// DefaultClass has the traffic that no class matches.
const DefaultClass = "default"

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

// names returns the classes that packets can land in, each once.
func (rs RuleSet) names() []string {
	names := []string{DefaultClass}
	for _, class := range rs {
		if !slices.Contains(names, class.Name) {
			names = append(names, class.Name)
		}
	}
	return names
}
