package controller

import (
	"context"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/danielgtaylor/huma/v2"
	"github.com/danielgtaylor/huma/v2/adapters/humachi"

	"github.com/multiip/multiip/api"
	"github.com/multiip/multiip/api/internal/paging"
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
	limited, cancel := context.WithTimeout(ctx.Context(), workTimeout)
	defer cancel()
	next(huma.WithContext(ctx, limited))
}

// endless takes the limits of time from a route that streams.
func endless(op route) route {
	op.Middlewares[1] = func(ctx huma.Context, next func(huma.Context)) {
		_, response := humachi.Unwrap(ctx)
		_ = http.NewResponseController(response).SetWriteDeadline(time.Time{})
		next(ctx)
	}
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
	ofHost struct {
		Host string `path:"host"`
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

type pageOf[T any] struct {
	Link string `header:"Link" doc:"The next page, if there is one."`
	Body T
}

// list adds a route that replies with a page. The handler returns the whole list, or as much as the page needs.
func list[In paging.Paged, T any](r router, op route, handle func(context.Context, *In) ([]T, error)) {
	huma.Register(r.api, op.Operation, func(ctx context.Context, in *In) (*pageOf[[]T], error) {
		items, err := handle(ctx, in)
		page, link := paging.Cut(items, *in, *callerOf(ctx).URL)
		return &pageOf[[]T]{link, page}, op.problem(err)
	})
}

func newestFirst[T any](items []T, err error) ([]T, error) {
	slices.Reverse(items)
	return items, err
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
