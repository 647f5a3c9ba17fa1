// Package label checks the names that multiip stores and shows.
package label

import (
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/multiip/multiip/internal/fault"
)

const (
	maxName = 253
	maxUser = 256
)

var plain = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]*$`)

// Check accepts the name of a pool, host, meter or class. What says which it is.
func Check(what, name string) error {
	if len(name) > maxName || !plain.MatchString(name) {
		return fault.Invalid.Errorf("%s name %.64q must be 1 to %d letters, digits, dots, dashes or underscores, starting with a letter or digit", what, name, maxName)
	}
	return nil
}

// A gateway's meter has the name of its host. Any other starts with one of these, which no host's name can.
const (
	AgentMeter    = "agent:"
	ExporterMeter = "flows:"
	FileMeter     = "file:"
)

// CheckMeter accepts the name of a meter of any kind.
func CheckMeter(name string) error {
	if _, rest, found := strings.Cut(name, ":"); found && (name == ExporterMeter+rest || name == FileMeter+rest || IsAgent(name)) {
		name = rest
	}
	return Check("meter", name)
}

// IsAgent reports whether a meter is an agent's.
func IsAgent(meter string) bool { return strings.HasPrefix(meter, AgentMeter) }

// CheckUser accepts any name a directory may give a user, such as ann@EXAMPLE.ORG or DOM\ann.
func CheckUser(name string) error {
	if name == "" || len(name) > maxUser || !utf8.ValidString(name) || strings.ContainsFunc(name, unicode.IsControl) {
		return fault.Invalid.Errorf("user name %.64q must be 1 to %d bytes of UTF-8 without control characters", name, maxUser)
	}
	return nil
}
