// Package ipproto knows the protocols that IP carries.
package ipproto

import (
	"fmt"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

var numbers = map[string]uint8{
	"tcp": unix.IPPROTO_TCP, "udp": unix.IPPROTO_UDP, "sctp": unix.IPPROTO_SCTP, "gre": unix.IPPROTO_GRE, "esp": unix.IPPROTO_ESP,
	"icmp": unix.IPPROTO_ICMP, "icmpv6": unix.IPPROTO_ICMPV6, "icmp6": unix.IPPROTO_ICMPV6, "ipv6-icmp": unix.IPPROTO_ICMPV6,
}

// Parse reads a protocol's name or number.
func Parse(text string) (uint8, error) {
	if number, known := numbers[strings.ToLower(text)]; known {
		return number, nil
	}
	number, err := strconv.ParseUint(text, 10, 8)
	if err != nil {
		return 0, fmt.Errorf("%.40q is not tcp, udp, icmp, icmpv6, sctp, gre, esp or a protocol's number", text)
	}
	return uint8(number), nil
}

// HasPorts reports whether a protocol has port numbers.
func HasPorts(protocol uint8) bool {
	return protocol == unix.IPPROTO_TCP || protocol == unix.IPPROTO_UDP || protocol == unix.IPPROTO_SCTP
}
