package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// input is a file that a command reads.
type input struct {
	io.Reader
	name string
}

// eachInput opens one file after another. "-" is standard input.
func eachInput(paths []string, read func(input) error) error {
	for _, path := range paths {
		file := os.Stdin
		if path != "-" {
			var err error
			if file, err = os.Open(path); err != nil {
				return err
			}
		}
		if path == "-" || strings.HasPrefix(path, copies) {
			path = "the input"
		}
		if err := errors.Join(read(input{file, path}), file.Close()); err != nil {
			return err
		}
	}
	return nil
}

const copies = "/proc/self/fd/"

// rereadable returns the paths with a copy in place of each pipe. The copies have no name, and last until forget.
func rereadable(paths []string) (plain []string, forget func(), err error) {
	var open []*os.File
	forget = func() {
		for _, file := range open {
			_ = file.Close()
		}
	}
	for _, path := range paths {
		if info, err := os.Stat(path); path != "-" && (err != nil || info.Mode().IsRegular() || info.IsDir()) {
			plain = append(plain, path)
			continue
		}
		copied, err := os.CreateTemp("", "multiip-")
		if err != nil {
			return nil, forget, err
		}
		open, plain = append(open, copied), append(plain, fmt.Sprint(copies, copied.Fd()))
		if err := cmp.Or(os.Remove(copied.Name()), eachInput([]string{path}, func(in input) error {
			_, err := io.Copy(copied, in)
			return err
		})); err != nil {
			return nil, forget, err
		}
	}
	return plain, forget, nil
}

// progress shows on a terminal how much of some files has been read.
type progress struct {
	io.Reader
	what        string
	done, total int64
	shown       time.Time
}

func newProgress(what string, paths []string) *progress {
	p := &progress{what: what}
	if _, err := unix.IoctlGetTermios(int(os.Stderr.Fd()), unix.TCGETS); err != nil {
		return p
	}
	for _, path := range paths {
		if info, err := os.Stat(path); err == nil {
			p.total += info.Size()
		}
	}
	return p
}

func (p *progress) follow(in input) input {
	p.Reader = in.Reader
	return input{p, in.name}
}

func (p *progress) Read(into []byte) (int, error) {
	n, err := p.Reader.Read(into)
	if p.done += int64(n); p.total > 0 && time.Since(p.shown) > 200*time.Millisecond {
		p.shown = time.Now()
		fmt.Fprintf(os.Stderr, "\r%s: %d%%", p.what, min(100, 100*p.done/p.total))
	}
	return n, err
}

func (p *progress) end() {
	if !p.shown.IsZero() {
		fmt.Fprint(os.Stderr, "\r\x1b[K")
	}
}
