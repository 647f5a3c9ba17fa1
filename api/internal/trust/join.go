package trust

import (
	"encoding/base64"
	"strings"

	"github.com/multiip/multiip/internal/fault"
)

const tokenVersion = "multiip1"

// JoinToken tells a new host where the controllers are, how to know them, and its invitation.
type JoinToken struct {
	Controllers       []string
	Authority, Secret string
}

// String is one word that a shell leaves alone.
func (t JoinToken) String() string {
	controllers := base64.RawURLEncoding.EncodeToString([]byte(strings.Join(t.Controllers, " ")))
	return strings.Join([]string{tokenVersion, controllers, t.Authority, t.Secret}, ".")
}

// ParseJoinToken reads a token, also one that was wrapped on its way.
func ParseJoinToken(text string) (JoinToken, error) {
	const authorityLen, secretLen = 64, 26
	parts := strings.Split(strings.Join(strings.Fields(text), ""), ".")
	if len(parts) == 4 && parts[0] == tokenVersion && len(parts[2]) == authorityLen && len(parts[3]) == secretLen {
		if controllers, err := base64.RawURLEncoding.DecodeString(parts[1]); err == nil {
			return JoinToken{strings.Fields(string(controllers)), parts[2], parts[3]}, nil
		}
	}
	return JoinToken{}, fault.Invalid.Errorf("that is not a whole join token: copy all that `multiip host token` printed")
}
