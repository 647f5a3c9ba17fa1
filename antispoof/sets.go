package antispoof

import (
	"time"

	"github.com/multiip/multiip/internal/nft"
)

// Conntrack labels, at the top of the 128 that there are.
const (
	// forged marks a TCP connection on which a wrong source was refused.
	forged nft.Label = 127
	// borrowed marks a connection that a user was allowed on the host's address.
	borrowed nft.Label = 126
)

func fields(f ...nft.Field) []nft.Field { return f }

var (
	managed   = nft.Set{Name: "managed", Key: fields(nft.UID), Interval: true}
	borrowers = nft.Set{Name: "borrowers", Key: fields(nft.UID), Interval: true}
	hostPorts = nft.Set{Name: "host_ports", Key: fields(nft.SourcePort), Interval: true}
	udpPorts  = nft.Set{Name: "udp_ports", Key: fields(nft.DestinationPort), Interval: true}
	// newcomers limits how fast one UID can add to the log.
	newcomers = nft.Set{Name: "newcomers", Key: fields(nft.UID), Dynamic: true, Size: maxOffenders, Timeout: 10 * time.Minute}
)

// maxLeases bounds a host's leases of one family. Given a bound, the kernel uses a faster hash table.
const maxLeases = 90_000

// familySets are the sets that each family has.
type familySets struct {
	// own and sub pair UIDs with their address; sub has ranges, and is slower.
	own, sub nft.Set
	// held has every leased address.
	held   nft.Set
	bypass nft.Set
	// pinged limits echo requests to each leased address.
	pinged nft.Set

	// For rewriting. Address has each UID's own. Forth and back list rewritten
	// connections by the source that was chosen and by the one that was given.
	// Chosen and given have those sources, by the rest of the connection.
	address, forth, back, chosen, given nft.Set
}

var setsOf = map[*nft.Family]familySets{nft.IPv4: newFamilySets(nft.IPv4), nft.IPv6: newFamilySets(nft.IPv6)}

func newFamilySets(f *nft.Family) familySets {
	connections := func(name string, key []nft.Field, value ...nft.Field) nft.Set {
		return nft.Set{Name: name + f.Suffix, Key: key, Value: value, Dynamic: true, Size: 1<<18 + 1024, Timeout: streamMemory}
	}
	return familySets{
		own:     nft.Set{Name: "own" + f.Suffix, Key: fields(nft.UID, f.Source), Size: maxLeases},
		sub:     nft.Set{Name: "sub" + f.Suffix, Key: fields(nft.UID, f.Source), Interval: true},
		held:    nft.Set{Name: "held" + f.Suffix, Key: fields(f.Source), Size: maxLeases},
		bypass:  nft.Set{Name: "bypass" + f.Suffix, Key: fields(f.Destination), Interval: true},
		pinged:  nft.Set{Name: "pinged" + f.Suffix, Key: fields(f.Destination), Dynamic: true, Size: 1 << 16, Timeout: time.Minute},
		address: nft.Set{Name: "address" + f.Suffix, Key: fields(nft.UID), Value: fields(f.Source), Interval: true},
		forth:   connections("forth", outgoing(f)),
		back:    connections("back", outgoing(f)),
		chosen:  connections("chosen", outgoing(f)[1:], f.Source),
		given:   connections("given", outgoing(f)[1:], f.Source),
	}
}

// outgoing and incoming give a packet and its reply the same key. The remote
// address is last because nft 1.0.6 cannot load an IPv6 map otherwise.
func outgoing(f *nft.Family) []nft.Field {
	return fields(f.Source, nft.L4Protocol, nft.SourcePort, nft.DestinationPort, f.Destination)
}

func incoming(f *nft.Family) []nft.Field {
	return fields(f.Destination, nft.L4Protocol, nft.DestinationPort, nft.SourcePort, f.Source)
}

// The log's bounds in the kernel.
const (
	maxSources   = 4096
	maxOffenders = 1 << 16
)

// sources counts violations by UID and source, and floods counts by UID alone
// those that found no room there.
func sources(action Mode, f *nft.Family) nft.Set {
	return nft.Set{Name: "log_" + string(action) + f.Suffix, Key: fields(nft.UID, f.Source), Dynamic: true, Counter: true, Size: maxSources}
}

func floods(action Mode) nft.Set {
	return nft.Set{Name: "log_" + string(action), Key: fields(nft.UID), Dynamic: true, Counter: true, Size: maxOffenders}
}

// actions returns what may become of a violation in a mode.
func (m Mode) actions() []Mode {
	if m == Rewrite {
		return []Mode{Rewrite, Reject}
	}
	return []Mode{m}
}
