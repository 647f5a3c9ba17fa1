package nft

import (
	"encoding/binary"
	"math"
	"slices"
	"time"

	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

// Rule is a run of expressions: a whole rule, or a part to join with [All].
type Rule []expr.Any

// All joins parts into one rule.
func All(parts ...Rule) Rule { return slices.Concat(parts...) }

// Keys are built from the first register on. A value for a map goes after the longest key.
const (
	keyRegister   = unix.NFT_REG32_00
	valueRegister = unix.NFT_REG32_12
)

// Verdicts.
var (
	Accept = Rule{&expr.Verdict{Kind: expr.VerdictAccept}}
	Drop   = Rule{&expr.Verdict{Kind: expr.VerdictDrop}}
	Return = Rule{&expr.Verdict{Kind: expr.VerdictReturn}}
	// Reset drops a TCP packet and answers it with a RST.
	Reset = All(Protocol(unix.IPPROTO_TCP), Rule{&expr.Reject{Type: unix.NFT_REJECT_TCP_RST}})
	// Prohibit drops a packet and answers it with ICMP.
	Prohibit = Rule{&expr.Reject{Type: unix.NFT_REJECT_ICMPX_UNREACH, Code: unix.NFT_REJECT_ICMPX_ADMIN_PROHIBITED}}
)

// Goto continues in a chain, and does not come back.
func Goto(chain string) Rule { return Rule{&expr.Verdict{Kind: expr.VerdictGoto, Chain: chain}} }

// Jump continues in a chain, and comes back at its end.
func Jump(chain string) Rule { return Rule{&expr.Verdict{Kind: expr.VerdictJump, Chain: chain}} }

// load puts fields side by side from a register on, each padded to 4 bytes.
// Intervals compare bytes in order, so their numbers must be big-endian.
func load(fields []Field, register uint32, interval bool) Rule {
	var rule Rule
	for _, field := range fields {
		rule = append(rule, field.load(register)...)
		if interval && field.hostOrder {
			rule = append(rule, &expr.Byteorder{SourceRegister: register, DestRegister: register, Op: expr.ByteorderHton, Len: 4, Size: 4})
		}
		register += (field.typ.Bytes + 3) / 4
	}
	return rule
}

// By returns the set with other fields of the same types for its key.
func (s Set) By(key ...Field) Set {
	s.Key = key
	return s
}

// For returns the set with another timeout for the elements that a rule updates.
func (s Set) For(timeout time.Duration) Set {
	s.Timeout = timeout
	return s
}

// Has matches packets whose key is in the set, and adds them to that element's counter.
func (s Set) Has() Rule { return s.lookup(false) }

// Lacks matches packets whose key is not in the set.
func (s Set) Lacks() Rule { return s.lookup(true) }

func (s Set) lookup(invert bool) Rule {
	return append(load(s.Key, keyRegister, s.Interval), &expr.Lookup{SourceRegister: keyRegister, SetName: s.Name, Invert: invert})
}

// Covers is [Set.Has] by a key, for an interval set whose elements only Converge
// changes. A single interval is compared in place, which costs less than a lookup.
func (s Set) Covers(key Field) Rule {
	if len(s.Elements) == 1 {
		return key.Within(s.Elements[0].Key, s.Elements[0].Last)
	}
	return s.By(key).Has()
}

// Get returns the map's value as a field. A rule that uses it stops
// where the map lacks the key. The nft command cannot list it as part of a key or an update.
func (s Set) Get() Field {
	return Field{typ: typeOf(s.Value), load: func(register uint32) Rule {
		return append(load(s.Key, keyRegister, s.Interval),
			&expr.Lookup{SourceRegister: keyRegister, DestRegister: register, IsDestRegSet: true, SetName: s.Name})
	}}
}

// Update adds the packet's key to a dynamic set, and the packet to its counter.
// The rule stops if the set is full, or if a given test of the element fails.
// A map keeps the value that it has.
func (s Set) Update(tests ...expr.Any) Rule {
	operation := uint32(unix.NFT_DYNSET_OP_UPDATE)
	if s.Timeout == 0 {
		operation = unix.NFT_DYNSET_OP_ADD // the same, where nothing expires
	}
	return s.change(&expr.Dynset{Operation: operation, Timeout: s.Timeout, Exprs: tests})
}

// Forget removes the packet's key from a dynamic set.
func (s Set) Forget() Rule {
	const opDelete = 2 // NFT_DYNSET_OP_DELETE
	return s.change(&expr.Dynset{Operation: opDelete})
}

func (s Set) change(how *expr.Dynset) Rule {
	how.SetName, how.SrcRegKey = s.Name, keyRegister
	if len(s.Value) > 0 {
		how.SrcRegData = valueRegister
	}
	return All(load(s.Key, keyRegister, false), load(s.Value, valueRegister, false), Rule{how})
}

// Is matches packets whose field has a value.
func (f Field) Is(value string) Rule { return f.compare(expr.CmpOpEq, value) }

// IsNot matches packets that have the field, with another value.
func (f Field) IsNot(value string) Rule { return f.compare(expr.CmpOpNeq, value) }

func (f Field) compare(op expr.CmpOp, value string) Rule {
	return append(f.load(keyRegister), &expr.Cmp{Op: op, Register: keyRegister, Data: []byte(value)})
}

// Within matches packets whose field is from first to last, which are big-endian.
func (f Field) Within(first, last string) Rule {
	return append(load([]Field{f}, keyRegister, true),
		&expr.Cmp{Op: expr.CmpOpGte, Register: keyRegister, Data: []byte(first)},
		&expr.Cmp{Op: expr.CmpOpLte, Register: keyRegister, Data: []byte(last)})
}

// Masked returns the field with only the bits of mask.
func (f Field) Masked(mask string) Field {
	masked := f
	masked.load = func(register uint32) Rule {
		return append(f.load(register), &expr.Bitwise{
			SourceRegister: register, DestRegister: register,
			Len: uint32(len(mask)), Mask: []byte(mask), Xor: make([]byte, len(mask)),
		})
	}
	return masked
}

// HasAny matches packets whose field has any bit of mask set.
func (f Field) HasAny(mask string) Rule { return f.Masked(mask).IsNot(string(make([]byte, len(mask)))) }

// HasNone matches packets whose field has no bit of mask set.
func (f Field) HasNone(mask string) Rule { return f.Masked(mask).Is(string(make([]byte, len(mask)))) }

// Protocol matches a transport protocol.
func Protocol(number byte) Rule { return L4Protocol.Is(Byte(number)) }

// NeighbourDiscovery matches the ICMPv6 types from router solicitation to redirect.
var NeighbourDiscovery = All(Protocol(unix.IPPROTO_ICMPV6), ICMPType.Within(Byte(133), Byte(137)))

// State matches any of conntrack's states, given as expr.CtStateBit values.
func State(bits uint32) Rule { return ctState.HasAny(Native(bits)) }

// Matches on a connection.
var (
	Reply    = ctDirection.Is(Byte(1))
	Original = ctDirection.Is(Byte(0))
	// Redirected connections have had their destination translated.
	Redirected = ctStatus.HasAny(Native(statusDstNAT))
	// Translated connections have had either end translated.
	Translated = ctStatus.HasAny(Native(statusSrcNAT | statusDstNAT))
	// FirstPacket matches until the connection is in conntrack's table.
	FirstPacket = ctStatus.HasNone(Native(statusConfirmed))
)

// From linux/netfilter/nf_conntrack_common.h.
const (
	statusConfirmed = 1 << 3
	statusSrcNAT    = 1 << 4
	statusDstNAT    = 1 << 5
)

// Label is one of the 128 bits that conntrack keeps with a connection, apart from its mark.
type Label uint

func (l Label) mask() string {
	var words [2]uint64
	words[l/64] = 1 << (l % 64)
	return string(binary.NativeEndian.AppendUint64(binary.NativeEndian.AppendUint64(nil, words[0]), words[1]))
}

// Has matches connections that have the label.
func (l Label) Has() Rule { return ctLabels.HasAny(l.mask()) }

// Set gives the connection the label, and leaves its others.
func (l Label) Set() Rule {
	return Rule{
		&expr.Immediate{Register: keyRegister, Data: []byte(l.mask())},
		&expr.Ct{Key: expr.CtKeyLABELS, Register: keyRegister, SourceRegister: true},
	}
}

// TCP flags.
const (
	FIN = 0x01
	SYN = 0x02
	RST = 0x04
	ACK = 0x10
)

// Matches on the transport.
var (
	TCP = Protocol(unix.IPPROTO_TCP)
	UDP = Protocol(unix.IPPROTO_UDP)
	// Opening matches the packet that asks for a TCP connection.
	Opening = All(TCP, TCPFlags.Masked(Byte(SYN|ACK)).Is(Byte(SYN)))
	// Owned packets have a UID. The rest come from the kernel: what a closed
	// socket still had queued, resets, ICMP errors and neighbour discovery.
	Owned = UID.IsNot(Native(math.MaxUint32))
)

// Answering matches a TCP listener's answer to a new connection.
var Answering = All(TCP, TCPFlags.Masked(Byte(SYN|ACK)).Is(Byte(SYN|ACK)))
