package lab

import (
	"strings"
	"testing"
	"time"
)

func TestOutputHasEveryEarlierWrite(t *testing.T) {
	o, w, err := newOutput()
	if err != nil {
		t.Fatal(err)
	}
	defer w.Close()
	want := 0
	for _, size := range []int{1, 2, 4096, 3, 1 << 20, 4, 5, 6} {
		if _, err := w.WriteString(strings.Repeat("x", size)); err != nil {
			t.Fatal(err)
		}
		want += size
		if got := len(o.String()); got != want {
			t.Fatalf("has %d bytes of %d", got, want)
		}
	}
	o.finish(time.Now()) // with the writer still there
	if got := len(o.String()); got != want {
		t.Fatalf("keeps %d bytes of %d", got, want)
	}
}
