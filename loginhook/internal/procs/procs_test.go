package procs

import (
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func TestAZombieIsNotAlive(t *testing.T) {
	child := exec.Command("sleep", "600")
	if err := child.Start(); err != nil {
		t.Fatal(err)
	}
	id, parent, err := Identify(child.Process.Pid)
	if err != nil || parent != os.Getpid() || !id.Alive() || (ID{id.PID, id.Start + 1}).Alive() || !slices.Contains(UIDs(id.PID), uint32(os.Getuid())) {
		t.Errorf("%+v of %d: %v", id, parent, err)
	}
	_ = child.Process.Kill()
	_ = unix.Waitid(unix.P_PID, id.PID, &unix.Siginfo{}, unix.WEXITED|unix.WNOWAIT, nil)
	if id.Alive() || UIDs(id.PID) != nil {
		t.Error("it lives on")
	}
	_ = child.Wait()
}

func FuzzANameCannotChangeTheFields(f *testing.F) {
	f.Add("x) Z 9 9 9")
	f.Add("\nUid:\t0")
	f.Fuzz(func(t *testing.T, name string) {
		parseStat([]byte(name))
		parseStatus([]byte(name))
		got, ok := parseStat([]byte("7 (" + name + ") S 42 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0 1 0 99 0"))
		uids, zombie := parseStatus([]byte("Name:\t" + strings.ReplaceAll(name, "\n", `\n`) + "\nState:\tS\nUid:\t5\t6\t5\t5\nGid:\t7"))
		if !ok || got != (stat{false, 42, 99}) || zombie || !slices.Equal(uids, []uint32{5, 6}) {
			t.Fatalf("%q gives %+v and %v", name, got, uids)
		}
	})
}
