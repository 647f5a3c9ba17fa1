// Package rootsock makes unix sockets that know their peers. As a rule only the
// daemon's own user, root in production, can use them.
package rootsock

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"

	"golang.org/x/sys/unix"

	"github.com/multiip/multiip/internal/fault"
)

// maxPath is the size of sun_path, less its terminator.
const maxPath = 107

// Listener accepts connections from root and from the user it runs as.
type Listener struct{ *net.UnixListener }

// Listen replaces any socket at path. The caller holds the lock that makes the path its own.
func Listen(path string) (*Listener, error) {
	l, err := listen(path, 0o600)
	return &Listener{l}, err
}

// ListenToAll is [Listen] for a socket that any user may reach. Its owner must go by [Peer].
func ListenToAll(path string) (*net.UnixListener, error) { return listen(path, 0o666) }

func listen(path string, mode fs.FileMode) (*net.UnixListener, error) {
	if len(path) > maxPath {
		return nil, fmt.Errorf("socket path %s is longer than %d bytes: choose a shorter run_dir", path, maxPath)
	}
	if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	l, err := net.ListenUnix("unix", &net.UnixAddr{Name: path, Net: "unix"})
	if err != nil {
		return nil, err
	}
	if err := os.Chmod(path, mode); err != nil {
		return nil, errors.Join(err, l.Close())
	}
	return l, nil
}

// Accept asks the kernel who each peer is, since the file's mode is set only
// after the socket exists and an admin may loosen it.
func (l *Listener) Accept() (net.Conn, error) {
	for {
		conn, err := l.AcceptUnix()
		if err != nil {
			return nil, err
		}
		if peer, err := Peer(conn); err == nil && (peer.Uid == 0 || int(peer.Uid) == os.Geteuid()) {
			return conn, nil
		}
		_ = conn.Close()
	}
}

// Peer returns the process at the other end, as it was when it connected.
func Peer(conn *net.UnixConn) (*unix.Ucred, error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return nil, err
	}
	var cred *unix.Ucred
	failed := raw.Control(func(fd uintptr) {
		cred, err = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED)
	})
	return cred, errors.Join(failed, err)
}

// Dial connects to a role's socket, and explains the usual failures.
func Dial(ctx context.Context, path, role string) (net.Conn, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "unix", path)
	switch {
	case errors.Is(err, fs.ErrPermission):
		return nil, fault.Denied.Errorf("no permission to use %s: run this as root", path)
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, unix.ECONNREFUSED):
		return nil, fault.Unavailable.Errorf("the %s is not running (nothing listens on %s): start it with `multiip run`", role, path)
	}
	return conn, err
}
