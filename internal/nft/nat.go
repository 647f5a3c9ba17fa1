package nft

import (
	"net/netip"

	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"github.com/multiip/multiip/internal/iprange"
	"github.com/multiip/multiip/internal/span"
)

// Masquerade translates the source to an address of the outgoing interface.
var Masquerade = Rule{&expr.Masq{}}

// SNAT translates an IPv4 source to an address of a range, the same one for
// every connection of the source, and to one of the ports if there are any.
func SNAT(to iprange.Range, ports *span.Ports) Rule {
	return translate(expr.NATTypeSourceNAT, to, ports)
}

// DNAT translates an IPv4 destination.
func DNAT(to netip.AddrPort) Rule {
	return translate(expr.NATTypeDestNAT, iprange.One(to.Addr()), new(span.One(to.Port())))
}

func translate(kind expr.NATType, to iprange.Range, ports *span.Ports) Rule {
	var rule Rule
	hold := func(register uint32, value string) uint32 {
		rule = append(rule, &expr.Immediate{Register: register, Data: []byte(value)})
		return register
	}
	nat := &expr.NAT{Type: kind, Family: unix.NFPROTO_IPV4, RegAddrMin: hold(unix.NFT_REG_1, Addr(to.First))}
	if to.First != to.Last {
		nat.RegAddrMax, nat.Persistent = hold(unix.NFT_REG_2, Addr(to.Last)), true
	}
	if ports != nil {
		nat.RegProtoMin = hold(unix.NFT_REG_3, Port(ports.First))
		if ports.First != ports.Last {
			nat.RegProtoMax = hold(unix.NFT_REG_4, Port(ports.Last))
		}
	}
	return append(rule, nat)
}

// SNAT translates an IPv4 source as the map says, whose values are a range of address and port.
func (s Set) SNAT() Rule {
	return append(s.Get().load(keyRegister), &expr.NAT{
		Type: expr.NATTypeSourceNAT, Family: unix.NFPROTO_IPV4,
		RegAddrMin: keyRegister, RegProtoMin: keyRegister + 1, RegAddrMax: keyRegister + 2, RegProtoMax: keyRegister + 3,
	})
}

// Share matches a fixed share of the field's values: part in whole.
func (f Field) Share(part, whole uint32) Rule {
	hash := Field{hostOrder: true, load: func(register uint32) Rule {
		// A seed of 0 would have the kernel pick a new one with each rule.
		return append(f.load(register), &expr.Hash{SourceRegister: register, DestRegister: register, Length: f.typ.Bytes, Modulus: whole, Seed: 1})
	}}
	return hash.Within(Big(0), Big(part-1))
}

// SNAT translates an IPv4 source to the field's address and one of the ports.
func (f Field) SNAT(ports span.Ports) Rule {
	rule := translate(expr.NATTypeSourceNAT, iprange.One(netip.IPv4Unspecified()), &ports)
	return All(f.load(unix.NFT_REG_1), rule[1:]) // in place of the constant address
}
