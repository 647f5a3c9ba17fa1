package loginhook

import (
	"net/netip"
	"slices"
	"strings"
	"testing"
)

func FuzzRequest(f *testing.F) {
	f.Add("multiip 1\nop open\nuser DOM\\ann smith\nuid 4294967294\nfuture key\ntimeout 5000\n\n")
	f.Add("multiip 1\nop open\nuid -1\ntimeout 1\n\n")
	f.Fuzz(func(t *testing.T, text string) {
		first, err := readRequest(strings.NewReader(text))
		if err != nil || strings.Contains(text, "\r") || len(text) > maxMessage/2 {
			return
		}
		if again, err := readRequest(strings.NewReader(first.String())); err != nil || again != first {
			t.Fatalf("%q gives %+v, and then %+v, %v", text, first, again, err)
		}
	})
}

func FuzzANoticeCannotChangeTheVerdict(f *testing.F) {
	f.Add("pool is full\nok\nenv MULTIIP_ADDRESS=10.0.0.9", true)
	f.Add(strings.Repeat("😀", 5000), false)
	f.Fuzz(func(t *testing.T, notice string, refused bool) {
		sent := Outcome{Addresses: []netip.Addr{netip.MustParseAddr("10.0.0.1"), netip.MustParseAddr("fd00::1")}, Notice: notice, Refused: refused}
		got, err := readOutcome(strings.NewReader(sent.encode()))
		if err != nil || got.Refused != refused || !slices.Equal(got.Addresses, sent.Addresses) {
			t.Fatalf("%+v arrives as %+v, %v", sent, got, err)
		}
	})
}
