package api

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"io"
	"maps"
	"math"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/multiip/multiip/api/internal/trust"
	"github.com/multiip/multiip/internal/fault"
	"github.com/multiip/multiip/internal/rootsock"
)

const (
	dialTimeout = time.Second
	// A call moves on to another controller after connectPatience. The handshake goes on,
	// so that a controller which is only busy has a connection ready for the next.
	connectPatience, handshakeTimeout = 2 * time.Second, 20 * time.Second
	// A connection that has been quiet is pinged, so that a dead controller is left within seconds.
	pingAfter, pingTimeout = 2 * time.Second, 2 * time.Second
	maxPage                = 100_000
	// callTimeout ends a call whose caller set no deadline.
	callTimeout = 3 * time.Minute
)

// Client calls a controller, and moves on to the next when one fails. It is safe for concurrent use.
type Client struct {
	http    *http.Client
	urls    []string
	secret  string
	current atomic.Int64
}

// Local returns a client of the controller on this machine. Only root can use it.
func Local(socket string) *Client {
	return &Client{urls: []string{"http://controller"}, http: &http.Client{Transport: &http.Transport{
		MaxIdleConnsPerHost: 64,
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			return rootsock.Dial(ctx, socket, "controller")
		},
	}}}
}

// Remote returns a client that uses a host's credential over TLS.
func Remote(credential Credential) *Client {
	return overTLS(credential.Controllers, credential.Secret, trust.Pinned(credential.Authority))
}

// WithToken returns a client of the controller at an https URL. With no roots, it trusts the system's.
func WithToken(controller, secret string, roots *x509.CertPool) *Client {
	return overTLS([]string{strings.TrimSuffix(controller, "/")}, secret, &tls.Config{RootCAs: roots, MinVersion: tls.VersionTLS13})
}

func overTLS(urls []string, secret string, secure *tls.Config) *Client {
	return &Client{urls: urls, secret: secret, http: &http.Client{Transport: &http.Transport{
		DialContext:         (&net.Dialer{Timeout: dialTimeout}).DialContext,
		TLSClientConfig:     secure,
		TLSHandshakeTimeout: handshakeTimeout,
		MaxConnsPerHost:     2,
		ForceAttemptHTTP2:   true,
		HTTP2:               &http.HTTP2Config{SendPingTimeout: pingAfter, PingTimeout: pingTimeout},
	}}}
}

// none is the body of a request or a reply that has none.
type none struct{}

// call sends in and returns the reply, both as JSON.
func call[Out, In any](ctx context.Context, c *Client, method, path string, in In) (out Out, err error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	var body []byte
	if method != http.MethodGet && method != http.MethodDelete {
		if body, err = json.Marshal(in); err != nil {
			return out, err
		}
	}
	reply, err := c.open(ctx, method, path, body)
	if err != nil {
		return out, err
	}
	defer reply.Close()
	raw, err := io.ReadAll(reply)
	if err == nil && len(raw) > 0 {
		err = json.Unmarshal(raw, &out)
	}
	if err != nil {
		return out, fault.Unavailable.Errorf("the controller's answer is cut short: %w", err)
	}
	return out, nil
}

func get[Out any](ctx context.Context, c *Client, path string, query params) (Out, error) {
	return call[Out](ctx, c, http.MethodGet, path+query.encode(), none{})
}

// first returns up to limit items of a list, from as many pages as it takes.
func first[T any](ctx context.Context, c *Client, path string, query params, limit int) ([]T, error) {
	items, paged := []T{}, params{}
	maps.Copy(paged, query)
	for {
		size := min(limit-len(items), maxPage)
		paged["offset"], paged["limit"] = strconv.Itoa(len(items)), strconv.Itoa(size)
		page, err := get[[]T](ctx, c, path, paged)
		if items = append(items, page...); err != nil || len(page) < size || len(items) >= limit {
			return items, err
		}
	}
}

func all[T any](ctx context.Context, c *Client, path string, query params) ([]T, error) {
	return first[T](ctx, c, path, query, math.MaxInt)
}

// latest is [first] for a list that starts with the newest, and returns them oldest first.
func latest[T any](ctx context.Context, c *Client, path string, query params, limit int) ([]T, error) {
	items, err := first[T](ctx, c, path, query, limit)
	slices.Reverse(items)
	return items, err
}

func post[In any](ctx context.Context, c *Client, path string, in In) error {
	_, err := call[none](ctx, c, http.MethodPost, path, in)
	return err
}

// open tries each controller once, starting with the last that worked.
func (c *Client) open(ctx context.Context, method, path string, body []byte) (reply io.ReadCloser, err error) {
	start, key := c.current.Load(), rand.Text()
	err = fault.Invalid.Errorf("no controller is known: run `multiip join`")
	for i := range int64(len(c.urls)) {
		n := (start + i) % int64(len(c.urls))
		reply, err = c.try(ctx, method, c.urls[n], path, key, body)
		if !errors.Is(err, fault.Unavailable) {
			c.current.Store(n)
			break
		}
		if errors.Is(ctx.Err(), context.Canceled) {
			break
		}
		if c.current.CompareAndSwap(n, (n+1)%int64(len(c.urls))); ctx.Err() != nil {
			break
		}
	}
	return reply, err
}

func (c *Client) try(ctx context.Context, method, controller, path, key string, body []byte) (_ io.ReadCloser, err error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer func() {
		if err != nil {
			cancel(nil)
		}
	}()
	if len(c.urls) > 1 {
		waiting := time.AfterFunc(connectPatience, func() { cancel(errors.New("it does not answer")) })
		defer waiting.Stop()
		ctx = httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{GotConn: func(httptrace.GotConnInfo) { waiting.Stop() }})
	}
	request, err := http.NewRequestWithContext(ctx, method, controller+Base+path, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	request.Header.Set("Content-Type", "application/json")
	request.Header.Set("Idempotency-Key", key) // which also lets net/http try again on a connection that has gone stale
	if c.secret != "" {
		request.Header.Set("Authorization", "Bearer "+c.secret)
	}
	response, err := c.http.Do(request)
	if failure, is := errors.AsType[*url.Error](err); is {
		if fault.KindOf(err) != "" {
			return nil, failure.Err
		}
		if _, untrusted := errors.AsType[x509.UnknownAuthorityError](err); untrusted {
			return nil, fault.Denied.Errorf("the certificate of %s is from an unknown authority: trust what `multiip authority` prints on it", controller)
		}
		return nil, fault.Unavailable.Errorf("cannot reach the controller at %s: %w", controller, failure.Err)
	}
	if response.StatusCode < http.StatusMultipleChoices {
		return replyBody{response.Body, cancel}, nil
	}
	defer response.Body.Close()
	return nil, problemOf(response)
}

// replyBody ends its request's context when it is closed.
type replyBody struct {
	io.ReadCloser
	cancel context.CancelCauseFunc
}

func (b replyBody) Close() error {
	defer b.cancel(nil)
	return b.ReadCloser.Close()
}

// problemOf reads an RFC 9457 problem document.
func problemOf(response *http.Response) error {
	var problem struct{ Detail string }
	_ = json.NewDecoder(io.LimitReader(response.Body, 1<<16)).Decode(&problem)
	return fault.OfStatus(response.StatusCode).Errorf("%s", cmp.Or(problem.Detail, "the controller answered "+response.Status))
}

// params is a query string. Empty values are left out.
type params map[string]string

func (p params) encode() string {
	values := url.Values{}
	for key, value := range p {
		if value != "" {
			values.Set(key, value)
		}
	}
	return strings.TrimSuffix("?"+values.Encode(), "?")
}

func stamp(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	return t.Format(time.RFC3339Nano)
}
