// Command bench measures multiip beside its baselines, in one run, and says
// which targets are met. Its arguments choose among agent, agent6, leases,
// gateway, ledger, collector, shared and billing.
package main

import (
	"fmt"
	"os"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/multiip/multiip/test/internal/lab"
)

var benchmarks = []struct {
	name string
	run  func(*bench)
}{
	{"agent", func(b *bench) { b.agent(false) }},
	{"leases", (*bench).leases},
	{"gateway", (*bench).gateway},
	{"ledger", (*bench).ledger},
	{"collector", (*bench).collector},
	{"shared", (*bench).shared},
	{"billing", func(b *bench) { b.rating(); b.blocking() }},
	{"agent6", func(b *bench) { b.agent(true) }}, // last, since the kernel is busy long after it
}

func main() {
	if len(os.Args) == 2 && os.Args[1] == "log-in" { // inside a machine
		logIn()
		return
	}
	lab.Main(lab.Needs{Packages: []string{"demo", "test", "meters"}, Product: true}, func() int {
		release, _ := os.ReadFile("/proc/sys/kernel/osrelease")
		fmt.Printf("%d cores, %s, Linux %s", runtime.NumCPU(), runtime.Version(), release)
		code, missed := 0, 0
		for _, benchmark := range benchmarks {
			if len(os.Args) == 1 || slices.Contains(os.Args, benchmark.name) {
				fmt.Printf("\n== %s\n", benchmark.name)
				b := &bench{Program: new(lab.Program)}
				benchmark.run(b)
				code, missed = max(code, b.Close()), missed+b.missed
			}
		}
		fmt.Printf("\ntargets missed: %d\n", missed)
		return code
	})
}

// bench is one benchmark under way.
type bench struct {
	*lab.Program
	missed int
}

func (b *bench) check(err error) {
	if err != nil {
		b.Fatalf("%v", err)
	}
}

// note reports a figure that has no target.
func (b *bench) note(what, format string, args ...any) {
	fmt.Printf("%-58s %s\n", what, fmt.Sprintf(format, args...))
}

func (b *bench) judge(what string, value float64, unit, bound string, target float64, met bool, detail string) {
	verdict := "met"
	if !met {
		verdict = "MISSED"
		b.missed++
	}
	b.note(what, "%-10s %-15s %-6s %s", fmt.Sprintf("%.3g%s", value, unit), fmt.Sprintf("%s %g%s", bound, target, unit), verdict, detail)
}

func (b *bench) atLeast(what string, value, target float64, detail string) {
	b.judge(what, value, "x", ">=", target, value >= target, detail)
}

func (b *bench) atMost(what string, value, target float64, unit, detail string) {
	b.judge(what, value, unit, "<=", target, value <= target, detail)
}

func ratio(a, b time.Duration) float64 { return float64(a) / float64(b) }

func against(a, b time.Duration) string { return fmt.Sprintf("%s against %s", brief(a), brief(b)) }

// brief keeps three figures.
func brief(d time.Duration) time.Duration {
	unit := time.Duration(1)
	for d/unit >= 1000 {
		unit *= 10
	}
	return d.Round(unit)
}

func timed(f func()) time.Duration {
	began := time.Now()
	f()
	return time.Since(began)
}

func quantile(times []time.Duration, q float64) time.Duration {
	return slices.Sorted(slices.Values(times))[int(q*float64(len(times)-1))]
}

// race runs the contestants in turn, some rounds over, so that all meet the same
// noise, and returns a quantile of each one's times.
func race(rounds int, q float64, contestants ...func() time.Duration) []time.Duration {
	times := make([][]time.Duration, len(contestants))
	for range rounds {
		for i, run := range contestants {
			times[i] = append(times[i], run())
		}
	}
	results := make([]time.Duration, len(times))
	for i := range times {
		results[i] = quantile(times[i], q)
	}
	return results
}

// The quantiles that races are judged by.
const (
	best   = 0
	median = 0.5
)

// peakMemory returns the most that a process has had resident, in MiB.
func peakMemory(p *lab.Process) float64 {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.PID()))
	_, rest, _ := strings.Cut(string(status), "VmHWM:")
	kib, _ := strconv.ParseFloat(strings.Fields(rest)[0], 64)
	return kib / 1024
}

// cpuTime returns what a process and its living children have used.
func cpuTime(pid int) (used time.Duration) {
	const tick, userField = 10 * time.Millisecond, 11
	stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	for _, field := range strings.Fields(string(stat[strings.LastIndexByte(string(stat), ')')+1:]))[userField : userField+2] {
		ticks, _ := strconv.Atoi(field)
		used += time.Duration(ticks) * tick
	}
	children, _ := os.ReadFile(fmt.Sprintf("/proc/%d/task/%[1]d/children", pid))
	for field := range strings.FieldsSeq(string(children)) {
		child, _ := strconv.Atoi(field)
		used += cpuTime(child)
	}
	return used
}
