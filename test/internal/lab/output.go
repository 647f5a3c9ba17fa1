package lab

import (
	"errors"
	"os"
	"strings"
	"sync"
	"syscall"
	"time"
)

// output collects what is written to a pipe. String returns every write that
// came before the call, so a test that has seen an effect also sees the log
// line that preceded it. A copying goroutine alone could lag behind.
type output struct {
	pipe  *os.File
	conn  syscall.RawConn
	ended chan struct{}

	mu   sync.Mutex
	text strings.Builder
}

// newOutput also returns the end to write to, which the caller closes.
func newOutput() (*output, *os.File, error) {
	r, w, err := os.Pipe()
	if err != nil {
		return nil, nil, err
	}
	o := &output{pipe: r, ended: make(chan struct{})}
	if o.conn, err = r.SyscallConn(); err != nil {
		return nil, nil, errors.Join(err, r.Close(), w.Close())
	}
	go func() {
		_ = o.conn.Read(o.drain)
		o.catchUp() // a deadline can pass with text in the pipe
		_ = r.Close()
		close(o.ended)
	}()
	return o, w, nil
}

// drain takes what the pipe holds, without waiting.
func (o *output) drain(fd uintptr) (ended bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	var chunk [4096]byte
	for {
		n, err := syscall.Read(int(fd), chunk[:])
		if n <= 0 {
			return !errors.Is(err, syscall.EAGAIN)
		}
		o.text.Write(chunk[:n])
	}
}

func (o *output) catchUp() { _ = o.conn.Control(func(fd uintptr) { o.drain(fd) }) }

// finish waits for the last writer to close, which a process's children may never do, until a deadline.
func (o *output) finish(deadline time.Time) {
	_ = o.pipe.SetReadDeadline(deadline)
	<-o.ended
}

func (o *output) String() string {
	o.catchUp()
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.String()
}
