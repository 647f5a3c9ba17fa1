// Package stores tests what is kept in SQL, on SQLite and on PostgreSQL.
package stores

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/netip"
	"os/exec"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"
	_ "time/tzdata"

	"pgregory.net/rapid"

	"github.com/multiip/multiip/internal/fault"
	"github.com/multiip/multiip/internal/seeded"
	"github.com/multiip/multiip/internal/sqldb"
	"github.com/multiip/multiip/ipam"
	"github.com/multiip/multiip/meter"
	"github.com/multiip/multiip/meter/ledger"
	"github.com/multiip/multiip/test/internal/lab"
)

var postgres string

func TestMain(m *testing.M) {
	lab.Main(lab.Needs{Packages: []string{"demo", "test"}}, func() int {
		server := lab.NewMachine(new(lab.Program), "postgres")
		lab.Reach(server)
		postgres = server.StartPostgres(lab.Reached)
		return m.Run()
	})
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func check(err error) { must(0, err) }

// onBoth runs a test on a new database of each kind.
func onBoth(t *testing.T, test func(t *testing.T, source string)) {
	t.Run("SQLite", func(t *testing.T) { test(t, filepath.Join(t.TempDir(), "a ledger?.db")) })
	t.Run("PostgreSQL", func(t *testing.T) {
		name := "db" + strings.ToLower(rand.Text())
		must(exec.Command("sh", "-c", `$(ls /usr/lib/postgresql/*/bin/psql | tail -n 1) "$0" -c "CREATE DATABASE $1"`, postgres, name).Output())
		test(t, strings.Replace(postgres, "/postgres?", "/"+name+"?synchronous_commit=off&", 1))
	})
}

func open(t *testing.T, source string) *sqldb.DB {
	db := must(sqldb.Open(t.Context(), source))
	t.Cleanup(func() { _ = db.Close() })
	return db
}

// empty makes a database as new.
func empty(db *sqldb.DB) {
	check(db.Write(context.Background(), func(tx *sqldb.Tx) error {
		check(tx.Clear())
		_, err := tx.Exec(`INSERT INTO tiers VALUES (300, 0, 0), (3600, 0, 0), (86400, 0, 0)`)
		return err
	}))
}

func rows(db *sqldb.DB, table string) int {
	return must(sqldb.Select(context.Background(), db, func(n *int) sqldb.Row { return sqldb.Row{n} }, `SELECT COUNT(*) FROM `+table))[0]
}

// fixedMap is a map whose leases and clock the test sets.
type fixedMap struct {
	leases []ipam.Lease
	pools  []ipam.Pool
	now    time.Time
}

func (m *fixedMap) Now() time.Time     { return m.now }
func (m *fixedMap) Pools() []ipam.Pool { return m.pools }

func (m *fixedMap) Holders(_ context.Context, _ []netip.Addr, from, to time.Time) (map[netip.Addr][]ipam.Lease, error) {
	holders := map[netip.Addr][]ipam.Lease{}
	for _, lease := range m.leases {
		if lease.Overlaps(from, to) {
			holders[lease.Address] = append(holders[lease.Address], lease)
		}
	}
	return holders, nil
}

var (
	epoch = time.Date(2026, 3, 27, 0, 0, 0, 0, time.UTC) // Europe's clocks change two days later
	addr  = netip.MustParseAddr("10.0.0.1")
)

func minute(n int) time.Time { return epoch.Add(time.Duration(n) * time.Minute) }

func reading(name string, seq int64, from, to time.Time, bytes int64) meter.Reading {
	return meter.Reading{Meter: name, Stream: "s", Seq: seq, From: from, To: to, RuleSet: "none", Samples: []meter.Sample{
		{Address: addr, Class: "default", Counts: meter.Counts{BytesOut: bytes}},
	}}
}

func bytesBy(l *ledger.Ledger, q ledger.Query) map[string]int64 {
	q.By = append(q.By, "user")
	report, sums := must(l.Usage(context.Background(), q)), map[string]int64{}
	for _, row := range slices.Concat(report.Rows, report.Unattributed) {
		key := row.User + row.Reason
		if !row.Period.IsZero() {
			key += row.Period.Format(" 01-02")
		}
		sums[key] += row.BytesOut
	}
	return sums
}

func expect(t rapid.TB, what string, got, want map[string]int64) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Fatalf("%s:\n got %v\nwant %v", what, got, want)
	}
}

const hostile = `o'brien"; DROP TABLE usage; --`

// handover has ann hold the address for two days, and after an hour's rest another user.
func handover() *fixedMap {
	return &fixedMap{now: epoch, leases: []ipam.Lease{
		{User: "ann", Host: "h", Pool: "p", Address: addr, Start: minute(-1), End: minute(2880)},
		{User: hostile, Host: "h", Pool: "p", Address: addr, Start: minute(2940)},
	}}
}

func TestSumsDoNotDependOnOrderRepeatsOrRollups(t *testing.T) {
	berlin, kathmandu := must(time.LoadLocation("Europe/Berlin")), must(time.LoadLocation("Asia/Kathmandu"))
	onBoth(t, func(t *testing.T, source string) {
		db := open(t, source)
		seeded.Check(t, func(t *rapid.T) {
			ctx, leases := context.Background(), handover()
			empty(db)
			ledgers := []*ledger.Ledger{ledger.New(db, leases), ledger.New(db, leases)} // as of two controllers
			zone := rapid.SampledFrom([]*time.Location{time.UTC, berlin, kathmandu}).Draw(t, "zone")
			from, to := 5*rapid.IntRange(0, 600).Draw(t, "from"), 5*rapid.IntRange(601, 1200).Draw(t, "to")
			total, inRange := map[string]int64{}, map[string]int64{}
			for i, at := range rapid.SliceOfN(rapid.IntRange(0, 6000), 1, 8).Draw(t, "minutes") {
				l, r := rapid.SampledFrom(ledgers).Draw(t, "ledger"), reading("m", int64(i+1), minute(at), minute(at).Add(10*time.Second), 1<<i)
				check(errors.Join(l.Record(ctx, r, r.To), l.Record(ctx, r, r.To)))
				user := ledger.NoHolder
				if at < 2880 {
					user = "ann"
				} else if at >= 2940 {
					user = hostile
				}
				if total[user] += 1 << i; from <= at && at < to {
					inRange[user+minute(at).In(zone).Format(" 01-02")] += 1 << i
				}
				if now := minute(rapid.IntRange(0, 8000).Draw(t, "now")); now.After(leases.now) {
					leases.now = now
					check(l.Compact(ctx, ledger.Retention{}))
				}
			}
			expect(t, "all", bytesBy(ledgers[0], ledger.Query{}), total)
			expect(t, "by day", bytesBy(ledgers[1], ledger.Query{From: minute(from), To: minute(to), By: []string{"day"}, Zone: zone}), inRange)
			if got := bytesBy(ledgers[0], ledger.Query{User: hostile})[hostile]; got != total[hostile] {
				t.Fatalf("one user has %d", got)
			}
		})
	})
}

func TestATotalLeavesOutWhatIsUnattributedOrNotBilled(t *testing.T) {
	onBoth(t, func(t *testing.T, source string) {
		ctx, db := context.Background(), open(t, source)
		empty(db)
		l, many := ledger.New(db, handover()), reading("m", 1, minute(0), minute(1), 1)
		for i := range 20 {
			many.Samples = append(many.Samples, meter.Sample{Address: addr, Class: fmt.Sprint("c", i), Counts: meter.Counts{BytesOut: 10}})
		}
		many.Samples = append(many.Samples, meter.Sample{Address: addr.Next(), Class: "default", Counts: meter.Counts{BytesOut: 1000}})
		for _, r := range []meter.Reading{many, reading("second", 1, minute(0), minute(1), 5000), reading("m", 2, minute(60), minute(61), 7)} {
			check(l.Record(ctx, r, r.To))
		}
		sums := func(q ledger.Query) map[string]int64 {
			report, got := must(l.Usage(ctx, q)), map[string]int64{}
			for _, row := range slices.Concat(report.Rows, report.Unattributed) {
				got[row.Period.Format("15h")+row.Reason] += row.BytesOut
			}
			return got
		}
		expect(t, "all", sums(ledger.Query{By: []string{"hour"}}), map[string]int64{"00h": 201, "00hno holder": 1000, "01h": 7})
		member := []ledger.Within{{Users: map[string]bool{"ann": true}, From: minute(30), To: minute(90)}, {Users: map[string]bool{"bob": true}}}
		expect(t, "within", sums(ledger.Query{By: []string{"hour"}, Within: member}), map[string]int64{"01h": 7})
		expect(t, "within nothing", sums(ledger.Query{Within: []ledger.Within{}}), map[string]int64{})
	})
}

func TestRetentionKeepsTotalsAndSaysWhatItCovers(t *testing.T) {
	onBoth(t, func(t *testing.T, source string) {
		ctx, leases, db := t.Context(), handover(), open(t, source)
		l := ledger.New(db, leases)
		for i, at := range []int{10, 50, 70, 2000} {
			check(l.Record(ctx, reading("m", int64(i+1), minute(at), minute(at), 1<<i), minute(at)))
		}
		query := ledger.Query{From: minute(45), To: minute(55)}
		for _, c := range []struct {
			keep     ledger.Retention
			bytes    int64
			from, to int
		}{
			{ledger.Retention{}, 2, 45, 55},
			{ledger.Retention{Minutes: time.Hour}, 3, 0, 60},
			{ledger.Retention{Minutes: time.Hour, Hours: time.Hour}, 7, 0, 1440},
		} {
			leases.now = minute(20_000)
			check(l.Compact(ctx, c.keep))
			expect(t, "all", bytesBy(l, ledger.Query{}), map[string]int64{"ann": 15})
			expect(t, "ten minutes", bytesBy(l, query), map[string]int64{"ann": c.bytes})
			if report := must(l.Usage(ctx, query)); !report.From.Equal(minute(c.from)) || !report.To.Equal(minute(c.to)) {
				t.Fatalf("%+v covers %s to %s", c.keep, report.From, report.To)
			}
		}
		if n := rows(db, "usage"); n != 2 {
			t.Fatalf("%d rows are left of two days", n)
		}
	})
}

func TestADayAwayAndClockStepsChargeNoWrongUser(t *testing.T) {
	onBoth(t, func(t *testing.T, source string) {
		l := ledger.New(open(t, source), handover())
		for i, c := range []struct {
			at, age, received int
			want              string
		}{
			{2000, 1440, 3440, "ann"},              // the controller was away for a day
			{2870, 10, 3000, ledger.HolderChanged}, // its clock has jumped two hours ahead
			{2950, 10, 2840, ledger.HolderChanged}, // or back
			{1000, 10, 1130, "ann"},                // which matters only near a change of holder
			{2950, 0, 9000, hostile},               // the gateway has rebooted, and knows no age
		} {
			r := reading("m", int64(i+1), minute(c.at), minute(c.at), 1<<i)
			r.Age = time.Duration(c.age) * time.Minute
			check(l.Record(t.Context(), r, minute(c.received)))
			if sums := bytesBy(l, ledger.Query{}); sums[c.want]&(1<<i) == 0 {
				t.Fatalf("%+v: %v", c, sums)
			}
		}
	})
}

func TestAChangeOfMeterBillsNoTimeTwice(t *testing.T) {
	onBoth(t, func(t *testing.T, source string) {
		leases := handover()
		l := ledger.New(open(t, source), leases)
		record := func(name string, seq int64, at int, bytes int64) {
			check(l.Record(t.Context(), reading(name, seq, minute(at), minute(at+1), bytes), minute(at+1)))
		}
		record("old", 1, 0, 1)
		record("old", 2, 1, 2)
		leases.pools = []ipam.Pool{{Name: "p", Meters: []string{"new"}}}
		record("new", 1, 1, 2) // from its spool
		record("new", 2, 2, 4)
		record("old", 5, 2, 4)
		expect(t, "billed", bytesBy(l, ledger.Query{}), map[string]int64{"ann": 7})
		if gaps := must(l.Usage(t.Context(), ledger.Query{})).Gaps; len(gaps) != 1 || gaps[0].Meter != "old" {
			t.Fatalf("skipped numbers show as %v", gaps)
		}
		if err := l.Record(t.Context(), reading("old", 6, minute(3), minute(4), -1), minute(4)); !errors.Is(err, fault.Invalid) {
			t.Fatalf("a negative count gives %v", err)
		}
	})
}

func TestALaterSchemaIsRefused(t *testing.T) {
	onBoth(t, func(t *testing.T, source string) {
		must(open(t, source).Exec(t.Context(), `INSERT INTO goose_db_version (version_id, is_applied) VALUES (999, true)`))
		if _, err := sqldb.Open(t.Context(), source); err == nil || !strings.Contains(err.Error(), "upgrade") {
			t.Fatal(err)
		}
	})
}
