// Package sockets finds the connections that a process has accepted, and closes those that are left on an address.
package sockets

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/multiip/multiip/internal/nlwire"
)

// The layout of struct inet_diag_msg and its inet_diag_sockid, from linux/inet_diag.h.
const (
	idOffset     = 4
	idLen        = 48
	sourceOffset = 4
)

// Destroy aborts the TCP and UDP sockets whose own address is doomed. A kernel
// built without the means is no error: the guard silences those sockets anyway.
func Destroy(doomed func(netip.Addr) bool) error {
	t, err := Open()
	if err != nil {
		return err
	}
	defer t.Close()
	for _, family := range []byte{unix.AF_INET, unix.AF_INET6} {
		for _, protocol := range []byte{unix.IPPROTO_TCP, unix.IPPROTO_UDP} {
			if err := destroy(t.conn, family, protocol, doomed); err != nil {
				return fmt.Errorf("close sockets: %w", err)
			}
		}
	}
	return nil
}

func destroy(conn *netlink.Conn, family, protocol byte, doomed func(netip.Addr) bool) error {
	var ids [][]byte
	err := nlwire.Ask(conn, unix.SOCK_DIAG_BY_FAMILY, unix.NLM_F_DUMP, slices.Concat(everyState(family, protocol), make([]byte, idLen)), func(reply []byte) {
		id := reply[idOffset : idOffset+idLen]
		source := netip.AddrFrom16([16]byte(id[sourceOffset:])).Unmap()
		if family == unix.AF_INET {
			source = netip.AddrFrom4([4]byte(id[sourceOffset:]))
		}
		if doomed(source) {
			ids = append(ids, slices.Clone(id))
		}
	})
	for _, id := range ids {
		if failed := nlwire.Ask(conn, unix.SOCK_DESTROY, 0, slices.Concat(everyState(family, protocol), id), func([]byte) {}); !harmless(failed) {
			return failed
		}
	}
	if harmless(err) {
		return nil
	}
	return err
}

func harmless(err error) bool {
	return err == nil || errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ESTALE) || errors.Is(err, unix.EOPNOTSUPP)
}
