package pace

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestARestGrowsWithTheWorkUpToALimit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for work, want := range map[time.Duration]time.Duration{0: 0, 100 * time.Millisecond: 5 * time.Second, time.Hour: 20 * time.Second} {
			if got := time.Until(Rested(time.Now().Add(-work), 50)); got != want {
				t.Errorf("the rest after %s of work is %s, want %s", work, got, want)
			}
		}
	})
}
