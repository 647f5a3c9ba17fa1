package loginhook

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"time"

	"github.com/multiip/multiip/internal/accounts"
	"github.com/multiip/multiip/internal/label"
	"github.com/multiip/multiip/internal/pace"
	"github.com/multiip/multiip/internal/rootsock"
	"github.com/multiip/multiip/loginhook/internal/procs"
)

const (
	// callerTimeout is how long Open and Close wait, as the PAM module does by default.
	callerTimeout = 5 * time.Second
	// readTimeout is how long the agent waits for a caller to speak or listen.
	readTimeout = 5 * time.Second
)

func (a *Agent) serve(ctx context.Context, listener net.Listener, answer func(context.Context, *net.UnixConn) error) {
	for {
		conn, err := listener.Accept()
		switch {
		case errors.Is(err, net.ErrClosed):
			return
		case err != nil: // out of descriptors, most likely
			slog.Warn("cannot accept a login", "error", err)
			pace.Sleep(ctx, time.Second)
		default:
			a.tasks.Go(func() {
				defer conn.Close()
				if err := answer(ctx, conn.(*net.UnixConn)); err != nil {
					slog.Warn("cannot serve a login", "error", err)
				}
			})
		}
	}
}

func (a *Agent) answer(ctx context.Context, conn *net.UnixConn) error {
	_ = conn.SetReadDeadline(time.Now().Add(readTimeout))
	req, err := readRequest(conn)
	if err != nil {
		return err
	}
	var outcome Outcome
	session, err := sessionOf(conn, req.byParent)
	switch {
	case err != nil:
		outcome.Notice = "no session: " + err.Error()
	case req.closing:
		a.close(req.user.UID, session)
	default:
		// The answer must get there while the caller still waits.
		ctx, cancel := context.WithTimeout(ctx, min(a.cfg.Timeout, req.timeout*9/10))
		defer cancel()
		outcome = a.open(ctx, req.user, session)
	}
	_ = conn.SetWriteDeadline(time.Now().Add(readTimeout))
	_, _ = io.WriteString(conn, outcome.encode()) // a caller that has given up has its session all the same
	return err
}

// sessionOf returns the process that a session belongs to, by the kernel's word.
func sessionOf(conn *net.UnixConn, byParent bool) (procs.ID, error) {
	peer, err := rootsock.Peer(conn)
	if err != nil {
		return procs.ID{}, err
	}
	id, parent, err := procs.Identify(int(peer.Pid))
	if err == nil && byParent {
		id, _, err = procs.Identify(parent)
	}
	return id, err
}

// Open does what the PAM module does at login, through the agent at socket. The
// session belongs to the parent of the calling process.
func Open(ctx context.Context, socket, user string) (Outcome, error) {
	return call(ctx, socket, user, false)
}

// Close ends a session that [Open] began.
func Close(ctx context.Context, socket, user string) error {
	_, err := call(ctx, socket, user, true)
	return err
}

func call(ctx context.Context, socket, name string, closing bool) (Outcome, error) {
	if err := label.CheckUser(name); err != nil {
		return Outcome{}, err
	}
	ctx, cancel := context.WithTimeout(ctx, callerTimeout)
	defer cancel()
	user, err := accounts.ByName(ctx, name)
	if err != nil {
		return Outcome{}, err
	}
	conn, err := rootsock.Dial(ctx, socket, "agent")
	if err != nil {
		return Outcome{}, err
	}
	defer conn.Close()
	deadline, _ := ctx.Deadline()
	_ = conn.SetDeadline(deadline)
	var outcome Outcome
	if _, err = io.WriteString(conn, request{closing, user, time.Until(deadline), true}.String()); err == nil {
		outcome, err = readOutcome(conn)
	}
	if err != nil {
		return outcome, fmt.Errorf("the agent at %s does not answer: look at its log: %w", socket, err)
	}
	return outcome, nil
}
