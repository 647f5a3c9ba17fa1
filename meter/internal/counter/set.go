package counter

import (
	"encoding/hex"
	"fmt"
	"net/netip"
	"strings"

	"github.com/multiip/multiip/internal/nft"
)

// SetSize bounds a set of counters. The kernel takes the low 16 bits as the size to start with.
const SetSize = 1<<20 + 4096

// Set names one set of counters.
type Set struct {
	Generation, Class string
	Family            *nft.Family
	In                bool
}

// Name is the set's in the kernel.
func (s Set) Name() string {
	return fmt.Sprintf("%s%s_%s_%s", direction(s.In), s.Family.Suffix, s.Generation, s.Class)
}

func direction(in bool) string {
	if in {
		return "in"
	}
	return "out"
}

// By describes the set with a key. When it is made it gets its seal, the key of
// all ones, so a set without that has been flushed or replaced.
func (s Set) By(fresh bool, key ...nft.Field) nft.Set {
	set := nft.Set{Name: s.Name(), Key: key, Dynamic: true, Counter: true, Size: SetSize}
	if fresh {
		set.Elements = []nft.Element{{Key: nft.Filled(0xff, key...)}}
	}
	return set
}

// Key is that of a counter, as the kernel has it.
type Key string

// isSeal relies on no address or mark that is counted starting with four bytes of ones.
func (k Key) isSeal() bool { return strings.HasPrefix(string(k), "\xff\xff\xff\xff") }

// Addr returns the key as an address, if it has the length of one.
func (k Key) Addr() netip.Addr {
	addr, _ := netip.AddrFromSlice([]byte(k))
	return addr
}

// stored is a key in a checkpoint: an address if it has the length of one, or else hex.
func (k Key) stored() string {
	if addr := k.Addr(); addr.IsValid() {
		return addr.String()
	}
	return hex.EncodeToString([]byte(k))
}

func parseKey(text string) (Key, error) {
	if addr, err := netip.ParseAddr(text); err == nil {
		return Key(addr.AsSlice()), nil
	}
	raw, err := hex.DecodeString(text)
	return Key(raw), err
}
