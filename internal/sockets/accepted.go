package sockets

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"os"
	"slices"
	"strconv"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/multiip/multiip/internal/nft"
	"github.com/multiip/multiip/internal/nlwire"
)

// maxDescriptors bounds what is looked at in one process. A server's child has about ten.
const maxDescriptors = 256

// anyCookie is INET_DIAG_NOCOOKIE.
const anyCookie = math.MaxUint64

// Conn is a TCP connection of this host.
type Conn struct {
	Own    netip.AddrPort `json:"own"`
	Remote netip.AddrPort `json:"remote"`
	// Cookie differs between all sockets of a boot.
	Cookie uint64 `json:"cookie,string"`
}

// Table answers questions about single sockets. It is safe for concurrent use only with a lock.
type Table struct{ conn *netlink.Conn }

// Open returns that of the caller's network namespace.
func Open() (*Table, error) {
	conn, err := netlink.Dial(unix.NETLINK_SOCK_DIAG, nil)
	if err != nil {
		return nil, fmt.Errorf("list sockets: %w", err)
	}
	return &Table{conn}, nil
}

// Close ends its use.
func (t *Table) Close() { _ = t.conn.Close() }

// Has reports whether a socket exists, if only to wait for stray packets. Where it cannot tell, it says yes.
func (t *Table) Has(c Conn) bool {
	family, own, remote := byte(unix.AF_INET6), make([]byte, 16), make([]byte, 16)
	if c.Own.Addr().Is4() {
		family = unix.AF_INET
	}
	copy(own, c.Own.Addr().AsSlice())
	copy(remote, c.Remote.Addr().AsSlice())
	request := slices.Concat(everyState(family, unix.IPPROTO_TCP), []byte(nft.Port(c.Own.Port())+nft.Port(c.Remote.Port())), own, remote, make([]byte, 4))
	request = binary.NativeEndian.AppendUint32(binary.NativeEndian.AppendUint32(request, uint32(c.Cookie)), uint32(c.Cookie>>32))
	err := nlwire.Ask(t.conn, unix.SOCK_DIAG_BY_FAMILY, 0, request, func([]byte) {})
	return !errors.Is(err, unix.ENOENT) && !errors.Is(err, unix.ESTALE)
}

// Accepted returns the connections that a process has from other machines, and that a server of root's accepted.
func (t *Table) Accepted(pid int) (accepted []Conn, _ error) {
	process, err := unix.PidfdOpen(pid, 0)
	if err != nil {
		return nil, fmt.Errorf("open process %d: %w", pid, err)
	}
	defer unix.Close(process)
	dir, err := os.Open("/proc/" + strconv.Itoa(pid) + "/fd")
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	names, _ := dir.Readdirnames(maxDescriptors) // a process that has ended has none
	for _, name := range names {
		theirs, _ := strconv.Atoi(name)
		fd, err := unix.PidfdGetfd(process, theirs, 0)
		if errors.Is(err, unix.EPERM) {
			return nil, fmt.Errorf("look at the sockets of process %d, which takes CAP_SYS_PTRACE: %w", pid, err)
		} else if err != nil {
			continue
		}
		c, is := connectionOf(fd)
		_ = unix.Close(fd)
		// With no remote end, the kernel finds the listener. A client of a directory has none.
		if is && !slices.Contains(accepted, c) && t.Has(c) && t.Has(Conn{Own: c.Own, Cookie: anyCookie}) {
			accepted = append(accepted, c)
		}
	}
	return accepted, nil
}

func connectionOf(fd int) (c Conn, is bool) {
	var stat unix.Stat_t
	if protocol, err := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_PROTOCOL); err != nil || protocol != unix.IPPROTO_TCP || unix.Fstat(fd, &stat) != nil || stat.Uid != 0 {
		return c, false
	}
	c.Own, c.Remote = addrPort(unix.Getsockname(fd)), addrPort(unix.Getpeername(fd))
	c.Cookie, _ = unix.GetsockoptUint64(fd, unix.SOL_SOCKET, unix.SO_COOKIE) // with none, the socket is not found again
	return c, c.Own.IsValid() && c.Remote.IsValid() && !c.Remote.Addr().IsLoopback()
}

func addrPort(name unix.Sockaddr, _ error) netip.AddrPort {
	switch a := name.(type) {
	case *unix.SockaddrInet4:
		return netip.AddrPortFrom(netip.AddrFrom4(a.Addr), uint16(a.Port))
	case *unix.SockaddrInet6:
		return netip.AddrPortFrom(netip.AddrFrom16(a.Addr).Unmap(), uint16(a.Port))
	}
	return netip.AddrPort{}
}

// everyState starts a request.
func everyState(family, protocol byte) []byte {
	return binary.NativeEndian.AppendUint32([]byte{family, protocol, 0, 0}, math.MaxUint32)
}
