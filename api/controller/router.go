package controller

import (
	"context"
	"log/slog"
	"net/http"
	"path"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/danielgtaylor/huma/v2"
	"github.com/danielgtaylor/huma/v2/adapters/humachi"
	"github.com/go-chi/chi/v5"

	"github.com/multiip/multiip/api"
	"github.com/multiip/multiip/billing/money"
	"github.com/multiip/multiip/internal/fault"
)

// Limits of a request's body.
const (
	maxBody     = 1 << 20
	maxBulkBody = 256 << 20
	maxOpenBody = 4 << 10 // before anyone has shown a credential
	bodyTimeout = 2 * time.Minute
)

// localRoot marks the context of a request that came by the root-only socket.
type localRoot struct{}

// access says who may use a route besides root on the controller's machine.
type access struct {
	// anyone needs no credential.
	anyone bool
	// ownHost has the roles that may use it for the host that the request names,
	// and anyHost those that may for any host.
	ownHost, anyHost []string
}

var (
	admins     = access{}
	agents     = access{ownHost: []string{"agent"}}
	gateways   = access{ownHost: []string{"gateway"}}
	collectors = access{ownHost: []string{"collector"}}
	exports    = access{ownHost: []string{"export"}}
	hosts      = access{ownHost: hostRoles}
	members    = access{anyHost: hostRoles}
	followers  = access{ownHost: []string{"agent"}, anyHost: []string{"gateway", "collector", "export"}}
	enforcers  = access{anyHost: []string{"agent", "gateway"}}
	mappers    = access{anyHost: []string{"collector", "export"}}
)

var hostRoles = []string{"agent", "gateway", "collector", "export"}

// allow decides on a request before its body is read.
func (c *Controller) allow(ctx context.Context, who access, authorization, host string) huma.StatusError {
	if who.anyone || ctx.Value(localRoot{}) != nil {
		return nil
	}
	credential, known := c.trust.Check(strings.TrimPrefix(authorization, "Bearer "))
	has := func(role string) bool { return slices.Contains(credential.Roles, role) }
	switch {
	case !known:
		return huma.Error401Unauthorized("the credential is missing or has been revoked: run `multiip join` with a new token")
	case slices.ContainsFunc(who.anyHost, has), host == credential.Host && slices.ContainsFunc(who.ownHost, has):
		return nil
	}
	return huma.Error403Forbidden("the credential of " + credential.Host + " (" + strings.Join(credential.Roles, ", ") +
		") does not allow this: run the command on the controller, or join with a token for the role")
}

// router is the API under construction.
type router struct {
	*Controller
	api huma.API
}

func (c *Controller) routes() http.Handler {
	mux := chi.NewRouter()
	config := huma.DefaultConfig("multiip", "1")
	config.OpenAPIPath, config.DocsPath, config.SchemasPath, config.CreateHooks = api.Base+"/openapi", "", "", nil
	config.Components.Schemas = huma.NewMapRegistry("#/components/schemas/", schemaName)
	config.Components.Schemas.RegisterTypeAlias(reflect.TypeFor[money.Decimal](), reflect.TypeFor[string]())
	r := router{c, humachi.New(mux, config)}
	r.addPools()
	r.addLeases()
	r.addMap()
	r.addUsage()
	r.addFleet()
	r.addRoles()
	r.addUserMeter()
	r.addFlowRecords()
	r.addCustomers()
	r.addTariffs()
	r.addInvoices()
	r.addQuotas()
	r.addBlocks()
	return mux
}

// schemaName starts with the type's package, since several have a Flow or a Report.
func schemaName(t reflect.Type, hint string) string {
	for t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	return strings.TrimPrefix(path.Base(t.PkgPath())+"."+huma.DefaultSchemaNamer(t, hint), "..")
}

// operation describes a route, given as "GET /pools".
func (r router) operation(route, summary string, who access) huma.Operation {
	method, path, _ := strings.Cut(route, " ")
	limit := int64(maxBody)
	if who.anyone {
		limit = maxOpenBody
	}
	return huma.Operation{
		Method: method, Path: api.Base + path, Summary: summary, MaxBodyBytes: limit, BodyReadTimeout: bodyTimeout,
		OperationID: strings.ToLower(method) + strings.NewReplacer("/", "-", "{", "", "}", "").Replace(path),
		Middlewares: huma.Middlewares{func(ctx huma.Context, next func(huma.Context)) {
			host := ctx.Param("host")
			if !strings.Contains(path, "{host}") {
				host = ctx.Query("host")
			}
			if err := r.allow(ctx.Context(), who, ctx.Header("Authorization"), host); err != nil {
				_ = huma.WriteErr(r.api, ctx, err.GetStatus(), err.Error())
				return
			}
			next(ctx)
		}},
	}
}

type reply[T any] struct{ Body T }

// answer adds a route that replies with a T.
func answer[In, T any](r router, op huma.Operation, handle func(context.Context, *In) (T, error)) {
	huma.Register(r.api, op, func(ctx context.Context, in *In) (*reply[T], error) {
		out, err := handle(ctx, in)
		return &reply[T]{out}, problem(op, err)
	})
}

// accept adds a route that replies with no body.
func accept[In any](r router, op huma.Operation, handle func(context.Context, *In) error) {
	huma.Register(r.api, op, func(ctx context.Context, in *In) (*struct{}, error) { return nil, problem(op, handle(ctx, in)) })
}

func problem(op huma.Operation, err error) error {
	if err == nil {
		return nil
	}
	kind := fault.KindOf(err)
	if kind == "" {
		slog.Error("a request failed", "route", op.OperationID, "error", err)
	}
	return huma.NewError(kind.Status(), err.Error())
}

// large lets a route take a big body. Its receiver checks it, since the
// framework would first build a tree of maps to validate.
func large(op huma.Operation) huma.Operation {
	op.MaxBodyBytes, op.SkipValidateBody = maxBulkBody, true
	return op
}
