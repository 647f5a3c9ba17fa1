package controller

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/multiip/multiip/api/internal/trust"
	"github.com/multiip/multiip/internal/fault"
	"github.com/multiip/multiip/internal/hostnet"
	"github.com/multiip/multiip/internal/pace"
	"github.com/multiip/multiip/internal/rootsock"
)

func (c *Controller) serve(ctx context.Context) error {
	handler := c.routes()
	local, err := rootsock.Listen(c.cfg.Socket)
	if err != nil {
		return err
	}
	tasks, ctx := errgroup.WithContext(ctx)
	tasks.Go(func() error { return serveHTTP(ctx, local, handler, nil) })
	tasks.Go(func() error {
		if c.cfg.Listen == "" {
			c.serving.Store(true)
			return nil
		}
		return c.serveTLS(ctx, handler)
	})
	return tasks.Wait()
}

func (c *Controller) serveTLS(ctx context.Context, handler http.Handler) error {
	authority, err := c.trust.Authority(ctx)
	for errors.Is(err, fault.Unavailable) {
		if !pace.Sleep(ctx, time.Second) {
			return nil
		}
		authority, err = c.trust.Authority(ctx)
	}
	if err != nil {
		return err
	}
	names := []string{c.cfg.Host}
	urls, _ := c.urls() // hosts need no name but the one that every certificate has
	for _, text := range urls {
		if u, err := url.Parse(text); err == nil {
			names = append(names, u.Hostname())
		}
	}
	certificate, err := authority.Issue(names)
	if err != nil {
		return err
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", c.cfg.Listen)
	if err != nil {
		return fmt.Errorf("%w: choose another listen in [controller]", err)
	}
	c.serving.Store(true)
	return serveHTTP(ctx, listener, handler, &tls.Config{MinVersion: tls.VersionTLS13, GetCertificate: func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
		if c.cfg.CertFile == "" || hello.ServerName == trust.ServerName {
			return &certificate, nil
		}
		return c.cfg.Certificate() // read each time, so that a renewed one needs no reload
	}})
}

// Certificate reads the site's own, or returns nil if there is none.
func (cfg Config) Certificate() (*tls.Certificate, error) {
	if cfg.CertFile == "" {
		return nil, nil
	}
	certificate, err := tls.LoadX509KeyPair(cfg.CertFile, cfg.KeyFile)
	if err != nil {
		return nil, fmt.Errorf("tls_cert and tls_key in [controller] must name a certificate and its key, in PEM: %w", err)
	}
	return &certificate, nil
}

// markRoot is for connections by the socket, which lets no one else in.
func markRoot(ctx context.Context, conn net.Conn) context.Context {
	if local, is := conn.(*net.UnixConn); is {
		if peer, err := rootsock.Peer(local); err == nil {
			return context.WithValue(ctx, localRoot{}, int(peer.Pid))
		}
	}
	return ctx
}

// serveHTTP serves until ctx ends, which also ends the requests under way.
func serveHTTP(ctx context.Context, listener net.Listener, handler http.Handler, secure *tls.Config) (err error) {
	server := &http.Server{
		Handler: handler, TLSConfig: secure,
		ConnContext: markRoot,
		BaseContext: func(net.Listener) context.Context { return ctx },
		// These hold also where no route takes over: the server reads even a body that is refused.
		ReadTimeout: openTimeout, WriteTimeout: replyTimeout, IdleTimeout: 2 * time.Minute, MaxHeaderBytes: 16 << 10,
		HTTP2:    &http.HTTP2Config{SendPingTimeout: time.Minute},
		ErrorLog: slog.NewLogLogger(slog.Default().Handler(), slog.LevelDebug),
	}
	defer context.AfterFunc(ctx, func() { _ = server.Close() })()
	if secure != nil {
		err = server.ServeTLS(listener, "", "")
	} else {
		err = server.Serve(listener)
	}
	if ctx.Err() != nil {
		return nil
	}
	return err
}

// urls returns where other machines reach the controllers.
func (c *Controller) urls() ([]string, error) {
	if len(c.cfg.Advertise) > 0 {
		return c.cfg.Advertise, nil
	}
	host, port, err := net.SplitHostPort(c.cfg.Listen)
	if err != nil {
		return nil, fault.Conflict.Errorf(`the controller serves only its own machine: set listen = ":7443" in [controller] and reload it`)
	}
	if addr, _ := netip.ParseAddr(host); host != "" && !addr.IsUnspecified() {
		return []string{"https://" + c.cfg.Listen}, nil
	}
	view, err := hostnet.Current()
	var urls []string
	for _, addr := range view.Addrs {
		if ip := hostnet.Addr(addr.IP); ip.IsGlobalUnicast() {
			urls = append(urls, "https://"+net.JoinHostPort(ip.String(), port))
		}
	}
	return urls, err
}
