package nft

import (
	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

var (
	packetMark = meta(expr.MetaKeyMARK, nftables.TypeMark, true)
	ctMark     = Field{nftables.TypeMark, true, ct(expr.CtKeyMARK).load}
)

// MarkBits are some bits of a connection's mark. The others are left to whoever uses them.
type MarkBits uint32

// Field returns the mark with only these bits.
func (m MarkBits) Field() Field { return ctMark.Masked(Native(uint32(m))) }

// Set gives these bits the values that they have in value.
func (m MarkBits) Set(value uint32) Rule {
	return append(ctMark.load(keyRegister),
		&expr.Bitwise{SourceRegister: keyRegister, DestRegister: keyRegister, Len: 4, Mask: []byte(Native(^uint32(m))), Xor: []byte(Native(value))},
		&expr.Ct{Key: expr.CtKeyMARK, Register: keyRegister, SourceRegister: true})
}

// Log sends a packet to the listener of an NFLOG group, if there is one.
func Log(group uint16, prefix string) Rule {
	log := &expr.Log{Key: 1 << unix.NFTA_LOG_GROUP, Group: group}
	if prefix != "" {
		log.Key, log.Data = log.Key|1<<unix.NFTA_LOG_PREFIX, []byte(prefix)
	}
	return Rule{log}
}

// WithConnectionMark matches packets that have no mark, and lends them their connection's for the length of part.
func WithConnectionMark(part Rule) Rule {
	store := Rule{&expr.Meta{Key: expr.MetaKeyMARK, Register: keyRegister, SourceRegister: true}}
	return All(packetMark.Is(Native(0)), ctMark.load(keyRegister), store, part, Rule{&expr.Immediate{Register: keyRegister, Data: []byte(Native(0))}}, store)
}
