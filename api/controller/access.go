package controller

import (
	"context"
	"net/http"
	"net/netip"
	"slices"
	"strings"

	"github.com/danielgtaylor/huma/v2"

	"github.com/multiip/multiip/api"
	"github.com/multiip/multiip/api/internal/trust"
	"github.com/multiip/multiip/billing/book"
	"github.com/multiip/multiip/internal/fault"
)

// access says who may use a route besides root on the controller's machine.
type access struct {
	// anyone needs no credential.
	anyone bool
	// tokens has the roles of the tokens that may.
	tokens []string
	// ownHost has the roles of the hosts that may for the host that the request
	// names, and anyHost those that may for any host.
	ownHost, anyHost []string
}

var (
	anyone    = access{anyone: true}
	admins    = access{tokens: []string{api.RoleAdmin}}
	readers   = access{tokens: []string{api.RoleAdmin, api.RoleReadOnly}}
	customers = access{tokens: []string{api.RoleAdmin, api.RoleReadOnly, api.RoleCustomer}}

	agents     = access{ownHost: []string{"agent"}}
	gateways   = access{ownHost: []string{"gateway"}}
	collectors = access{ownHost: []string{"collector"}}
	exports    = access{ownHost: []string{"export"}}
	hosts      = access{ownHost: hostRoles}
	members    = access{tokens: customers.tokens, anyHost: hostRoles}
	followers  = access{tokens: readers.tokens, ownHost: []string{"agent"}, anyHost: []string{"gateway", "collector", "export"}}
	enforcers  = access{tokens: readers.tokens, anyHost: []string{"agent", "gateway"}}
	mappers    = access{tokens: readers.tokens, anyHost: []string{"collector", "export"}}
)

var hostRoles = []string{"agent", "gateway", "collector", "export"}

// String is for the API's description.
func (a access) String() string {
	if a.anyone {
		return "Open to anyone."
	}
	var who []string
	for i, roles := range [][]string{a.tokens, a.anyHost, a.ownHost} {
		if len(roles) > 0 {
			who = append(who, []string{"tokens", "hosts", "the host itself"}[i]+" ("+strings.Join(roles, ", ")+")")
		}
	}
	return "Open to " + strings.Join(who, " and ") + "."
}

// caller is who has made a request. At most one of root, host and token is set.
type caller struct {
	*http.Request
	// The audit log goes by name, or for root by pid.
	name  string
	pid   int
	root  bool
	host  trust.Credential
	token trust.Token
}

type (
	// localRoot has the process of the caller on a connection by the root-only socket.
	localRoot struct{}
	callerKey struct{}
)

func callerOf(ctx context.Context) caller {
	who, _ := ctx.Value(callerKey{}).(caller)
	return who
}

func (who caller) address() netip.Addr {
	from, _ := netip.ParseAddrPort(who.RemoteAddr) // the socket has none
	return from.Addr().Unmap()
}

// retryKey is the same in a request that is repeated, if the client has seen to that.
func (who caller) retryKey() string { return strings.Trim(who.Header.Get("Idempotency-Key"), `"`) }

// account holds a customer to their own account, and leaves others the one that they have asked for.
func (who caller) account(asked book.Account) (book.Account, error) {
	own := book.Customer(who.token.Customer)
	switch {
	case who.token.Role != api.RoleCustomer:
		return asked, nil
	case asked != "" && !strings.EqualFold(string(asked), string(own)):
		return "", fault.Denied.Errorf("this token reads only the account %s", own)
	}
	return own, nil
}

// identify says who has made a request. It does not read the body.
func (c *Controller) identify(r *http.Request) (caller, huma.StatusError) {
	var known bool
	who := caller{Request: r}
	if who.pid, who.root = r.Context().Value(localRoot{}).(int); who.root {
		return who, nil
	}
	scheme, secret, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	switch {
	case !strings.EqualFold(scheme, "Bearer"):
		if who.token, known = c.trust.CheckSignIn(signInSecret(r)); !known {
			return who, huma.Error401Unauthorized("sign in, or send a token from `multiip token add` as Authorization: Bearer")
		}
	case strings.HasPrefix(secret, trust.TokenPrefix):
		return c.byToken(who, secret)
	default:
		if who.host, known = c.trust.Check(secret); known {
			who.name = "host:" + who.host.Host
			return who, nil
		}
		if !c.doorman.admit(who.address(), secret, false) {
			return who, errGuessing
		}
		return who, huma.Error401Unauthorized("the credential is unknown or has been revoked: run `multiip join` with a new token")
	}
	who.name = "token:" + who.token.Name
	return who, nil
}

func (c *Controller) byToken(who caller, secret string) (caller, huma.StatusError) {
	token, known := c.trust.CheckToken(secret)
	if !c.doorman.admit(who.address(), secret, known) {
		return who, errGuessing
	}
	if !known {
		return who, huma.Error401Unauthorized("the token is unknown, has expired or has been revoked: make another with `multiip token add`")
	}
	who.name, who.token = "token:"+token.Name, token
	return who, nil
}

// allow decides on a request that concerns a host, or none.
func (c *Controller) allow(r *http.Request, a access, host string) (caller, huma.StatusError) {
	if a.anyone {
		return caller{Request: r}, nil
	}
	who, err := c.identify(r)
	has := func(role string) bool { return slices.Contains(who.host.Roles, role) }
	switch {
	case err != nil, who.root, slices.Contains(a.tokens, who.token.Role):
		return who, err
	case slices.ContainsFunc(a.anyHost, has), host == who.host.Host && slices.ContainsFunc(a.ownHost, has):
		return who, nil
	case who.token.Role != "":
		return who, huma.Error403Forbidden("the token " + who.token.Name + " (" + who.token.Role + ") does not allow this. " + a.String())
	}
	return who, huma.Error403Forbidden("the credential of " + who.host.Host + " (" + strings.Join(who.host.Roles, ", ") +
		") does not allow this: run the command on the controller, or join with a token for the role")
}
