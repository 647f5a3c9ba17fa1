package controller

import (
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"net/http"
	"path"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/danielgtaylor/huma/v2"
	"github.com/danielgtaylor/huma/v2/adapters/humachi"
	"github.com/go-chi/chi/v5"

	"github.com/multiip/multiip/api"
	"github.com/multiip/multiip/api/internal/dashboard"
	"github.com/multiip/multiip/billing/money"
	"github.com/multiip/multiip/internal/fault"
)

// Limits of a request.
const (
	maxBody     = 1 << 20
	maxBulkBody = 256 << 20
	maxOpenBody = 4 << 10 // before anyone has shown a credential
	bodyTimeout = 2 * time.Minute
	openTimeout = 10 * time.Second
	// workTimeout ends the work on a request, and replyTimeout the wait for a client to read.
	workTimeout  = 3 * time.Minute
	replyTimeout = workTimeout + time.Minute
)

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
	config.Components.SecuritySchemes = map[string]*huma.SecurityScheme{
		"token": {Type: "http", Scheme: "bearer", Description: "From `multiip token add`, or a host's credential."},
	}
	mux.Use(secureHeaders)
	mux.NotFound(func(w http.ResponseWriter, _ *http.Request) {
		refuse(w, huma.Error404NotFound("there is no such route: see "+api.Base+"/openapi.json"))
	})
	mux.MethodNotAllowed(func(w http.ResponseWriter, request *http.Request) {
		for _, method := range []string{http.MethodGet, http.MethodPost, http.MethodPatch, http.MethodDelete} {
			if mux.Match(chi.NewRouteContext(), method, request.URL.Path) {
				w.Header().Add("Allow", method)
			}
		}
		refuse(w, huma.Error405MethodNotAllowed("the route does not take this method: see "+api.Base+"/openapi.json"))
	})
	mux.Get("/", dashboard.Serve)
	mux.Get("/assets/*", dashboard.Serve)
	r := router{c, humachi.New(mux, config)}
	r.addTokens()
	r.addSignIn()
	r.addAudit()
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
	sameOrigin := http.NewCrossOriginProtection()
	sameOrigin.SetDenyHandler(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		refuse(w, huma.Error403Forbidden("another site's page may not change anything here"))
	}))
	return sameOrigin.Handler(mux)
}

func secureHeaders(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Cache-Control", "no-store")
		next.ServeHTTP(w, r)
	})
}

// refuse writes an RFC 9457 problem document.
func refuse(w http.ResponseWriter, err huma.StatusError) {
	switch w.Header().Set("Content-Type", "application/problem+json"); err.GetStatus() {
	case http.StatusUnauthorized:
		w.Header().Set("WWW-Authenticate", "Bearer")
	case http.StatusTooManyRequests:
		w.Header().Set("Retry-After", strconv.Itoa(int(guessPeriod.Seconds())))
	}
	w.WriteHeader(err.GetStatus())
	_ = json.NewEncoder(w).Encode(err) // the client may have gone
}

// schemaName starts with the type's package, since several have a Flow or a Report.
func schemaName(t reflect.Type, hint string) string {
	for t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	return strings.TrimPrefix(path.Base(t.PkgPath())+"."+huma.DefaultSchemaNamer(t, hint), "..")
}

// route is an operation that has yet to get its handler.
type route struct {
	huma.Operation
	// changes says that the audit log is to have each request.
	changes bool
}

// operation describes a route, given as "GET /pools".
func (r router) operation(pattern, summary string, open access) route {
	method, path, _ := strings.Cut(pattern, " ")
	op := huma.Operation{
		Method: method, Path: api.Base + path, Summary: summary, Description: open.String(), MaxBodyBytes: maxBody, BodyReadTimeout: bodyTimeout,
		OperationID: strings.ToLower(method) + strings.NewReplacer("/", "-", "{", "", "}", "").Replace(path),
		Security:    []map[string][]string{{"token": {}}},
		Middlewares: huma.Middlewares{func(ctx huma.Context, next func(huma.Context)) {
			request, response := humachi.Unwrap(ctx)
			host := ctx.Param("host")
			if !strings.Contains(path, "{host}") {
				host = ctx.Query("host")
			}
			if who, err := r.allow(request, open, host); err != nil {
				refuse(response, err)
			} else {
				next(huma.WithValue(ctx, callerKey{}, who))
			}
		}, limitTime},
	}
	if open.anyone {
		op.MaxBodyBytes, op.BodyReadTimeout, op.Security = maxOpenBody, openTimeout, nil
	}
	return route{op, method != http.MethodGet && slices.Equal(open.tokens, admins.tokens)}
}

func limitTime(ctx huma.Context, next func(huma.Context)) {
	_, response := humachi.Unwrap(ctx)
	_ = http.NewResponseController(response).SetWriteDeadline(time.Now().Add(replyTimeout))
	limited, cancel := context.WithTimeout(ctx.Context(), workTimeout)
	defer cancel()
	next(huma.WithContext(ctx, limited))
}

// endless takes the limits of time from a route that streams.
func endless(op route) route {
	op.Middlewares = op.Middlewares[:1]
	return op
}

// large lets a route take a big body. Its receiver checks it, since the
// framework would first build a tree of maps to validate.
func large(op route) route {
	op.MaxBodyBytes, op.SkipValidateBody = maxBulkBody, true
	return op
}

type (
	body[T any] struct{ Body T }
	named       struct {
		Name string `path:"name"`
	}
)

// answer adds a route that replies with a T.
func answer[In, T any](r router, op route, handle func(context.Context, *In) (T, error)) {
	huma.Register(r.api, op.Operation, func(ctx context.Context, in *In) (*body[T], error) {
		var out body[T]
		return &out, perform(ctx, r, op, in, func() (err error) {
			out.Body, err = handle(ctx, in)
			return err
		})
	})
}

// accept adds a route that replies with no body.
func accept[In any](r router, op route, handle func(context.Context, *In) error) {
	huma.Register(r.api, op.Operation, func(ctx context.Context, in *In) (*struct{}, error) {
		return nil, perform(ctx, r, op, in, func() error { return handle(ctx, in) })
	})
}

func perform[In any](ctx context.Context, r router, op route, in *In, work func() error) error {
	if who := callerOf(ctx); op.changes {
		return op.problem(r.audited(ctx, who, detailOf(who, in), work))
	}
	return op.problem(work())
}

func (op route) problem(err error) error {
	if err == nil || errors.Is(err, errGuessing) {
		return err
	}
	kind := fault.KindOf(err)
	if kind == "" && !errors.Is(err, context.Canceled) {
		slog.Error("a request failed", "route", op.OperationID, "error", err)
	}
	return huma.NewError(kind.Status(), err.Error())
}
