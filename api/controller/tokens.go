package controller

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/pem"
	"net/http"
	"strings"
	"time"

	"github.com/danielgtaylor/huma/v2"

	"github.com/multiip/multiip/api"
	"github.com/multiip/multiip/api/internal/paging"
	"github.com/multiip/multiip/api/internal/trust"
	"github.com/multiip/multiip/billing/book"
	"github.com/multiip/multiip/internal/fault"
	"github.com/multiip/multiip/internal/label"
)

const (
	tokenLife    = 90 * 24 * time.Hour
	maxTokenLife = 3650 * 24 * time.Hour

	cookieName = "__Host-multiip"
	csrfHeader = "X-CSRF-Token"
)

func (r router) addTokens() {
	list(r, r.operation("GET /tokens", "List tokens", admins), func(ctx context.Context, _ *paging.Page) (tokens []api.Token, _ error) {
		stored, err := r.trust.Tokens(ctx)
		for _, token := range stored {
			tokens = append(tokens, api.Token(token))
		}
		return tokens, err
	})
	answer(r, r.operation("POST /tokens", "Make a token", admins), func(ctx context.Context, in *body[api.TokenRequest]) (api.NewToken, error) {
		return r.addToken(ctx, in.Body)
	})
	accept(r, r.operation("DELETE /tokens/{name}", "Revoke a token", admins), func(ctx context.Context, in *named) error {
		return r.trust.RevokeToken(ctx, in.Name)
	})
	answer(r, r.operation("GET /caller", "Get the token of this request", customers), func(ctx context.Context, _ *struct{}) (api.Token, error) {
		if who := callerOf(ctx); !who.root {
			return api.Token(who.token), nil
		}
		return api.Token{Name: "root", Role: api.RoleAdmin}, nil
	})
	answer(r, r.operation("GET /authority", "Get the certificate that signs the controllers' own", members), func(ctx context.Context, _ *struct{}) (api.Authority, error) {
		authority, err := r.trust.Authority(ctx)
		if err != nil {
			return api.Authority{}, err
		}
		return api.Authority{PEM: string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: authority.Certificate}))}, nil
	})
}

func (c *Controller) addToken(ctx context.Context, request api.TokenRequest) (made api.NewToken, err error) {
	now, life := c.leases.Now(), cmp.Or(request.TTL.Std(), tokenLife)
	made.Token = api.Token{Name: request.Name, Role: request.Role, Created: now, Expires: now.Add(life)}
	switch {
	case life < 0 || life > maxTokenLife:
		return made, fault.Invalid.Errorf("a token lasts 3650d at most")
	case (request.Role == api.RoleCustomer) != (request.Customer != ""):
		return made, fault.Invalid.Errorf("a token names a customer if its role is customer, and only then")
	case request.Customer != "":
		b, err := c.billing.Books.Read(ctx)
		if err != nil {
			return made, err
		}
		account, err := b.Find(book.Customer(request.Customer))
		if made.Customer = account.Name(); err != nil {
			return made, err
		}
	}
	if err := label.Check("token", request.Name); err != nil {
		return made, err
	}
	made.Secret, err = c.trust.AddToken(ctx, trust.Token(made.Token), callerOf(ctx).retryKey())
	return made, err
}

// signInSecret joins the two halves that a browser has. It sends a cookie to every port
// of a host, so on a shared one the cookie alone must be worth nothing, even for reading.
func signInSecret(r *http.Request) string {
	cookie, err := r.Cookie(cookieName)
	if err != nil {
		return ""
	}
	return cookie.Value + "." + r.Header.Get(csrfHeader)
}

type (
	credentials struct {
		Token string `json:"token"`
	}
	signedIn struct {
		CSRF string `json:"csrf" doc:"Send it as X-CSRF-Token with every request."`
	}
	withCookie[T any] struct {
		Cookie http.Cookie `header:"Set-Cookie"`
		Body   T
	}
)

func cookie(value string, life time.Duration) http.Cookie {
	return http.Cookie{Name: cookieName, Value: value, Path: "/", MaxAge: int(life.Seconds()), Secure: true, HttpOnly: true, SameSite: http.SameSiteStrictMode}
}

func (r router) addSignIn() {
	in := r.operation("POST /sign-in", "Trade a token for a browser's cookie", anyone)
	huma.Register(r.api, in.Operation, func(ctx context.Context, request *body[credentials]) (*withCookie[signedIn], error) {
		token, half, csrf := strings.TrimSpace(request.Body.Token), rand.Text(), rand.Text()
		who, refusal := r.byToken(callerOf(ctx), token)
		if refusal != nil {
			return nil, refusal
		}
		var until time.Time
		err := r.audited(ctx, who, "", func() (err error) {
			until, err = r.trust.SignIn(ctx, token, half+"."+csrf)
			return err
		})
		return &withCookie[signedIn]{cookie(half, until.Sub(r.leases.Now())), signedIn{csrf}}, in.problem(err)
	})
	out := r.operation("DELETE /sign-in", "Sign a browser out", customers)
	huma.Register(r.api, out.Operation, func(ctx context.Context, _ *struct{}) (*withCookie[struct{}], error) {
		return &withCookie[struct{}]{Cookie: cookie("", -time.Second)}, out.problem(r.trust.SignOut(ctx, signInSecret(callerOf(ctx).Request)))
	})
}
