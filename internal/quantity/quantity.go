// Package quantity reads and writes numbers, sizes and rates, exactly.
package quantity

import (
	"fmt"
	"math/big"
	"regexp"
	"strconv"
	"strings"
)

var (
	number     = regexp.MustCompile(`^[-+]?([0-9]{1,19}(\.[0-9]{0,18})?|\.[0-9]{1,18})$`)
	withUnit   = regexp.MustCompile(`^([^A-Za-z]*)(.*)$`)
	bitOrByte  = regexp.MustCompile(`^[KMGTP]i?b$`)
	rateEnding = regexp.MustCompile(`(?i)^([kmgt]?)(bit/s|bit|bps)$`)
)

// Number reads a decimal such as 0.05.
func Number(text string) (*big.Rat, error) {
	plain := strings.ReplaceAll(strings.TrimSpace(text), "_", "")
	if !number.MatchString(plain) {
		return nil, fmt.Errorf("%.40q is not a number such as 1250 or 0.05, with a point and no other marks", text)
	}
	n, _ := new(big.Rat).SetString(plain)
	return n, nil
}

// SizeUnits has the bytes in each unit.
var SizeUnits = map[string]int64{
	"B": 1, "kB": 1e3, "MB": 1e6, "GB": 1e9, "TB": 1e12, "PB": 1e15,
	"KiB": 1 << 10, "MiB": 1 << 20, "GiB": 1 << 30, "TiB": 1 << 40, "PiB": 1 << 50,
}

// SizeUnit returns the proper spelling of a unit of size, and its bytes.
func SizeUnit(text string) (string, int64, error) {
	for unit, size := range SizeUnits {
		if strings.EqualFold(unit, text) && !bitOrByte.MatchString(text) {
			return unit, size, nil
		}
	}
	return "", 0, fmt.Errorf("%.40q is not a unit of bytes such as GB (10^9) or GiB (2^30)", text)
}

// RateUnit returns the proper spelling of a unit of rate, and its bits per second.
func RateUnit(text string) (string, int64, error) {
	match := rateEnding.FindStringSubmatch(text)
	if match == nil || match[2] == "Bps" {
		return "", 0, fmt.Errorf("%.40q is not a unit of rate such as kbit/s or Mbit/s", text)
	}
	prefix := strings.Replace(strings.ToUpper(match[1]), "K", "k", 1)
	return prefix + "bit/s", SizeUnits[prefix+"B"], nil
}

// Parse reads a number that is not negative, times its unit. Without a unit, it is times bare, unless that is 0.
func Parse(text string, bare int64, unitOf func(string) (string, int64, error)) (*big.Rat, error) {
	parts := withUnit.FindStringSubmatch(strings.Join(strings.Fields(text), " "))
	n, err := Number(parts[1])
	switch {
	case err != nil:
		return nil, fmt.Errorf("%.40q does not start with a number such as 250 or 1.5", text)
	case n.Sign() < 0:
		return nil, fmt.Errorf("%.40q is negative", text)
	case parts[2] != "" || bare == 0:
		_, bare, err = unitOf(parts[2])
	}
	return n.Mul(n, big.NewRat(bare, 1)), err
}

func whole(n *big.Rat, err error) (int64, error) {
	if err != nil {
		return 0, err
	}
	if floor := new(big.Int).Quo(n.Num(), n.Denom()); floor.BitLen() < 63 {
		return floor.Int64(), nil
	}
	return 0, fmt.Errorf("%s is past the limit of 2^62", n.FloatString(0))
}

// Bytes reads a size such as 5000, "10 GB" or "1.5GiB".
func Bytes(text string) (int64, error) { return whole(Parse(text, 1, SizeUnit)) }

// Rate reads bits per second, such as "512 kbit/s".
func Rate(text string) (int64, error) { return whole(Parse(text, 0, RateUnit)) }

// FormatBytes gives a size in decimal units, to two places at most.
func FormatBytes(n int64) string { return format(n, "B") }

// FormatRate is [FormatBytes] for bits per second.
func FormatRate(n int64) string { return format(n, "bit/s") }

func format(n int64, unit string) string {
	value, prefixes := float64(n), []string{"", "k", "M", "G", "T", "P", "E"}
	for value >= 999.995 {
		value, prefixes = value/1000, prefixes[1:]
	}
	return strings.TrimSuffix(strings.TrimRight(strconv.FormatFloat(value, 'f', 2, 64), "0"), ".") + " " + prefixes[0] + unit
}
