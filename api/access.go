package api

import (
	"context"
	"net/http"
	"net/url"
	"time"

	"github.com/multiip/multiip/ipam"
)

// The roles of a token.
const (
	RoleAdmin    = "admin"
	RoleReadOnly = "read-only"
	// RoleCustomer reads one customer's usage, quotas and invoices.
	RoleCustomer = "customer"
)

// Token lets a person or a program use the API from any machine.
type Token struct {
	Name     string    `json:"name"`
	Role     string    `json:"role"`
	Customer string    `json:"customer,omitempty"`
	Created  time.Time `json:"created"`
	Expires  time.Time `json:"expires"`
}

// TokenRequest asks for a token.
type TokenRequest struct {
	// Name is who the audit log says made its changes.
	Name     string        `json:"name"`
	Role     string        `json:"role" enum:"admin,read-only,customer"`
	Customer string        `json:"customer,omitempty"`
	TTL      ipam.Duration `json:"ttl,omitempty" doc:"The default is 90d."`
}

// NewToken is a token with its secret, which is told only once.
type NewToken struct {
	Token
	Secret string `json:"secret"`
}

// AuditEntry is a change that somebody asked for.
type AuditEntry struct {
	Time time.Time `json:"time"`
	// Actor is "root", "root (USER)" after su or sudo, "token:NAME" or "host:NAME".
	Actor string `json:"actor"`
	// Address is empty for root on the controller's machine.
	Address string `json:"address"`
	// Action is the method and the path. Detail is the start of the body or the query, as JSON.
	Action string `json:"action"`
	Detail string `json:"detail"`
	// Status is 200 for success, that of the error, or 0 if the outcome is not known.
	Status int `json:"status"`
}

// AddToken makes a token.
func (c *Client) AddToken(ctx context.Context, request TokenRequest) (NewToken, error) {
	return call[NewToken](ctx, c, http.MethodPost, "/tokens", request)
}

// Tokens returns those that have not expired.
func (c *Client) Tokens(ctx context.Context) ([]Token, error) {
	return all[Token](ctx, c, "/tokens", nil)
}

// RevokeToken ends a token at once, and every sign-in that was made with it.
func (c *Client) RevokeToken(ctx context.Context, name string) error {
	return c.remove(ctx, "/tokens/"+url.PathEscape(name))
}

// Audit returns the latest changes in a time, newest first. An empty actor selects all.
func (c *Client) Audit(ctx context.Context, actor string, from, to time.Time, limit int) ([]AuditEntry, error) {
	return first[AuditEntry](ctx, c, "/audit", params{"actor": actor, "from": stamp(from), "to": stamp(to)}, limit)
}

// Authority is the certificate that signs the controllers' own.
type Authority struct {
	PEM string `json:"pem"`
}

// Authority returns the certificate by which other programs can know the controllers.
func (c *Client) Authority(ctx context.Context) (Authority, error) {
	return get[Authority](ctx, c, "/authority", nil)
}
