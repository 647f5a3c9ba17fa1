package nft

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/google/nftables"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

const (
	// A transaction is one write to the socket, so the buffers must hold the largest.
	socketBuffer = 64 << 20
	// The elements of one message share a 16-bit length, which the library lets overflow.
	elementsPerMessage = 256
	timeout            = 30 * time.Second
)

// Conn works on one table. It is not safe for concurrent use.
type Conn struct {
	table *nftables.Table

	// Both are nil after an error, since replies may be left unread.
	lib  *nftables.Conn
	sock *netlink.Conn

	// verified is the ruleset's generation when the table was last known to be
	// right, or 0.
	verified uint32
}

// Open returns a connection to the table of that name, which need not exist.
func Open(name string) *Conn {
	return &Conn{table: &nftables.Table{Name: name, Family: nftables.TableFamilyINet}}
}

// Close leaves the table as it is.
func (c *Conn) Close() {
	if c.lib != nil {
		_ = c.lib.CloseLasting()
		c.lib, c.sock = nil, nil
	}
}

// use runs f with the socket open. It stays open because closing one waits for
// the kernel to finish every earlier transaction.
func (c *Conn) use(f func() error) error {
	var err error
	if c.lib == nil {
		c.lib, err = nftables.New(nftables.AsLasting(), nftables.WithSockOptions(c.adopt))
	}
	if err == nil {
		err = c.sock.SetDeadline(time.Now().Add(timeout))
	}
	if err == nil {
		err = f()
	}
	if err == nil {
		return nil
	}
	c.Close()
	c.verified = 0
	if errors.Is(err, os.ErrPermission) {
		return fmt.Errorf("no permission to use nftables: run as root, with CAP_NET_ADMIN: %w", unix.EPERM)
	}
	return fmt.Errorf("nftables table %s: %w", c.table.Name, err)
}

func (c *Conn) adopt(sock *netlink.Conn) error {
	c.sock = sock
	return errors.Join(sock.SetReadBuffer(socketBuffer), sock.SetWriteBuffer(socketBuffer), sock.SetOption(netlink.CapAcknowledge, true))
}

// Stale reports whether another process may have changed the table since
// the last [Conn.Converge]. It costs one system call, whatever the table's size.
func (c *Conn) Stale() bool {
	var now uint32
	err := c.use(func() (err error) {
		now, err = c.generation()
		return err
	})
	return err != nil || !undisturbed(c.verified, now)
}

// Edit is a change to the elements of a set.
type Edit struct {
	Set         Set
	Remove, Add []Element
}

// Apply makes the edits in one transaction. Removing an element that is not there is an error.
func (c *Conn) Apply(edits ...Edit) error {
	return c.use(func() error {
		for _, edit := range edits {
			set := edit.Set.describe(c.table)
			if err := errors.Join(
				queue(c.lib.SetDeleteElements, set, edit.Set.encode(edit.Remove)),
				queue(c.lib.SetAddElements, set, edit.Set.encode(edit.Add)),
			); err != nil {
				return err
			}
		}
		return c.commit()
	})
}

func queue(op func(*nftables.Set, []nftables.SetElement) error, set *nftables.Set, elements []nftables.SetElement) error {
	for chunk := range slices.Chunk(elements, elementsPerMessage) {
		if err := op(set, chunk); err != nil {
			return err
		}
	}
	return nil
}

// Exists reports whether the kernel has the table.
func (c *Conn) Exists() (exists bool, err error) {
	err = c.use(func() error {
		table, err := c.find()
		exists = table != nil
		return err
	})
	return exists, err
}

func (c *Conn) find() (*nftables.Table, error) {
	tables, err := c.lib.ListTablesOfFamily(c.table.Family)
	if i := slices.IndexFunc(tables, func(t *nftables.Table) bool { return t.Name == c.table.Name }); i >= 0 {
		return tables[i], err
	}
	return nil, err
}

// Remove deletes the table of that name, if there is one.
func Remove(name string) error {
	c := Open(name)
	defer c.Close()
	return c.Remove()
}

// Remove deletes the table if there is one. Like [Conn.Converge], it makes [Conn.Stale] false.
func (c *Conn) Remove() error {
	return c.use(func() (err error) {
		if c.verified, err = c.generation(); err != nil {
			return err
		}
		if table, err := c.find(); table == nil {
			return err
		}
		c.lib.DelTable(c.table)
		return c.commit()
	})
}
