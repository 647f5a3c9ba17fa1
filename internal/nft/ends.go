package nft

import (
	"net/netip"
	"strings"
)

// Ends are the fields of a packet as one of its ends sees it.
type Ends struct{ Own, Remote, OwnPort, RemotePort Field }

// Ends returns those of the end that sends the packet, or that it comes in to.
func (f *Family) Ends(in bool) Ends {
	if in {
		return Ends{f.Destination, f.Source, DestinationPort, SourcePort}
	}
	return Ends{f.Source, f.Destination, SourcePort, DestinationPort}
}

// Connection returns the fields of a key that [Connection] encodes.
func (e Ends) Connection() []Field { return []Field{e.Own, e.Remote, e.OwnPort, e.RemotePort} }

// Connection encodes the two ends of one.
func Connection(own, remote netip.AddrPort) string {
	return Concat(Addr(own.Addr()), Addr(remote.Addr()), Port(own.Port()), Port(remote.Port()))
}

// Filled encodes the key of some fields that has one value in every byte.
func Filled(value byte, key ...Field) string {
	parts := make([]string, len(key))
	for i, field := range key {
		parts[i] = strings.Repeat(Byte(value), int(field.typ.Bytes))
	}
	return Concat(parts...)
}
