package flowfile

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/multiip/multiip/internal/flowwire"
	"github.com/multiip/multiip/internal/ipproto"
	"github.com/multiip/multiip/internal/iprange"
	"github.com/multiip/multiip/internal/moment"
	"github.com/multiip/multiip/internal/sheet"
)

// The fields of a table, which CSV has as columns and JSON as keys.
const (
	colBytes = iota
	colPackets
	colBackBytes
	colBackPackets
	colSrc
	colDst
	colSrcPort
	colDstPort
	colProtocol
	colTOS
	colRate
	colSampled
	colStart
	colEnd
	colDuration
	colMin
	colMax
	colInserted
	colUpdated
)

// columns has the names that nfdump 1.6 and 1.7, pmacct and `multiip flows decode` give each field.
var columns = []sheet.Column{
	colBytes:       {"bytes", "ibyt", "inbytes"},
	colPackets:     {"packets", "ipkt", "inpackets"},
	colBackBytes:   {"reversebytes", "obyt", "outbytes"},
	colBackPackets: {"reversepackets", "opkt", "outpackets"},
	colSrc:         {"src", "sa", "srcaddr", "src4addr", "src6addr", "srcip", "ipsrc"},
	colDst:         {"dst", "da", "dstaddr", "dst4addr", "dst6addr", "dstip", "ipdst"},
	colSrcPort:     {"srcport", "sp", "portsrc"},
	colDstPort:     {"dstport", "dp", "portdst"},
	colProtocol:    {"protocol", "pr", "proto", "ipproto"},
	colTOS:         {"tos", "stos", "srctos"},
	colRate:        {"samplingrate"},
	colSampled:     {"sampled"},
	colStart:       {"start", "ts", "first", "tfirst", "firstseen", "timestampstart"},
	colEnd:         {"end", "te", "last", "tlast", "lastseen", "timestampend"},
	colDuration:    {"duration", "td"},
	colMin:         {"timestampmin"},
	colMax:         {"timestampmax"},
	colInserted:    {"stampinserted"},
	colUpdated:     {"stampupdated"},
}

// table turns rows of text into records.
type table struct {
	Options
	// seconds has the times that have been read, less their fractions.
	seconds map[string]time.Time
	err     error
}

func (t *table) record(cells []string) (flowwire.Record, error) {
	r := flowwire.Record{
		Src: t.addr(cells[colSrc]), Dst: t.addr(cells[colDst]), TOS: uint8(t.number(cells[colTOS], 8)),
		Forward: flowwire.Count{Bytes: t.number(cells[colBytes], 63), Packets: t.number(cells[colPackets], 63)},
		Reverse: flowwire.Count{Bytes: t.number(cells[colBackBytes], 63), Packets: t.number(cells[colBackPackets], 63)},
		Rate:    max(1, t.decimal(cells[colRate])), Scaled: t.number(cells[colSampled], 32) > 0,
	}
	// Both programs have names for many protocols, and all that matter to a class are known.
	if r.Protocol, _ = ipproto.Parse(cells[colProtocol]); ipproto.HasPorts(r.Protocol) {
		r.SrcPort, r.DstPort = uint16(t.number(cells[colSrcPort], 16)), uint16(t.number(cells[colDstPort], 16))
	}
	t.date(&r, cells)
	if cells[colBytes] == "" && (r.Src.IsValid() || r.Dst.IsValid()) {
		t.fail(errors.New("the bytes are missing"))
	}
	err := t.err
	t.err = nil
	return r, err
}

func (t *table) fail(err error) { t.err = cmp.Or(t.err, err) }

func (t *table) addr(cell string) netip.Addr {
	if cell == "" || cell == "0" {
		return netip.Addr{}
	}
	addr, err := iprange.ParseAddr(cell)
	t.fail(err)
	return addr
}

func (t *table) number(cell string, bits int) uint64 {
	n, err := strconv.ParseUint(cmp.Or(cell, "0"), 10, bits)
	if err != nil {
		t.fail(fmt.Errorf("%.40q is not a whole number in its range: export the file again, and do not save it from a spreadsheet", cell))
	}
	return n
}

func (t *table) decimal(cell string) float64 {
	n, err := strconv.ParseFloat(strings.Replace(cmp.Or(cell, "0"), ",", ".", 1), 64)
	if err != nil || !(n >= 0 && n <= math.MaxUint32) {
		t.fail(fmt.Errorf("%.40q is not a rate or a duration", cell))
		return 0
	}
	return n
}

// date takes the narrowest pair of times that a row has.
func (t *table) date(r *flowwire.Record, cells []string) {
	r.Start, r.End = t.From, t.To
	for _, pair := range [][2]int{{colStart, colEnd}, {colMin, colMax}, {colInserted, colUpdated}} {
		start, blur := t.instant(cells[pair[0]])
		if start.IsZero() {
			continue
		}
		r.Start = start
		if r.End, r.Blur = t.instant(cells[pair[1]]); r.End.IsZero() {
			r.End, r.Blur = start.Add(time.Duration(t.decimal(cells[colDuration])*float64(time.Second))), blur
		}
		break
	}
	if r.End.Before(r.Start) {
		r.Start, r.End = r.End, r.Start
	}
}

var fraction = regexp.MustCompile(`(:\d\d:\d\d|^\d{9,10})[.,](\d{1,9})`)

// instant returns a time and its resolution. Both programs write the start of an epoch for no time.
func (t *table) instant(cell string) (time.Time, time.Duration) {
	if cell == "" || cell[0] == '0' && strings.Trim(cell, "0-:. ") == "" || strings.HasPrefix(cell, "1970-01-01") || strings.HasPrefix(cell, "1969-12-31") {
		return time.Time{}, 0
	}
	var part time.Duration
	blur := time.Second
	if m := fraction.FindStringSubmatchIndex(cell); m != nil {
		digits := cell[m[4]:m[5]]
		nanos, _ := strconv.Atoi((digits + "00000000")[:9]) // the pattern has matched digits
		if part, cell = time.Duration(nanos), cell[:m[3]]+cell[m[5]:]; part > 0 {
			blur = time.Second / time.Duration(math.Pow10(len(digits)))
		}
	} else if strings.Count(cell, ":") == 1 {
		blur = time.Minute
	}
	whole, known := t.seconds[cell]
	if !known {
		whole = t.parse(cell)
	}
	return whole.Add(part), blur
}

func (t *table) parse(cell string) time.Time {
	text := cell
	if len(cell) >= 9 && strings.Trim(cell, "0123456789") == "" {
		text = "@" + cell
	}
	whole, err := moment.Parse(text, time.Time{}, t.Zone)
	if t.fail(err); err == nil {
		if t.seconds == nil || len(t.seconds) > 1<<14 {
			t.seconds = map[string]time.Time{}
		}
		t.seconds[strings.Clone(cell)] = whole
	}
	return whole
}
