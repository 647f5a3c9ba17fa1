package controller

import (
	"net/netip"
	"testing"
	"testing/synctest"
	"time"
)

func TestGuessingStopsOnlyNewcomersFromOneNetworkForAWhile(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := newDoorman()
		expect := func(from, secret string, want bool) {
			t.Helper()
			if got := d.admit(netip.MustParseAddr(from), secret, secret != "wrong"); got != want {
				t.Fatalf("%s from %s: admitted is %t", secret, from, got)
			}
		}
		expect("2001:db8::1", "regular", true)
		for range guessBurst {
			expect("2001:db8::2", "wrong", true)
		}
		expect("2001:db8::3", "wrong", false)
		expect("2001:db8::1", "newcomer", false)
		expect("2001:db8::1", "regular", true)
		expect("2001:db8:0:1::1", "newcomer", true)
		time.Sleep(guessPeriod)
		expect("2001:db8::1", "newcomer", true)
	})
}
