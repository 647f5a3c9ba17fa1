// Package statefile keeps values in versioned JSON files that are replaced
// whole or not at all. A name that ends in ".gz" is compressed.
package statefile

import (
	"bufio"
	"bytes"
	"cmp"
	"compress/gzip"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
)

// ErrDamaged means that a file exists but does not hold a whole value.
var ErrDamaged = errors.New("damaged")

// Format describes the files that hold a T.
type Format[T any] struct {
	Version int
	// Volatile files survive the death of the process but not a loss of power,
	// and cost no disk flush.
	Volatile bool
}

type envelope[T any] struct {
	Version int `json:"version"`
	Data    T   `json:"data"`
}

// Load reads the file at path.
func (f Format[T]) Load(path string) (T, error) {
	var env envelope[T]
	raw, err := os.ReadFile(path)
	if err != nil {
		return env.Data, err
	}
	if raw, err = inflate(path, raw); err == nil {
		err = json.Unmarshal(raw, &env)
	}
	switch {
	case env.Version > f.Version:
		err = fmt.Errorf("%s has format %d, and this multiip reads up to %d: upgrade multiip", path, env.Version, f.Version)
	case err != nil:
		err = fmt.Errorf("%s is %w: %w", path, ErrDamaged, err)
	case env.Version < 1:
		err = fmt.Errorf("%s is %w: it has no format version", path, ErrDamaged)
	}
	return env.Data, err
}

// Resume is [Format.Load] for state that a role can do without. A file that is
// missing or damaged gives the zero value, and the latter is logged.
func (f Format[T]) Resume(path string) (value T, damaged bool, err error) {
	loaded, err := f.Load(path)
	switch {
	case errors.Is(err, ErrDamaged):
		slog.Warn("starting without a state file", "error", err)
		return value, true, nil
	case errors.Is(err, fs.ErrNotExist):
		return value, false, nil
	}
	return loaded, false, err
}

// Save replaces the file at path. Only its owner can read it.
func (f Format[T]) Save(path string, value T) error {
	return replace(path, !f.Volatile, func(file *os.File) error {
		if !strings.HasSuffix(path, ".gz") {
			return json.NewEncoder(file).Encode(envelope[T]{f.Version, value})
		}
		buffered := bufio.NewWriter(file)
		packed, _ := gzip.NewWriterLevel(buffered, gzip.BestSpeed) // the level is valid
		return cmp.Or(json.NewEncoder(packed).Encode(envelope[T]{f.Version, value}), packed.Close(), buffered.Flush())
	})
}

// Replace writes a file of any format so that a reader, even after a loss of
// power, sees either the old content or the new. Only its owner can read it.
func Replace(path string, write func(io.Writer) error) error {
	return replace(path, true, func(file *os.File) error { return write(file) })
}

// Publish replaces a file that other programs read. It has its mode, and its
// group unless that is -1, from its first instant.
func Publish(path string, mode fs.FileMode, group int, content []byte) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	return replace(path, false, func(file *os.File) error {
		_, err := file.Write(content)
		return errors.Join(err, file.Chown(-1, group), file.Chmod(mode))
	})
}

// Rewrite is [Replace] for a file that exists, and keeps its mode.
func Rewrite(path string, content []byte) error {
	info, err := os.Stat(path)
	if err != nil {
		return err
	}
	return replace(path, true, func(file *os.File) error {
		_, err := file.Write(content)
		return errors.Join(err, file.Chmod(info.Mode()))
	})
}

func replace(path string, flush bool, write func(*os.File) error) error {
	dir := filepath.Dir(path)
	// A fixed name, so that crashes leave no growing pile.
	temp := filepath.Join(dir, "."+filepath.Base(path)+".new")
	_ = os.Remove(temp)
	file, err := os.OpenFile(temp, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	if err = write(file); err == nil && flush {
		err = file.Sync()
	}
	if err = errors.Join(err, file.Close()); err == nil {
		err = os.Rename(temp, path)
	}
	if err != nil {
		_ = os.Remove(temp)
		return err
	}
	if flush {
		return syncDir(dir)
	}
	return nil
}

func syncDir(path string) error {
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

func inflate(path string, raw []byte) ([]byte, error) {
	if !strings.HasSuffix(path, ".gz") {
		return raw, nil
	}
	r, err := gzip.NewReader(bytes.NewReader(raw))
	if err != nil {
		return nil, err
	}
	return io.ReadAll(r)
}

// LoadAll returns the values in a folder, which it makes. It drops damaged files.
func (f Format[T]) LoadAll(dir string) ([]T, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	entries, err := os.ReadDir(dir)
	var values []T
	for _, entry := range entries {
		path := filepath.Join(dir, entry.Name())
		if filepath.Ext(path) != ".json" {
			continue
		}
		switch value, err := f.Load(path); {
		case err == nil:
			values = append(values, value)
		case errors.Is(err, ErrDamaged):
			slog.Warn("dropping a damaged file", "error", err)
			_ = os.Remove(path)
		case !errors.Is(err, fs.ErrNotExist):
			return nil, err
		}
	}
	return values, err
}
