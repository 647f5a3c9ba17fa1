// Package spool is a queue on disk: items wait in numbered files until their
// receiver has them.
package spool

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/multiip/multiip/internal/fault"
	"github.com/multiip/multiip/internal/pace"
	"github.com/multiip/multiip/internal/statefile"
)

const suffix = ".json.gz"

// Spool delivers items in order, at least once. One goroutine may put while another delivers.
type Spool[T any] struct {
	dir     string
	format  statefile.Format[T]
	bell    pace.Bell
	trouble pace.Trouble

	mu      sync.Mutex
	waiting []file
	last    int64
	bytes   int64
}

type file struct{ number, size int64 }

// Open returns the spool in dir, with what earlier runs left in it. What names
// its items in the log.
func Open[T any](dir, what string, format statefile.Format[T]) (*Spool[T], error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	entries, err := os.ReadDir(dir)
	s := &Spool[T]{dir: dir, format: format, bell: pace.NewBell(), trouble: pace.Trouble{Task: "deliver " + what}}
	for _, entry := range entries {
		digits, isItem := strings.CutSuffix(entry.Name(), suffix)
		if number, err := strconv.ParseInt(digits, 10, 64); err == nil && isItem {
			s.note(number)
		}
	}
	return s, err
}

func (s *Spool[T]) path(number int64) string {
	return filepath.Join(s.dir, fmt.Sprintf("%016d%s", number, suffix))
}

func (s *Spool[T]) note(number int64) {
	f := file{number: number}
	if info, err := os.Stat(s.path(number)); err == nil {
		f.size = info.Size()
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.waiting, s.last, s.bytes = append(s.waiting, f), number, s.bytes+f.size
}

// Put adds an item.
func (s *Spool[T]) Put(item T) error {
	number := s.last + 1
	if err := s.format.Save(s.path(number), item); err != nil {
		return err
	}
	s.note(number)
	s.bell.Ring()
	return nil
}

// Backlog returns how many items wait, and their size on disk.
func (s *Spool[T]) Backlog() (items int, bytes int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.waiting), s.bytes
}

// Deliver sends items as they come, until ctx ends.
func (s *Spool[T]) Deliver(ctx context.Context, send func(context.Context, T) error) {
	s.bell.Loop(ctx, time.Second, func() { s.trouble.Note(ctx, s.Drain(ctx, send)) })
}

// Drain sends the waiting items, and stops at the first that fails. An item that
// is damaged, or refused as invalid, is set aside so that it holds up no other.
func (s *Spool[T]) Drain(ctx context.Context, send func(context.Context, T) error) error {
	s.mu.Lock()
	waiting := slices.Clone(s.waiting)
	s.mu.Unlock()
	for _, f := range waiting {
		path := s.path(f.number)
		item, err := s.format.Load(path)
		if err == nil {
			err = send(ctx, item)
		}
		switch {
		case err == nil:
			err = os.Remove(path)
		case errors.Is(err, statefile.ErrDamaged) || errors.Is(err, fault.Invalid):
			aside := fmt.Sprintf("%s.refused-%d", path, time.Now().Unix())
			slog.Error("setting a spooled file aside", "file", aside, "error", err)
			err = os.Rename(path, aside)
		}
		if _, gone := os.Stat(path); !errors.Is(gone, fs.ErrNotExist) {
			return err
		}
		s.mu.Lock()
		s.waiting, s.bytes = s.waiting[1:], s.bytes-f.size
		s.mu.Unlock()
	}
	return nil
}
