package flowfile

import (
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
	"golang.org/x/text/encoding/unicode"

	"github.com/multiip/multiip/internal/flowwire"
)

const nfdumpCSV = `ts,te,td,sa,da,sp,dp,pr,flg,stos,ipkt,ibyt,opkt,obyt
2026-03-15 13:00:01,2026-03-15 13:00:06,5.000,10.77.0.1,203.0.113.9,1000,7,UDP,........,0,3,384,0,0
Summary
flows,bytes,packets,avg_bps,avg_pps,avg_bpp
1,384,3,1228,1,128
`

func readAll(content string) (rows []Row, err error) {
	r, err := Open(strings.NewReader(content), Options{Zone: time.FixedZone("", 3600), Decoder: flowwire.NewDecoder(1 << 16)})
	for err == nil {
		var row Row
		if row, err = r.Next(); err == nil {
			rows = append(rows, row)
		}
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return rows, err
}

func gzipped(text string) string {
	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	_, _ = io.WriteString(w, text)
	_ = w.Close()
	return packed.String()
}

func utf16(text string) string {
	encoded, _ := unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM).NewEncoder().String(text)
	return encoded
}

func datagramOfTheFlow() (raw string) {
	start := time.Date(2026, 3, 15, 12, 0, 1, 0, time.UTC)
	e := flowwire.Encoder{Send: func(message []byte) { raw = string(message) }}
	e.Flow(flowwire.Flow{
		Src: netip.MustParseAddrPort("10.77.0.1:1000"), Dst: netip.MustParseAddrPort("203.0.113.9:7"), Protocol: 17,
		Count: flowwire.Count{Bytes: 384, Packets: 3}, Start: start, End: start.Add(5 * time.Second),
	})
	e.Flush()
	return raw
}

// captured returns a capture in which the export comes in two fragments, the last one first.
func captured(ng bool) string {
	var file bytes.Buffer
	classic := pcapgo.NewWriter(&file)
	write, flush := classic.WritePacket, func() error { return nil }
	if ng {
		w, _ := pcapgo.NewNgWriter(&file, layers.LinkTypeRaw)
		write, flush = w.WritePacket, w.Flush
	} else {
		_ = classic.WriteFileHeader(65535, layers.LinkTypeRaw)
	}
	segment := append([]byte{0, 1, 0, 2, 0, byte(8 + len(datagramOfTheFlow())), 0, 0}, datagramOfTheFlow()...)
	for i, part := range [][]byte{segment[64:], segment[:64]} {
		packet := gopacket.NewSerializeBuffer()
		_ = gopacket.SerializeLayers(packet, gopacket.SerializeOptions{FixLengths: true}, &layers.IPv4{
			Version: 4, Protocol: layers.IPProtocolUDP, SrcIP: net.IP{192, 0, 2, 1}, DstIP: net.IP{192, 0, 2, 2},
			Flags: layers.IPv4Flag(i), FragOffset: uint16(8 - 8*i),
		}, gopacket.Payload(part))
		_ = write(gopacket.CaptureInfo{Timestamp: time.Unix(1773576010, 0), CaptureLength: len(packet.Bytes()), Length: len(packet.Bytes())}, packet.Bytes())
	}
	_ = flush()
	return file.String()
}

var forms = map[string]string{
	"nfdump CSV":    nfdumpCSV,
	"gzipped":       gzipped(nfdumpCSV),
	"from a sheet":  "\ufeffMarch\r\r" + strings.NewReplacer(",", ";", "\n", "\r\n", "2026-03-15", "15.3.2026").Replace(nfdumpCSV),
	"UTF-16":        utf16("\n" + nfdumpCSV),
	"later nfdump":  "firstSeen,duration,proto,srcAddr,srcPort,dstAddr,dstPort,packets,bytes\n2026-03-15 13:00:01.000,5.000,17,10.77.0.1,1000,203.0.113.9,7,3,384",
	"nfdump JSON":   `[] [{"first":"2026-03-15T13:00:01.000","last":"2026-03-15T13:00:06.000","in_packets":3,"in_bytes":384,"proto":17,"src_port":1000,"dst_port":7,"src4_addr":"10.77.0.1","dst4_addr":"203.0.113.9"}]`,
	"pmacct CSV":    "SRC_IP,DST_IP,SRC_PORT,DST_PORT,PROTOCOL,TIMESTAMP_START,TIMESTAMP_END,PACKETS,BYTES\n10.77.0.1,203.0.113.9,1000,7,udp,1773576001.000000,1773576006.000000,3,384",
	"pmacct JSON":   `{"ip_src":"10.77.0.1","ip_dst":"203.0.113.9","port_src":1000,"port_dst":7,"ip_proto":"udp","timestamp_start":"0000-00-00 00:00:00.000000","stamp_inserted":"2026-03-15T12:00:01Z","stamp_updated":"2026-03-15T12:00:06Z","packets":3,"bytes":384}`,
	"raw datagrams": datagramOfTheFlow(),
	"pcap":          captured(false),
	"pcapng":        gzipped(captured(true)),
}

func TestEveryFormGivesTheSameFlowAlsoOnceAnnotated(t *testing.T) {
	for name, content := range forms {
		for _, stage := range []string{"plain", "annotated"} {
			rows, err := readAll(content)
			if err != nil || len(rows) != 1 {
				t.Fatalf("%s, %s: %+v, %v", name, stage, rows, err)
			}
			r := rows[0]
			got := fmt.Sprint(r.Src, r.SrcPort, r.Dst, r.DstPort, r.Protocol, r.Forward, r.Rate, r.Start.Unix(), r.End.Unix())
			if got != "10.77.0.1 1000 203.0.113.9 7 17 {384 3} 1 1773576001 1773576006" {
				t.Errorf("%s, %s: %s", name, stage, got)
			}
			like, _ := Open(strings.NewReader(content), Options{})
			var out strings.Builder
			a := NewAnnotator(&out, like)
			if err := errors.Join(a.Write(r, `=a"b`, ""), a.Close()); err != nil || !regexp.MustCompile(`'=a""b'|"src_user":"=a\\"b"`).MatchString(out.String()) {
				t.Fatalf("%s: %v: %s", name, err, &out)
			}
			if content = out.String(); like.JSON {
				break
			}
			content = strings.Replace(content, "_user", "_name", 2)
		}
	}
}

func TestBadFilesAreExplained(t *testing.T) {
	for content, want := range map[string]string{
		strings.Replace(nfdumpCSV, "384", "3.8E+02", 1):           `line 2: "3.8E+02" is not a whole number`,
		strings.Replace(nfdumpCSV, "10.77.0.1", "ann", 1):         "not an IP address",
		strings.ReplaceAll(nfdumpCSV, "2026-03-15", "03/04/2026"): "ambiguous",
		"\n" + strings.Split(nfdumpCSV, "\n")[1] + "\n":           "without -q",

		"PACKETS,BYTES\n1,2":                          "src_host",
		gzipped(nfdumpCSV)[:60]:                       "cut short",
		captured(false)[:90]:                          "cut short",
		strings.TrimSuffix(forms["nfdump JSON"], "]"): "cut short",
		"[1]":              "record 1: it is not an object",
		"\x0c\xa5\x02\x00": "nfdump -r",
		"src,bytes\n\"" + strings.Repeat("x", 3<<20): "limit",
		`{"src":"` + strings.Repeat("x", 3<<20):      "limit",
	} {
		if _, err := readAll(content); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.60q: %v, want %q", content, err, want)
		}
	}
}

func FuzzFile(f *testing.F) {
	for _, content := range forms {
		f.Add(content)
	}
	f.Fuzz(func(t *testing.T, content string) {
		rows, _ := readAll(content)
		for _, row := range rows {
			if row.End.Before(row.Start) || !(row.Rate >= 1) {
				t.Fatalf("%+v", row)
			}
		}
	})
}
