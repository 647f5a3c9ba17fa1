package controller

import (
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"net/http"
	"regexp"
	"strconv"

	"github.com/danielgtaylor/huma/v2"

	"github.com/multiip/multiip/internal/fault"
)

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

// plainly has words for people in place of those of Go's parsers.
var plainly = map[*regexp.Regexp]string{
	regexp.MustCompile(`^(invalid value: )?ParseAddr\((".*?")\): .*`): "$2 is not an IP address",
	regexp.MustCompile(`.*ParsePrefix\((".*?")\): .*`):                "$1 is not a prefix such as 10.77.0.0/16",
	regexp.MustCompile(`^invalid date/time .*`):                       "is not a time such as 2026-03-01T14:05:00Z, with %2B for a +",
}

// explain gives a request that fails validation its first cause as the detail.
func explain(_ huma.Context, _ string, reply any) (any, error) {
	if problem, is := reply.(*huma.ErrorModel); is && len(problem.Errors) > 0 {
		cause := problem.Errors[0]
		text := cause.Message
		for pattern, words := range plainly {
			text = pattern.ReplaceAllString(text, words)
		}
		if cause.Location != "body" && cause.Location != "" {
			text = cause.Location + ": " + text
		}
		problem.Detail = text
		for _, each := range problem.Errors {
			each.Value = nil // which may be a whole body, or a secret
		}
	}
	return reply, nil
}
