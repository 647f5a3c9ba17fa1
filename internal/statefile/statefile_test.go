package statefile

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestOnlyWholeFilesOfAKnownVersionLoad(t *testing.T) {
	for _, name := range []string{"state.json", "state.json.gz"} {
		path, old, later := filepath.Join(t.TempDir(), name), Format[[]int]{Version: 1}, Format[[]int]{Version: 2}
		if err := old.Save(path, []int{7}); err != nil {
			t.Fatal(err)
		}
		failure := errors.New("disk full")
		if err := Replace(path, func(io.Writer) error { return failure }); !errors.Is(err, failure) {
			t.Fatal(err)
		}
		if got, err := later.Load(path); err != nil || got[0] != 7 {
			t.Fatalf("after a failed write: %v, %v", got, err)
		}
		_ = later.Save(path, []int{8})
		if _, err := old.Load(path); err == nil || errors.Is(err, ErrDamaged) || !strings.Contains(err.Error(), "upgrade") {
			t.Fatalf("a later format: %v", err)
		}
		_ = os.Truncate(path, 20)
		if _, err := later.Load(path); !errors.Is(err, ErrDamaged) {
			t.Fatalf("a cut file: %v", err)
		}
	}
}
