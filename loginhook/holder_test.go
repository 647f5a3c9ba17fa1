package loginhook

import (
	"testing"
	"time"
)

func TestALoginGetsInBetweenSteps(t *testing.T) {
	var a Agent
	started, loggedIn := make(chan struct{}), false
	go func() {
		<-started
		a.mu.Lock()
		defer a.mu.Unlock()
		loggedIn = true
	}()
	before, steps := 0, make([]int, 10_000)
	oneByOne(&a, steps, func(int) {
		if before == 0 {
			close(started)
		}
		if !loggedIn {
			before++
			time.Sleep(time.Millisecond)
		}
	})
	if before == len(steps) {
		t.Fatal("the login waited for every step")
	}
}
