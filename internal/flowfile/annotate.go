package flowfile

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/csv"
	"encoding/json"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"strconv"
	"time"

	"github.com/multiip/multiip/internal/sheet"
)

// Annotator writes rows in the form of their file, with the users at both ends.
// Flows from datagrams become CSV.
type Annotator struct {
	out  *bufio.Writer
	csv  *csv.Writer
	like *Reader
	rows int
}

var (
	userColumns     = []string{"src_user", "dst_user"}
	datagramColumns = []string{"start", "end", "protocol", "src", "src_port", "dst", "dst_port", "bytes", "packets", "reverse_bytes", "reverse_packets", "sampling_rate"}
)

// NewAnnotator starts the output for a file.
func NewAnnotator(to io.Writer, like *Reader) *Annotator {
	a := &Annotator{out: bufio.NewWriter(to), like: like}
	if !like.JSON {
		a.csv = csv.NewWriter(a.out)
		a.csv.Comma = cmp.Or(like.Comma, ',')
		if like.Header == nil {
			_ = a.csv.Write(slices.Concat(datagramColumns, userColumns)) // Close reports it
		} else {
			_ = a.csv.Write(slices.Concat(like.Header, userColumns))
		}
	} else if like.Array {
		a.out.WriteString("[\n")
	}
	return a
}

// Write adds a row.
func (a *Annotator) Write(row Row, srcUser, dstUser string) error {
	if a.rows++; a.csv != nil {
		return a.csv.Write(append(a.cells(row), sheet.Escape(srcUser), sheet.Escape(dstUser)))
	}
	var object bytes.Buffer
	if a.like.Array && a.rows > 1 {
		object.WriteString(",")
	}
	users, err := json.Marshal(struct {
		Src string `json:"src_user"`
		Dst string `json:"dst_user"`
	}{srcUser, dstUser})
	if err = cmp.Or(err, json.Compact(&object, row.Object)); err != nil {
		return err
	}
	if object.Truncate(object.Len() - 1); !bytes.HasSuffix(object.Bytes(), []byte("{")) {
		object.WriteString(",")
	}
	_, err = fmt.Fprintf(a.out, "%s%s\n", &object, users[1:])
	return err
}

func (a *Annotator) cells(row Row) []string {
	if width := len(a.like.Header); width > 0 {
		return append(row.Cells, make([]string, width)...)[:width]
	}
	addr := func(addr netip.Addr) string {
		text, _ := addr.MarshalText() // of any address
		return string(text)
	}
	number := func(n uint64) string { return strconv.FormatUint(n, 10) }
	return []string{
		row.Start.UTC().Format(time.RFC3339Nano), row.End.UTC().Format(time.RFC3339Nano), number(uint64(row.Protocol)),
		addr(row.Src), number(uint64(row.SrcPort)), addr(row.Dst), number(uint64(row.DstPort)),
		number(row.Forward.Bytes), number(row.Forward.Packets), number(row.Reverse.Bytes), number(row.Reverse.Packets),
		strconv.FormatFloat(row.Rate, 'f', -1, 64),
	}
}

// Close ends the output.
func (a *Annotator) Close() error {
	if a.csv != nil {
		a.csv.Flush()
		return cmp.Or(a.csv.Error(), a.out.Flush())
	}
	if a.like.Array {
		a.out.WriteString("]\n")
	}
	return a.out.Flush()
}
