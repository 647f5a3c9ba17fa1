package quantity

import (
	"strconv"
	"testing"
)

func TestBytes(t *testing.T) {
	for text, want := range map[string]int64{
		"1000": 1000, "50GB": 50e9, "1.5 gb": 15e8, "2GiB": 2 << 30, "0": 0,
		"": -1, "-5": -1, "5 parsecs": -1, "1e400": -1, "99999999999 TB": -1, "1,5 GB": -1,
	} {
		if got, err := Bytes(text); (err != nil) != (want < 0) || err == nil && got != want {
			t.Errorf("%q is %d with the error %v, want %d", text, got, err, want)
		}
	}
}

func TestRate(t *testing.T) {
	for text, want := range map[string]int64{"1Mbit/s": 1e6, "64 kbit/s": 64e3, "1Mbps": 1e6, "1000": -1} {
		if got, err := Rate(text); (err != nil) != (want < 0) || err == nil && got != want {
			t.Errorf("%q is %d with the error %v, want %d", text, got, err, want)
		}
	}
}

func FuzzBytes(f *testing.F) {
	f.Add("1.5 GiB")
	f.Fuzz(func(t *testing.T, text string) {
		if n, err := Bytes(text); err == nil {
			if again, err := Bytes(strconv.FormatInt(n, 10)); n < 0 || err != nil || again != n {
				t.Fatalf("%q is %d, which reads back as %d with the error %v", text, n, again, err)
			}
		}
	})
}
