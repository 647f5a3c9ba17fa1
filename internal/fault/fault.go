// Package fault sorts errors into the few kinds that a caller treats
// differently. The kind survives the trip through the API.
package fault

import (
	"errors"
	"fmt"
	"net/http"
)

// Kind is a class of error, for use with [errors.Is].
type Kind string

// The kinds.
const (
	Invalid     Kind = "invalid"
	NotFound    Kind = "not-found"
	Conflict    Kind = "conflict"
	Denied      Kind = "denied"
	Unavailable Kind = "unavailable"
)

func (k Kind) Error() string { return string(k) }

// Errorf is [fmt.Errorf] for an error of this kind. The kind is not part of the message.
func (k Kind) Errorf(format string, args ...any) error {
	return &kinded{kind: k, err: fmt.Errorf(format, args...)}
}

// KindOf returns the outermost kind in err's chain, or "".
func KindOf(err error) Kind {
	kind, _ := errors.AsType[Kind](err)
	return kind
}

// Status returns the HTTP status that stands for the kind.
func (k Kind) Status() int {
	switch k {
	case Invalid:
		return http.StatusUnprocessableEntity
	case NotFound:
		return http.StatusNotFound
	case Conflict:
		return http.StatusConflict
	case Denied:
		return http.StatusForbidden
	case Unavailable:
		return http.StatusServiceUnavailable
	}
	return http.StatusInternalServerError
}

// OfStatus returns the kind that the HTTP status of a failure stands for.
func OfStatus(status int) Kind {
	switch status {
	case http.StatusUnprocessableEntity, http.StatusBadRequest, http.StatusRequestEntityTooLarge:
		return Invalid
	case http.StatusNotFound:
		return NotFound
	case http.StatusConflict:
		return Conflict
	case http.StatusForbidden, http.StatusUnauthorized, http.StatusTooManyRequests:
		return Denied
	}
	return Unavailable
}

type kinded struct {
	kind Kind
	err  error
}

func (e *kinded) Error() string   { return e.err.Error() }
func (e *kinded) Unwrap() []error { return []error{e.kind, e.err} }
