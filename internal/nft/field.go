package nft

import (
	"encoding/binary"
	"net/netip"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"github.com/multiip/multiip/internal/iprange"
	"github.com/multiip/multiip/internal/span"
)

// Field is something that a rule can learn about a packet.
type Field struct {
	typ       nftables.SetDatatype
	hostOrder bool
	load      func(register uint32) Rule
}

// Fields of both families.
var (
	// UID is the owner of the packet's socket. A rule that uses it stops at
	// packets that have none, such as those of a closed socket.
	UID             = meta(expr.MetaKeySKUID, nftables.TypeUID, true)
	InInterface     = meta(expr.MetaKeyIIF, nftables.TypeIFIndex, true)
	OutInterface    = meta(expr.MetaKeyOIF, nftables.TypeIFIndex, true)
	L4Protocol      = meta(expr.MetaKeyL4PROTO, nftables.TypeInetProto, false)
	SourcePort      = payload(expr.PayloadBaseTransportHeader, 0, nftables.TypeInetService)
	DestinationPort = payload(expr.PayloadBaseTransportHeader, 2, nftables.TypeInetService)
	ICMPType        = payload(expr.PayloadBaseTransportHeader, 0, nftables.TypeICMPType)
	TCPFlags        = payload(expr.PayloadBaseTransportHeader, 13, nftables.TypeTCPFlag)

	ctState     = ct(expr.CtKeySTATE)
	ctStatus    = ct(expr.CtKeySTATUS)
	ctDirection = ct(expr.CtKeyDIRECTION)
	ctLabels    = ct(expr.CtKeyLABELS)
)

// Loopback is the index that lo has in every network namespace.
var Loopback = Native(1)

// Matches on what the routing tables say of a packet's addresses.
var (
	LocalSource      = addressType(expr.Fib{FlagSADDR: true}).Is(Native(unix.RTN_LOCAL))
	ForeignSource    = addressType(expr.Fib{FlagSADDR: true}).IsNot(Native(unix.RTN_LOCAL))
	LocalDestination = addressType(expr.Fib{FlagDADDR: true}).Is(Native(unix.RTN_LOCAL))
)

func addressType(fib expr.Fib) Field {
	return Field{load: func(register uint32) Rule {
		fib := fib
		fib.Register, fib.ResultADDRTYPE = register, true
		return Rule{&fib}
	}}
}

func meta(key expr.MetaKey, typ nftables.SetDatatype, hostOrder bool) Field {
	return Field{typ, hostOrder, func(register uint32) Rule { return Rule{&expr.Meta{Key: key, Register: register}} }}
}

func ct(key expr.CtKey) Field {
	return Field{load: func(register uint32) Rule { return Rule{&expr.Ct{Key: key, Register: register}} }}
}

func payload(base expr.PayloadBase, offset uint32, typ nftables.SetDatatype) Field {
	return Field{typ: typ, load: func(register uint32) Rule {
		return Rule{&expr.Payload{DestRegister: register, Base: base, Offset: offset, Len: typ.Bytes}}
	}}
}

// Family is IPv4 or IPv6. A rule must match Packets before it uses the family's fields.
type Family struct {
	// Suffix, "4" or "6", tells the family's sets and chains from the other's.
	Suffix              string
	Packets             Rule
	Source, Destination Field
	ICMP                byte

	sourceOffset uint32
}

// The families.
var (
	IPv4     = newFamily("4", unix.NFPROTO_IPV4, nftables.TypeIPAddr, 12, unix.IPPROTO_ICMP)
	IPv6     = newFamily("6", unix.NFPROTO_IPV6, nftables.TypeIP6Addr, 8, unix.IPPROTO_ICMPV6)
	Families = []*Family{IPv4, IPv6}
)

func newFamily(suffix string, number byte, addr nftables.SetDatatype, source uint32, icmp byte) *Family {
	return &Family{
		Suffix:       suffix,
		Packets:      meta(expr.MetaKeyNFPROTO, nftables.TypeNFProto, false).Is(Byte(number)),
		Source:       payload(expr.PayloadBaseNetworkHeader, source, addr),
		Destination:  payload(expr.PayloadBaseNetworkHeader, source+addr.Bytes, addr),
		ICMP:         icmp,
		sourceOffset: source,
	}
}

// FamilyOf returns the family of addr.
func FamilyOf(addr netip.Addr) *Family {
	if addr.Is4() {
		return IPv4
	}
	return IPv6
}

// DSCP matches a differentiated services code point.
func (f *Family) DSCP(code byte) Rule {
	if f == IPv4 {
		return payload(expr.PayloadBaseNetworkHeader, 1, nftables.TypeDSCP).Masked("\xfc").Is(Byte(code << 2))
	}
	return payload(expr.PayloadBaseNetworkHeader, 0, nftables.TypeInetService).Masked("\x0f\xc0").Is(Port(uint16(code) << 6))
}

// SetSource rewrites the packet's source and mends its checksums, unknown to conntrack.
func (f *Family) SetSource(to Field) Rule { return f.rewrite(f.sourceOffset, to) }

// SetDestination is [Family.SetSource] for the destination.
func (f *Family) SetDestination(to Field) Rule { return f.rewrite(f.sourceOffset+to.typ.Bytes, to) }

func (f *Family) rewrite(offset uint32, to Field) Rule {
	write := &expr.Payload{
		OperationType: expr.PayloadWrite, SourceRegister: keyRegister,
		Base: expr.PayloadBaseNetworkHeader, Offset: offset, Len: to.typ.Bytes,
		CsumFlags: unix.NFT_PAYLOAD_L4CSUM_PSEUDOHDR,
	}
	if f == IPv4 {
		write.CsumType, write.CsumOffset = expr.CsumTypeInet, 10
	}
	return append(to.load(keyRegister), write)
}

// Ranges returns the ranges of this family as the elements of an interval set.
func (f *Family) Ranges(ranges []iprange.Range) []Element {
	var elements []Element
	for _, r := range iprange.Merge(ranges) {
		if FamilyOf(r.First) == f {
			elements = append(elements, Element{Key: Addr(r.First), Last: Addr(r.Last)})
		}
	}
	return elements
}

// Ports returns the elements of an interval set of ports.
func Ports(ports []span.Ports) []Element {
	var elements []Element
	for _, p := range span.Merge(ports) {
		elements = append(elements, Element{Key: Port(p.First), Last: Port(p.Last)})
	}
	return elements
}

// Addr encodes an address.
func Addr(addr netip.Addr) string { return string(addr.AsSlice()) }

// Byte encodes a protocol, a type or flags.
func Byte(b byte) string { return string([]byte{b}) }

// Port encodes a port.
func Port(port uint16) string { return string(binary.BigEndian.AppendUint16(nil, port)) }

// Native encodes a UID or an interface index, except in an interval.
func Native(n uint32) string { return string(binary.NativeEndian.AppendUint32(nil, n)) }

// Big encodes a UID in an interval.
func Big(n uint32) string { return string(binary.BigEndian.AppendUint32(nil, n)) }

// Concat encodes a key or value of several fields.
func Concat(parts ...string) string {
	var key []byte
	for _, part := range parts {
		key = append(append(key, part...), make([]byte, -len(part)&3)...)
	}
	return string(key)
}

// UIDs returns the elements of an interval set of UIDs.
func UIDs(uids []span.UIDs) []Element {
	var elements []Element
	for _, s := range span.Merge(uids) {
		elements = append(elements, Element{Key: Big(s.First), Last: Big(s.Last)})
	}
	return elements
}
