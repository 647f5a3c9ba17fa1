package controller

import (
	"net/http"
	"net/url"
	"path"
	"reflect"
	"strings"
	"unicode/utf8"

	"github.com/danielgtaylor/huma/v2"
	"github.com/danielgtaylor/huma/v2/adapters/humachi"
	"github.com/go-chi/chi/v5"

	"github.com/multiip/multiip/api"
	"github.com/multiip/multiip/api/internal/dashboard"
	"github.com/multiip/multiip/billing/money"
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
	config.Transformers = []huma.Transformer{explain}
	mux.Use(secureHeaders, onlyText)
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

// onlyText refuses what PostgreSQL cannot compare, and so would fail on.
func onlyText(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		query, _ := url.QueryUnescape(r.URL.RawQuery) // what does not decode is not read
		if text := r.URL.Path + query; !utf8.ValidString(text) || strings.ContainsRune(text, 0) {
			refuse(w, huma.Error422UnprocessableEntity("the path and the query must be UTF-8, without NUL"))
			return
		}
		next.ServeHTTP(w, r)
	})
}

func secureHeaders(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Cache-Control", "no-store")
		next.ServeHTTP(w, r)
	})
}

// schemaName starts with the type's package, since several have a Flow or a Report.
func schemaName(t reflect.Type, hint string) string {
	for t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	return strings.TrimPrefix(path.Base(t.PkgPath())+"."+huma.DefaultSchemaNamer(t, hint), "..")
}
