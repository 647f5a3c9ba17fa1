package flowwire

import (
	"encoding/binary"
	"encoding/json"
	"math"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"
)

var epoch = time.Date(2026, 3, 1, 12, 0, 0, 0, time.UTC)

type (
	u8  = uint8
	u16 = uint16
	u32 = uint32
	u64 = uint64
)

func pack(values ...any) (raw []byte) {
	for _, value := range values {
		var err error
		if raw, err = binary.Append(raw, binary.BigEndian, value); err != nil {
			panic(err)
		}
	}
	return raw
}

func set(id u16, values ...any) []byte {
	body := pack(values...)
	return pack(id, u16(4+len(body)), body)
}

func ipfix(number u32, sets ...[]byte) []byte {
	body := slices.Concat(sets...)
	return pack(u16(10), u16(16+len(body)), u32(epoch.Unix()), number, u32(0), body)
}

func v9(number, uptime u32, sets ...[]byte) []byte {
	return pack(u16(9), u16(len(sets)), uptime, u32(epoch.Unix()), number, u32(0), slices.Concat(sets...))
}

// fields is template 256, from pairs of element and length.
func fields(setID u16, pairs ...u16) []byte { return set(setID, u16(256), u16(len(pairs)/2), pairs) }

func one(t *testing.T, datagrams ...[]byte) Record {
	t.Helper()
	records := decodeAll(t, NewDecoder(1<<20), datagrams...)
	if len(records) != 1 {
		t.Fatalf("got %+v", records)
	}
	return records[0]
}

func TestEveryWayToTellTime(t *testing.T) {
	const wrapped = 3<<32 + 2000 // milliseconds of uptime
	start, end := epoch.Add(-5*time.Second), epoch.Add(-time.Second)
	ntp := func(t time.Time) u64 { return u64(t.Unix()+2208988800) << 32 }
	before := u32(1<<32 - 3000)
	for name, datagram := range map[string][]byte{
		"v9 across the wrap": v9(0, 2000, fields(0, 22, 4, 21, 4), set(256, before, u32(1000))),
		"v9 swapped":         v9(0, 9000, fields(0, 22, 4, 21, 4), set(256, u32(8000), u32(4000))),
		"v5 across the wrap": pack(u16(5), u16(1), u32(2000), u32(epoch.Unix()), [12]byte{}, [24]byte{}, before, u32(1000), [16]byte{}),
		"seconds":            ipfix(0, fields(2, 150, 4, 151, 4), set(256, u32(start.Unix()), u32(end.Unix()))),
		"NTP":                ipfix(0, fields(2, 154, 8, 157, 8), set(256, ntp(start), ntp(end))),
		"deltas":             ipfix(0, fields(2, 158, 4, 159, 4), set(256, u32(5e6), u32(1e6))),
		"duration":           ipfix(0, fields(2, 152, 8, 161, 2), set(256, start.UnixMilli(), u16(4000))),
		"event":              v9(0, 0, fields(0, 152, 8, 323, 8), set(256, start.UnixMilli(), end.UnixMilli())),
		"boot time in options": ipfix(0, set(3, []u16{257, 2, 1, 143, 4, 160, 8}), set(257, u32(1), epoch.UnixMilli()-wrapped),
			fields(2, 22, 4, 21, 4), set(256, before, u32(1000))),
	} {
		if r := one(t, datagram); !r.Start.Equal(start) || !r.End.Equal(end) {
			t.Errorf("%s: %s to %s", name, r.Start.UTC(), r.End.UTC())
		}
	}
}

func TestEveryWayToStateASamplingRate(t *testing.T) {
	flow := slices.Concat(fields(2, 302, 1, 10, 4), set(256, u8(7), u32(3)))
	for name, datagram := range map[string][]byte{
		"v5 with a mode": pack(u16(5), u16(1), [18]byte{}, u16(0x4064), [48]byte{}),
		"in the record":  v9(0, 0, fields(0, 34, 4), set(256, u32(100))),
		"v9 by sampler": v9(0, 0, set(1, []u16{257, 4, 8, 1, 4, 48, 1, 50, 4}), set(257, u32(0), u8(7), u32(100), u32(0), u8(8), u32(5)),
			fields(0, 48, 4), set(256, u32(7))),
		"v9 by interface": v9(0, 0, set(1, []u16{257, 4, 4, 2, 4, 34, 4, 0}), set(257, []u32{3, 100, 4, 5}), fields(0, 10, 4), set(256, u32(3))),
		"interval, space": ipfix(0, set(3, []u16{257, 3, 1, 302, 4, 305, 4, 306, 4}), set(257, []u32{7, 2, 198, 8, 1, 1}), flow),
		"n out of N":      ipfix(0, set(3, []u16{257, 3, 1, 149, 4, 309, 4, 310, 4}), set(257, []u32{0, 10, 1000}), flow),
		"probability":     ipfix(0, set(3, []u16{257, 2, 1, 149, 4, 311, 8}), set(257, u32(0), math.Float64bits(0.01)), flow),
	} {
		if r := one(t, datagram); r.Rate != 100 {
			t.Errorf("%s: 1 in %v", name, r.Rate)
		}
	}
}

func TestEveryWayToCount(t *testing.T) {
	reversed := func(element u16) []byte { return pack(0x8000|element, u16(4), u32(29305)) }
	both := set(256, []u32{500, 5, 700, 7})
	for name, c := range map[string]struct {
		datagram []byte
		reverse  Count
		totals   bool
	}{
		"ASA":             {v9(0, 0, fields(0, 231, 4, 298, 4, 232, 4, 299, 4), both), Count{700, 7}, false},
		"biflow":          {ipfix(0, set(2, []u16{256, 4, 1, 4, 2, 4}, reversed(1), reversed(2)), both), Count{700, 7}, false},
		"biflow totals":   {ipfix(0, set(2, []u16{256, 4, 85, 4, 86, 4}, reversed(85), reversed(86)), both), Count{700, 7}, true},
		"delta and total": {ipfix(0, fields(2, 1, 4, 2, 4, 85, 4, 86, 4), both), Count{}, false},
		"after the box":   {v9(0, 0, fields(0, 1, 4, 2, 4, 23, 4, 24, 4), both), Count{}, false},
		"a vendor's 1":    {ipfix(0, set(2, []u16{256, 3, 0x8001, 4, 0, 9, 1, 3, 2, 1}), set(256, u32(9), []u8{0, 1, 244, 5})), Count{}, false},
		"long text":       {ipfix(0, fields(2, 96, 0xffff, 1, 4, 2, 4), set(256, u8(255), u16(300), [300]byte{}, []u32{500, 5}, [3]byte{})), Count{}, false},
	} {
		if r := one(t, c.datagram); r.Forward != (Count{500, 5}) || r.Reverse != c.reverse || r.Totals != c.totals {
			t.Errorf("%s: %+v", name, r)
		}
	}
}

func TestGapsAreLossButDisorderAndCopiesAreNot(t *testing.T) {
	three := set(256, []u32{1, 1, 1})
	for name, c := range map[string]struct {
		numbers      []u32
		lost, copies int64
	}{
		"in order":           {[]u32{0, 3, 6}, 0, 0},
		"a gap":              {[]u32{0, 3, 12}, 6, 0},
		"late":               {[]u32{0, 6, 3, 9}, 0, 0},
		"twice":              {[]u32{0, 3, 0, 6}, 0, 1},
		"across the wrap":    {[]u32{1<<32 - 2, 1, 7}, 3, 0},
		"a restart":          {[]u32{900, 903, 0, 3}, 0, 0},
		"counting datagrams": {[]u32{1, 2, 3}, 0, 0},
	} {
		d, flows := NewDecoder(0), 0
		for _, number := range c.numbers {
			flows += len(decodeAll(t, d, ipfix(number, fields(2, 1, 4), three)))
		}
		if d.Settle(epoch.Add(time.Minute)); d.Lost != c.lost || d.Duplicates != c.copies || flows != 3*(len(c.numbers)-int(c.copies)) || d.LostSince.IsZero() != (c.lost == 0) {
			t.Errorf("%s: %d flows, %+v", name, flows, d.Stats)
		}
	}
}

func TestTemplatesAndWaitingDataOutlastARestart(t *testing.T) {
	d := NewDecoder(1000)
	decodeAll(t, d, ipfix(0, fields(2, 1, 4), set(3, []u16{258, 2, 1, 149, 4, 34, 4}), set(258, []u32{0, 10})))
	for i := range u32(10) {
		decodeAll(t, d, ipfix(1+i, set(257, i)))
	}
	var state State
	raw, _ := json.Marshal(d.State(true))
	if err := json.Unmarshal(raw, &state); err != nil || d.Unread != 6 {
		t.Fatal(err, d.Stats)
	}
	d = NewDecoder(1000)
	d.Restore(state)
	var bytes []u64
	for _, r := range decodeAll(t, d, ipfix(11, set(256, u32(50))), ipfix(12, set(2, []u16{257, 1, 1, 4}), set(257, u32(10)))) {
		bytes = append(bytes, r.Forward.Bytes*u64(r.Rate))
	}
	if !slices.Equal(bytes, []u64{500, 60, 70, 80, 90, 100}) {
		t.Fatal(bytes)
	}
}

func TestHostileExportersGetNoMoreThanTheLimits(t *testing.T) {
	d := NewDecoder(1 << 16)
	wide := slices.Repeat([]u16{1, 1}, 8000)
	for i := range 3000 {
		from := netip.AddrPortFrom(router.Addr(), u16(i))
		_, _ = d.Decode(from, epoch, ipfix(u32(i), set(300, [100]byte{})))
		if i%100 == 0 {
			_, _ = d.Decode(from, epoch, ipfix(u32(i), fields(2, wide...)))
		}
	}
	if len(d.streams) > maxStreams || d.fields > maxFields || d.waiting.bytes > 1<<16 {
		t.Fatal(len(d.streams), d.fields, d.waiting.bytes)
	}
	for name, datagram := range map[string][]byte{
		"a set of no length":   ipfix(0, pack(u16(256), u16(0))),
		"text past the end":    ipfix(0, fields(2, 1, 4, 96, 0xffff), set(256, u32(1), u8(1), u8(0), u32(1), u8(200))),
		"billions of records":  pack([]u32{5, 1, 0, 0, 0, 0, 1, 3, 44}, [10]u32{}, u32(math.MaxUint32)),
		"v5 with a high count": pack(u16(5), u16(65535), [68]byte{}),
	} {
		if records, err := d.Decode(router, epoch, datagram); err == nil || len(records) > 0 {
			t.Errorf("%s gives %v", name, records)
		}
	}
}

func TestWhatIsWrittenReadsBack(t *testing.T) {
	d := NewDecoder(0)
	var got, want []Count
	e := Encoder{Send: func(message []byte) {
		for _, r := range decodeAll(t, d, message) {
			got = append(got, r.Forward)
		}
		if len(message) > maxMessage {
			t.Fatal(len(message))
		}
	}}
	ends := []netip.AddrPort{router, netip.MustParseAddrPort("[2001:db8::1]:7")}
	for i := range 300 {
		want = append(want, Count{u64(i) << 33, u64(i)})
		e.Flow(Flow{Src: ends[i/7%2], Dst: ends[i/7%2], Count: want[i], Start: epoch, End: epoch, User: strings.Repeat("u", i)})
	}
	e.Flush()
	if d.Settle(epoch.Add(time.Hour)); !slices.Equal(got, want) || d.Lost != 0 || e.Sequence != 300 {
		t.Fatal(got, d.Stats, e.Sequence)
	}
}

func FuzzDecode(f *testing.F) {
	f.Add(ipfix(0, fields(2, 8, 4, 96, 0xffff, 152, 8), set(256, u32(1), u8(0), u64(1))))
	f.Add(slices.Concat(v9(0, 0, set(256, u32(1))), v9(1, 0, set(1, []u16{257, 4, 4, 2, 4, 34, 4}), fields(0, 21, 4))))
	f.Add(pack(u16(5), u16(1), [68]byte{}))
	f.Add(pack([]u32{5, 1, 0, 0, 0, 0, 1, 1, 80}, [7]u32{}, []u32{1, 1, 40, 11, 100, 0, 24, 0x45000064, 0, 0x4011 << 16, 1, 2, 3}))
	f.Fuzz(func(t *testing.T, raw []byte) {
		d, flows := NewDecoder(1<<16), 0
		for _, datagram := range split(raw) {
			records, _ := d.Decode(router, epoch, datagram)
			for _, r := range records {
				if flows++; r.End.Before(r.Start) || !(r.Rate >= 1) || r.End.Year() > 2200 || flows > len(raw) {
					t.Fatalf("%+v", r)
				}
			}
		}
	})
}
