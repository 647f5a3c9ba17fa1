package flowwire

import (
	"bufio"
	"bytes"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
)

const corpus = "../../../shared/flows"

var router = netip.MustParseAddrPort("192.0.2.1:5000")

// devices returns the rows of the corpus's index.
func devices(t *testing.T) (rows [][]string) {
	if _, err := os.Stat(filepath.Dir(corpus)); err != nil {
		t.Skip("the folder of outside data is absent")
	}
	index, err := os.ReadFile(corpus + "/INDEX.tsv")
	if err != nil {
		t.Fatal(err)
	}
	for line := range strings.Lines(string(index)) {
		rows = append(rows, strings.Split(strings.TrimSuffix(line, "\n"), "\t"))
	}
	return rows[1:]
}

func datagramsOf(t *testing.T, row []string) (all [][]byte) {
	for name := range strings.SplitSeq(row[2], ",") {
		raw, err := os.ReadFile(filepath.Join(corpus, row[0], name))
		if err != nil {
			t.Fatal(err)
		}
		all = append(all, split(raw)...)
	}
	return all
}

func split(raw []byte) (all [][]byte) {
	scanner := bufio.NewScanner(bytes.NewReader(raw))
	scanner.Buffer(nil, 2*MaxDatagram)
	for scanner.Split(Split); scanner.Scan(); {
		all = append(all, slices.Clone(scanner.Bytes()))
	}
	return all
}

func decodeAll(t *testing.T, d *Decoder, datagrams ...[]byte) (all []Record) {
	t.Helper()
	for _, datagram := range datagrams {
		records, err := d.Decode(router, epoch, datagram)
		if err != nil {
			t.Fatalf("%v in %x", err, datagram)
		}
		all = append(all, records...)
	}
	return all
}

func TestEveryDeviceDecodesInAnyOrder(t *testing.T) {
	for _, row := range devices(t) {
		datagrams := datagramsOf(t, row)
		backwards := slices.Clone(datagrams)
		if !strings.Contains(row[2], "softflowd_tpl_data") { // there, two probes share a template's number
			slices.Reverse(backwards)
		}
		for _, order := range [][][]byte{datagrams, backwards, split(slices.Concat(datagrams...))} {
			records := decodeAll(t, NewDecoder(1<<20), order...)
			stated := func(r Record) bool {
				for i, got := range []any{r.Src, r.Dst, r.Forward.Bytes, r.Forward.Packets} {
					if want := row[4+i]; want != "" && want != fmt.Sprint(got) {
						return false
					}
				}
				return true
			}
			if fmt.Sprint(len(records)) != row[3] || len(records) > 0 && !slices.ContainsFunc(records, stated) {
				t.Errorf("%v: got %d records: %+v", row[2:], len(records), records)
			}
			for _, r := range records {
				if r.End.Before(r.Start) || r.End.Sub(r.Start) > 25*24*time.Hour || r.Rate < 1 {
					t.Errorf("%s: %+v", row[2], r)
				}
			}
		}
	}
}

func TestNoCutOfARealDatagramInventsAFlow(t *testing.T) {
	for _, row := range devices(t) {
		datagrams := datagramsOf(t, row)
		last := datagrams[len(datagrams)-1]
		d := NewDecoder(1 << 20)
		whole := decodeAll(t, d, datagrams...)
		for n := range last {
			records, _ := d.Decode(router, epoch, last[:n])
			for _, r := range records {
				if !slices.ContainsFunc(whole, func(w Record) bool { return w.Src == r.Src && w.Dst == r.Dst && w.Forward == r.Forward }) {
					t.Fatalf("%s cut to %d bytes gives %+v", row[2], n, r)
				}
			}
		}
	}
}
