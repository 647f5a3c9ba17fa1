package lab

import (
	"fmt"
	"os"
	"slices"
)

// Program is the [T] of a program that is not a test.
type Program struct {
	failed   bool
	cleanups []func()
}

// Helper does nothing.
func (*Program) Helper() {}

// Logf writes to standard error.
func (*Program) Logf(format string, args ...any) { fmt.Fprintf(os.Stderr, format+"\n", args...) }

// Errorf logs a failure.
func (p *Program) Errorf(format string, args ...any) {
	p.failed = true
	p.Logf(format, args...)
}

// Fatalf logs a failure and exits.
func (p *Program) Fatalf(format string, args ...any) {
	p.Errorf(format, args...)
	os.Exit(p.Close())
}

// Failed reports whether anything has.
func (p *Program) Failed() bool { return p.failed }

// Cleanup adds a function for [Program.Close] to call.
func (p *Program) Cleanup(f func()) { p.cleanups = append(p.cleanups, f) }

// Close runs the cleanups, last first, and returns an exit code.
func (p *Program) Close() int {
	cleanups := p.cleanups
	p.cleanups = nil
	for _, f := range slices.Backward(cleanups) {
		f()
	}
	if p.failed {
		return 1
	}
	return 0
}
