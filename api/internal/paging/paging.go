// Package paging cuts the API's lists into pages.
package paging

import (
	"fmt"
	"net/url"
	"strconv"
)

// Page is the query of every list.
type Page struct {
	Limit  int `query:"limit" default:"1000" minimum:"1" maximum:"100000"`
	Offset int `query:"offset" minimum:"0" maximum:"1000000"`
}

// Paged is a query that embeds a [Page].
type Paged interface{ page() Page }

func (p Page) page() Page { return p }

// Needs returns how many of a list's first items fill the page, and show whether there is another.
func (p Page) Needs() int { return p.Offset + p.Limit + 1 }

// Cut returns the items that a request has asked for, and the Link header that leads to the next page.
func Cut[T any](items []T, asked Paged, request url.URL) (page []T, link string) {
	p := asked.page()
	end := p.Offset + p.Limit
	if end < len(items) {
		query := request.Query()
		query.Set("offset", strconv.Itoa(end))
		request.RawQuery = query.Encode()
		link = fmt.Sprintf(`<%s>; rel="next"`, request.RequestURI())
	}
	return append([]T{}, items[min(p.Offset, len(items)):min(end, len(items))]...), link
}
