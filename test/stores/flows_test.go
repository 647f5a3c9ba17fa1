package stores

import (
	"context"
	"net/netip"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/multiip/multiip/internal/journal"
	"github.com/multiip/multiip/internal/seeded"
	"github.com/multiip/multiip/internal/sqldb"
	"github.com/multiip/multiip/meter"
	"github.com/multiip/multiip/meter/ledger"
)

func flowSample(address netip.Addr, from, to int, bytes int64) meter.Sample {
	return meter.Sample{Address: address, Class: "default", Counts: meter.Counts{BytesOut: bytes}, Flow: &meter.Flow{From: minute(from), To: minute(to), ID: uint64(bytes)}}
}

func TestOverlappingImportsCountEachFlowOnceToItsHolder(t *testing.T) {
	onBoth(t, func(t *testing.T, source string) {
		db := open(t, source)
		seeded.Check(t, func(t *rapid.T) {
			empty(db)
			l := ledger.New(db, handover())
			samples := []meter.Sample{
				flowSample(addr, 10, 11, 1), flowSample(addr, 10, 12, 2), flowSample(addr, 2890, 2900, 4),
				flowSample(addr, 2870, 2950, 8), flowSample(addr, 2950, 3000, 16),
			}
			for _, part := range append(rapid.SliceOfN(rapid.SliceOfN(rapid.SampledFrom(samples), 0, 4), 0, 3).Draw(t, "parts"), samples) {
				must(l.Import(context.Background(), ledger.Import{Meter: "file:a", RuleSet: "none", Samples: part}))
			}
			expect(t, "usage", bytesBy(l, ledger.Query{}), map[string]int64{"ann": 3, ledger.NoHolder: 4, ledger.HolderChanged: 8, hostile: 16})
		})
	})
}

func TestCountersTakeOverFromFlowRecords(t *testing.T) {
	onBoth(t, func(t *testing.T, source string) {
		l := ledger.New(open(t, source), handover())
		flows := func(seq int64, at int, bytes int64) meter.Reading {
			r := reading("flows:router", seq, minute(at+9), minute(at+9), 0)
			r.Samples = []meter.Sample{flowSample(addr, at, at+1, bytes)}
			return r
		}
		for _, r := range []meter.Reading{
			flows(1, 0, 1), reading("gateway", 1, minute(0), minute(1), 1), reading("gateway", 2, minute(1), minute(2), 2), flows(2, 1, 2),
		} {
			check(l.Record(t.Context(), r, r.To))
		}
		expect(t, "billed", bytesBy(l, ledger.Query{}), map[string]int64{"ann": 3})
	})
}

func TestTheJournalKeepsWhatAnyReaderLacks(t *testing.T) {
	type entry struct{ N int }
	onBoth(t, func(t *testing.T, source string) {
		ctx, db := t.Context(), open(t, source)
		add := func(n int) { check(db.Write(ctx, func(tx *sqldb.Tx) error { return journal.Append(tx, "n", n) })) }
		read := func(reader string, after int64, want ...entry) int64 {
			t.Helper()
			page := must(journal.Read[entry](ctx, db, reader, after))
			if !slices.Equal(page.Entries, want) || page.Missed {
				t.Fatalf("%s got %+v", reader, page)
			}
			return page.Position
		}
		add(1) // with no reader
		quick, slow := read("quick", 0), read("slow", 0)
		add(2)
		add(3)
		read("quick", quick, entry{2}, entry{3})
		read("quick", read("quick", quick, entry{2}, entry{3}))
		slow = read("slow", slow, entry{2}, entry{3})
		read("slow", slow)
		if rows(db, "journal") != 0 {
			t.Fatal("entries are kept that all have read")
		}
		must(db.Exec(ctx, `UPDATE journal_readers SET seen = $1`, time.Now().Add(-journal.Patience-time.Hour).UnixMicro()))
		check(journal.Prune(ctx, db))
		if !must(journal.Read[entry](ctx, db, "slow", slow)).Missed {
			t.Fatal("a reader that was given up is not told")
		}
	})
}
