// Package nlwire reads netlink replies as they arrive, without allocating. It
// serves the dumps that are too large or too frequent for the libraries, which
// collect every message before decoding any.
package nlwire

import (
	"encoding/binary"
	"errors"
	"iter"
	"sync"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// ErrInterrupted means that a change came between the parts of a dump.
var ErrInterrupted = errors.New("the dump was interrupted by a change")

// The kernel sizes each part of a dump by the largest buffer it has been given,
// up to 32 KiB, and walks from the start again for each part.
var buffers = sync.Pool{New: func() any { return new([32 << 10]byte) }}

// Message is one netlink message. Body is valid until the next read.
type Message struct {
	Kind, Flags uint16
	// Sender is the port whose request caused the message.
	Sender uint32
	Body   []byte
}

// Ask sends a request, and calls each with the body of every reply.
func Ask(conn *netlink.Conn, kind, flags uint16, body []byte, each func(reply []byte)) error {
	header := netlink.Header{Type: netlink.HeaderType(kind), Flags: netlink.HeaderFlags(flags) | netlink.Request | netlink.Acknowledge}
	if _, err := conn.Send(netlink.Message{Header: header, Data: body}); err != nil {
		return err
	}
	var verdict error
	for done := false; !done; {
		err := Receive(conn, true, func(m Message) {
			if m.Flags&unix.NLM_F_DUMP_INTR != 0 {
				verdict = ErrInterrupted
			}
			if done = m.Kind == unix.NLMSG_DONE || m.Kind == unix.NLMSG_ERROR; !done {
				each(m.Body)
			} else if len(m.Body) >= 4 && binary.NativeEndian.Uint32(m.Body) != 0 {
				verdict = unix.Errno(-int32(binary.NativeEndian.Uint32(m.Body)))
			}
		})
		if err != nil {
			return err
		}
	}
	return verdict
}

// Receive reads one datagram, and calls each with its messages. Unless it may
// wait, it fails with EAGAIN when there is none.
func Receive(conn *netlink.Conn, wait bool, each func(Message)) error {
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	buffer := buffers.Get().(*[32 << 10]byte)
	defer buffers.Put(buffer)
	var n int
	failed := raw.Read(func(fd uintptr) bool {
		n, err = unix.Read(int(fd), buffer[:])
		return !wait || !errors.Is(err, unix.EAGAIN)
	})
	if err = errors.Join(failed, err); err != nil {
		return err
	}
	for m := range Messages(buffer[:n]) {
		each(m)
	}
	return nil
}

// Messages splits a datagram. It stops at anything malformed.
func Messages(data []byte) iter.Seq[Message] {
	return func(yield func(Message) bool) {
		order := binary.NativeEndian
		for len(data) >= unix.NLMSG_HDRLEN {
			n := int(order.Uint32(data))
			if n < unix.NLMSG_HDRLEN || n > len(data) ||
				!yield(Message{order.Uint16(data[4:]), order.Uint16(data[6:]), order.Uint32(data[12:]), data[unix.NLMSG_HDRLEN:n]}) {
				return
			}
			data = data[min(align(n), len(data)):]
		}
	}
}

// Attributes yields the kind and data of each attribute. It stops at anything malformed.
func Attributes(data []byte) iter.Seq2[uint16, []byte] {
	const flags = unix.NLA_F_NESTED | unix.NLA_F_NET_BYTEORDER
	return func(yield func(uint16, []byte) bool) {
		for len(data) >= unix.NLA_HDRLEN {
			n := int(binary.NativeEndian.Uint16(data))
			if n < unix.NLA_HDRLEN || n > len(data) || !yield(binary.NativeEndian.Uint16(data[2:])&^flags, data[unix.NLA_HDRLEN:n]) {
				return
			}
			data = data[min(align(n), len(data)):]
		}
	}
}

// Find returns the data of the first attribute of a kind, or nil.
func Find(attrs []byte, kind uint16) []byte {
	for k, data := range Attributes(attrs) {
		if k == kind {
			return data
		}
	}
	return nil
}

// Big decodes a big-endian number of any width.
func Big(data []byte) (n uint64) {
	for _, b := range data {
		n = n<<8 | uint64(b)
	}
	return n
}

// Append adds an attribute to a request.
func Append(body []byte, kind uint16, data []byte) []byte {
	body = binary.NativeEndian.AppendUint16(body, uint16(unix.NLA_HDRLEN+len(data)))
	body = binary.NativeEndian.AppendUint16(body, kind)
	return append(append(body, data...), make([]byte, align(len(data))-len(data))...)
}

// AppendString adds a string attribute to a request.
func AppendString(body []byte, kind uint16, text string) []byte {
	return Append(body, kind, []byte(text+"\x00"))
}

// NetfilterLen is the size of the header that starts each netfilter message.
const NetfilterLen = 4

// Netfilter starts a netfilter request.
func Netfilter(family byte) []byte { return []byte{family, unix.NFNETLINK_V0, 0, 0} }

func align(n int) int { return (n + 3) &^ 3 }

// ErrLost means that the kernel had messages for which there was no room.
var ErrLost = errors.New("events were lost")

// Poll calls each with the messages of up to limit waiting datagrams, and reports whether more may be waiting.
func Poll(conn *netlink.Conn, limit int, each func(Message)) (more bool, err error) {
	for range limit {
		switch err := Receive(conn, false, each); {
		case errors.Is(err, unix.EAGAIN):
			return false, nil
		case errors.Is(err, unix.ENOBUFS):
			return true, ErrLost
		case err != nil:
			return false, err
		}
	}
	return true, nil
}
