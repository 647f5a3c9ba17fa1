package api

import (
	"context"
	"crypto/rand"
	"net/http"

	"github.com/multiip/multiip/api/internal/trust"
)

// Credential is all that a host needs to reach the controllers as itself.
type Credential struct {
	Host  string   `json:"host"`
	Roles []string `json:"roles"`
	// Controllers are URLs, and Authority is the SHA-256 of the certificate that signs theirs.
	Controllers []string `json:"controllers"`
	Authority   string   `json:"authority"`
	Secret      string   `json:"secret"`
}

// Join trades a join token for a host's credential. Controllers, if any, take
// the place of those that the token names.
func Join(ctx context.Context, token, host string, controllers []string) (Credential, error) {
	invitation, err := trust.ParseJoinToken(token)
	if err != nil {
		return Credential{}, err
	}
	if len(controllers) == 0 {
		controllers = invitation.Controllers
	}
	credential := Credential{Host: host, Controllers: controllers, Authority: invitation.Authority}
	secret := rand.Text()
	joined, err := call[Host](ctx, Remote(credential), http.MethodPost, "/join", JoinRequest{invitation.Secret, host, trust.Hash(secret)})
	credential.Secret, credential.Roles = secret, joined.Roles
	return credential, err
}
