package spool

import (
	"context"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/multiip/multiip/internal/fault"
	"github.com/multiip/multiip/internal/statefile"
)

func TestItemsWaitInOrderAndBadOnesHoldUpNoOther(t *testing.T) {
	dir := t.TempDir()
	open := func() *Spool[int] {
		s, err := Open(dir, "numbers", statefile.Format[int]{Version: 1, Volatile: true})
		if err != nil {
			t.Fatal(err)
		}
		return s
	}
	s := open()
	for n := 1; n <= 12; n++ {
		if err := s.Put(n); err != nil {
			t.Fatal(err)
		}
	}
	_ = os.Truncate(s.path(2), 5)
	var got []int
	failures := map[int]error{4: fault.Invalid, 9: fault.Unavailable}
	send := func(_ context.Context, n int) error {
		if failures[n] == nil {
			got = append(got, n)
		}
		return failures[n]
	}
	if err := s.Drain(t.Context(), send); err == nil {
		t.Fatal("no error while the receiver is away")
	}
	s, failures = open(), nil
	_ = s.Put(13)
	err := s.Drain(t.Context(), send)
	aside, _ := filepath.Glob(dir + "/*.refused-*")
	if left, _ := s.Backlog(); err != nil || left != 0 || len(aside) != 2 || !slices.Equal(got, []int{1, 3, 5, 6, 7, 8, 9, 10, 11, 12, 13}) {
		t.Fatalf("delivered %v with %v, %d left and %v aside", got, err, left, aside)
	}
}
