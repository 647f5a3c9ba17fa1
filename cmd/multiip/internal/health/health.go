// Package health shows how the running roles are: to `multiip status`, and to Prometheus.
package health

import (
	"context"
	"encoding/json"
	"errors"
	"net"
	"path/filepath"
	"time"

	"github.com/multiip/multiip/internal/pace"
	"github.com/multiip/multiip/internal/rootsock"
)

const timeout = 2 * time.Second

// Role is a running role.
type Role struct {
	Name    string
	Ready   func(context.Context) error
	Figures func() []Figure
}

// Figure is a measurement. One whose name ends in "_total" only rises.
type Figure struct {
	Name, Help string
	// Label, if set, is the kind of thing that it is Of, such as a pool. Only Prometheus gets such figures.
	Label, Of string
	Value     int64
}

// Flag is a figure's value for yes or no.
func Flag(yes bool) int64 {
	if yes {
		return 1
	}
	return 0
}

// Status is how a role is.
type Status struct {
	Role  string `json:"role"`
	Ready bool   `json:"ready"`
	// Problem says why a role is not ready.
	Problem string           `json:"problem,omitempty"`
	Figures map[string]int64 `json:"figures,omitempty"`
}

func (r Role) ready(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	return r.Ready(ctx)
}

func (r Role) status(ctx context.Context) Status {
	status := Status{Role: r.Name, Ready: true, Figures: map[string]int64{}}
	if err := r.ready(ctx); err != nil {
		status.Ready, status.Problem = false, err.Error()
	}
	for _, figure := range r.Figures() {
		if figure.Label == "" {
			status.Figures[figure.Name] = figure.Value
		}
	}
	return status
}

func socket(runDir, role string) string { return filepath.Join(runDir, role+".status") }

// Serve answers [Ask] until ctx ends.
func (r Role) Serve(ctx context.Context, runDir string) error {
	listener, err := rootsock.Listen(socket(runDir, r.Name))
	if err != nil {
		return err
	}
	defer context.AfterFunc(ctx, func() { _ = listener.Close() })()
	for {
		conn, err := listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return nil
		} else if err != nil {
			pace.Sleep(ctx, time.Second)
			continue
		}
		_ = json.NewEncoder(conn).Encode(r.status(ctx)) // it fits in the socket's buffer
		_ = conn.Close()
	}
}

// Ask returns the status of a role on this machine.
func Ask(ctx context.Context, runDir, role string) Status {
	conn, err := rootsock.Dial(ctx, socket(runDir, role), role)
	if err != nil {
		return Status{Role: role, Problem: err.Error()}
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(2 * timeout))
	var status Status
	if err := json.NewDecoder(conn).Decode(&status); err != nil {
		return Status{Role: role, Problem: "the " + role + " does not answer: look at its log"}
	}
	return status
}

// PID returns the process that runs a role on this machine, or 0.
func PID(ctx context.Context, runDir, role string) int {
	conn, err := rootsock.Dial(ctx, socket(runDir, role), role)
	if err != nil {
		return 0
	}
	defer conn.Close()
	peer, err := rootsock.Peer(conn.(*net.UnixConn))
	if err != nil {
		return 0
	}
	return int(peer.Pid)
}
