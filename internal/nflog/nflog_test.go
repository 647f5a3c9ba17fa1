package nflog

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/multiip/multiip/internal/nlwire"
)

// datagram is UDP over IPv6, behind a header of options.
var datagram = nlwire.Append(nil, attrPayload, slices.Concat(
	[]byte{0x60, 0, 0, 0, 0, 16, 60, 64}, netip.MustParseAddr("2001:db8::1").AsSlice(), netip.MustParseAddr("2001:db8::2").AsSlice(),
	[]byte{17, 0, 1, 4, 0, 0, 0, 0}, []byte{1, 0, 0, 53, 0, 8, 0, 0}))

func TestPortsAreFoundBehindOptions(t *testing.T) {
	if p, whole := decode(datagram); !whole || p.Source.String() != "[2001:db8::1]:256" || p.Destination.String() != "[2001:db8::2]:53" {
		t.Fatalf("got %+v", p)
	}
}

func FuzzDecode(f *testing.F) {
	f.Add(datagram)
	f.Fuzz(func(t *testing.T, attrs []byte) {
		if p, whole := decode(attrs); whole && (!p.Source.IsValid() || p.Source.Addr().BitLen() != p.Destination.Addr().BitLen()) {
			t.Fatalf("got %+v", p)
		}
	})
}
