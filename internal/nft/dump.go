package nft

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/google/nftables"
	"github.com/google/nftables/userdata"
	"golang.org/x/sys/unix"

	"github.com/multiip/multiip/internal/nlwire"
)

// The library cannot ask for the generation, fails on rules that it can build
// but not decode, and holds a whole dump in memory. So these three reads are our own.

// Count is what an element's counter has seen.
type Count struct{ Packets, Bytes uint64 }

// Counters calls each with every element of a set. While the kernel resizes the
// set, an element may be left out or come twice. The key is valid only during the call.
// A set that does not exist is an error that matches [os.ErrNotExist].
func (c *Conn) Counters(set string, each func(key []byte, count Count)) error {
	return c.use(func() error {
		return c.elements(set, func(e entry) { each(e.key, e.count) })
	})
}

type entry struct {
	key, last, value []byte
	end              bool
	count            Count
}

func (c *Conn) elements(set string, each func(entry)) error {
	query := nlwire.AppendString(c.about(), unix.NFTA_SET_ELEM_LIST_SET, set)
	err := c.ask(unix.NFT_MSG_GETSETELEM, unix.NLM_F_DUMP, query, func(attrs []byte) {
		for _, element := range nlwire.Attributes(nlwire.Find(attrs, unix.NFTA_SET_ELEM_LIST_ELEMENTS)) {
			each(decodeEntry(element))
		}
	})
	if errors.Is(err, nlwire.ErrInterrupted) { // by a commit, which moves no element of a dynamic set
		return nil
	}
	return err
}

func decodeEntry(attrs []byte) (e entry) {
	for kind, data := range nlwire.Attributes(attrs) {
		switch kind {
		case unix.NFTA_SET_ELEM_KEY:
			e.key = nlwire.Find(data, unix.NFTA_DATA_VALUE)
		case nftables.NFTA_SET_ELEM_KEY_END:
			e.last = nlwire.Find(data, unix.NFTA_DATA_VALUE)
		case unix.NFTA_SET_ELEM_DATA:
			e.value = nlwire.Find(data, unix.NFTA_DATA_VALUE)
		case unix.NFTA_SET_ELEM_FLAGS:
			e.end = nlwire.Big(data)&unix.NFT_SET_ELEM_INTERVAL_END != 0
		case unix.NFTA_SET_ELEM_EXPR:
			if string(nlwire.Find(data, unix.NFTA_EXPR_NAME)) == "counter\x00" {
				counter := nlwire.Find(data, unix.NFTA_EXPR_DATA)
				e.count.Packets = nlwire.Big(nlwire.Find(counter, unix.NFTA_COUNTER_PACKETS))
				e.count.Bytes = nlwire.Big(nlwire.Find(counter, unix.NFTA_COUNTER_BYTES))
			}
		}
	}
	return e
}

// comments returns the comment of every rule in the table.
func (c *Conn) comments() (comments []string, err error) {
	for err = nlwire.ErrInterrupted; errors.Is(err, nlwire.ErrInterrupted); { // until the socket's deadline
		comments = nil
		err = c.ask(unix.NFT_MSG_GETRULE, unix.NLM_F_DUMP, c.about(), func(attrs []byte) {
			comment, _ := userdata.GetString(nlwire.Find(attrs, unix.NFTA_RULE_USERDATA), userdata.TypeComment)
			comments = append(comments, comment)
		})
	}
	return comments, err
}

// generation returns a number that every commit to any table raises by one.
func (c *Conn) generation() (generation uint32, err error) {
	err = c.ask(unix.NFT_MSG_GETGEN, 0, nlwire.Netfilter(unix.AF_UNSPEC), func(attrs []byte) {
		if id := nlwire.Find(attrs, unix.NFTA_GEN_ID); len(id) == 4 {
			generation = binary.BigEndian.Uint32(id)
		}
	})
	if err != nil {
		return 0, fmt.Errorf("read the ruleset's generation: %w", err)
	}
	return generation, nil
}

// about starts a request on the table. Rules and elements name theirs by the same attribute.
func (c *Conn) about() []byte {
	return nlwire.AppendString(nlwire.Netfilter(byte(c.table.Family)), unix.NFTA_RULE_TABLE, c.table.Name)
}

func (c *Conn) ask(kind, flags uint16, body []byte, each func(attrs []byte)) error {
	return nlwire.Ask(c.sock, unix.NFNL_SUBSYS_NFTABLES<<8|kind, flags, body, func(reply []byte) {
		each(reply[nlwire.NetfilterLen:])
	})
}
