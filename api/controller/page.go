package controller

import (
	"context"
	"fmt"
	"slices"
	"strconv"

	"github.com/danielgtaylor/huma/v2"
)

// Page is the query of every list. The framework reads only exported fields, also embedded ones.
type Page struct {
	Limit  int `query:"limit" default:"1000" minimum:"1" maximum:"100000"`
	Offset int `query:"offset" minimum:"0" maximum:"1000000"`
}

func (p Page) page() Page { return p }

// needs returns how many of a list's first items fill the page, and show whether there is another.
func (p Page) needs() int { return p.Offset + p.Limit + 1 }

type pageOf[T any] struct {
	Link string `header:"Link" doc:"The next page, if there is one."`
	Body T
}

// cut returns a page's items, and the header that leads to the next.
func cut[T any](ctx context.Context, items []T, p Page) (page []T, link string) {
	end := p.Offset + p.Limit
	if next := *callerOf(ctx).URL; end < len(items) {
		query := next.Query()
		query.Set("offset", strconv.Itoa(end))
		next.RawQuery = query.Encode()
		link = fmt.Sprintf(`<%s>; rel="next"`, next.RequestURI())
	}
	return append([]T{}, items[min(p.Offset, len(items)):min(end, len(items))]...), link
}

// list adds a route that replies with a page. The handler returns the whole list, or as much as the page needs.
func list[In interface{ page() Page }, T any](r router, op route, handle func(context.Context, *In) ([]T, error)) {
	huma.Register(r.api, op.Operation, func(ctx context.Context, in *In) (*pageOf[[]T], error) {
		items, err := handle(ctx, in)
		page, link := cut(ctx, items, (*in).page())
		return &pageOf[[]T]{link, page}, op.problem(err)
	})
}

func newestFirst[T any](items []T, err error) ([]T, error) {
	slices.Reverse(items)
	return items, err
}
