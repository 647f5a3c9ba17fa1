package lab

import (
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"time"
)

// patience is how long anything may take on a machine that is busy with other tests.
const patience = 60 * time.Second

// Process is a shell command on a machine.
type Process struct {
	t      T
	script string
	cmd    *exec.Cmd
	stdin  io.WriteCloser
	done   chan struct{}

	stdout, stderr *output
}

// Start runs a script as root in the background. With "exec" before its last command, signals reach that command.
func (m *Machine) Start(script string) *Process {
	m.t.Helper()
	p := &Process{t: m.t, script: script, done: make(chan struct{}), cmd: exec.Command("/bin/sh", "-ec", script)}
	p.cmd.Env = []string{"PATH=" + path, "HOME=/home", "LANG=C.UTF-8", "GORACE=atexit_sleep_ms=0"}
	m.Do(func() (err error) {
		var stdout, stderr *os.File
		if p.stdout, stdout, err = newOutput(); err != nil {
			return err
		}
		defer stdout.Close()
		if p.stderr, stderr, err = newOutput(); err != nil {
			return err
		}
		defer stderr.Close()
		p.cmd.Stdout, p.cmd.Stderr = stdout, stderr
		if p.stdin, err = p.cmd.StdinPipe(); err != nil {
			return err
		}
		return p.cmd.Start()
	})
	go func() {
		_ = p.cmd.Wait()
		deadline := time.Now().Add(time.Second)
		p.stdout.finish(deadline)
		p.stderr.finish(deadline)
		close(p.done)
	}()
	return p
}

// Try runs a script, and returns its result.
func (m *Machine) Try(script string) Result {
	m.t.Helper()
	return m.Start(script).Finish()
}

// Run runs a script that must succeed, and returns its output.
func (m *Machine) Run(script string) string {
	m.t.Helper()
	result := m.Try(script)
	if result.Code != 0 {
		m.t.Fatalf("%s: %s: %s", m.Name, script, result)
	}
	return result.Stdout
}

// Result is what a process has put out, without space at the ends.
type Result struct {
	Stdout, Stderr string
	Code           int
}

func (r Result) String() string { return fmt.Sprintf("exit %d\n%s\n%s", r.Code, r.Stdout, r.Stderr) }

// Output returns all that the process has written so far.
func (p *Process) Output() string { return p.stdout.String() + p.stderr.String() }

// PID returns the process's number outside its machine.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Say writes a line to the process.
func (p *Process) Say(line string) { _, _ = io.WriteString(p.stdin, line+"\n") }

// Signal sends a signal.
func (p *Process) Signal(signal syscall.Signal) { _ = p.cmd.Process.Signal(signal) }

// Ended reports whether the process has.
func (p *Process) Ended() bool {
	select {
	case <-p.done:
		return true
	default:
		return false
	}
}

// Finish closes the process's input, and waits for its end.
func (p *Process) Finish() Result {
	p.t.Helper()
	_ = p.stdin.Close()
	select {
	case <-p.done:
	case <-time.After(patience):
		p.t.Fatalf("%s does not end:\n%s", p.script, p.Output())
	}
	return Result{strings.TrimSpace(p.stdout.String()), strings.TrimSpace(p.stderr.String()), p.cmd.ProcessState.ExitCode()}
}

// Stop sends a signal, and waits for the end.
func (p *Process) Stop(signal syscall.Signal) Result {
	p.t.Helper()
	p.Signal(signal)
	return p.Finish()
}

// Await waits until the process has written some text.
func (p *Process) Await(text string) *Process {
	p.t.Helper()
	Eventually(p.t, func() error {
		ended := p.Ended()
		if strings.Contains(p.Output(), text) {
			return nil
		}
		err := fmt.Errorf("%s has not said %q:\n%s", p.script, text, p.Output())
		if ended {
			p.t.Fatalf("%v", err)
		}
		return err
	})
	return p
}

// Eventually waits until check returns nil.
func Eventually(t T, check func() error) {
	t.Helper()
	deadline := time.Now().Add(patience)
	for pause := 2 * time.Millisecond; ; pause = min(2*pause, 200*time.Millisecond) {
		err := check()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("after %s: %v", patience, err)
		}
		time.Sleep(pause)
	}
}

// Quote makes text one word of a script.
func Quote(text string) string { return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'" }
