// Package procs finds out from /proc which processes run, and as whom.
package procs

import (
	"bytes"
	"fmt"
	"os"
	"slices"
	"strconv"

	"golang.org/x/sys/unix"
)

// ID names one process within a boot. A pid alone may be reused.
type ID struct {
	PID   int    `json:"pid"`
	Start uint64 `json:"start"`
}

// Identify returns the ID of a living process, and its parent's pid.
func Identify(pid int) (id ID, parent int, err error) {
	var buffer [1024]byte
	stat, ok := parseStat(read(pid, "stat", buffer[:]))
	if !ok || stat.dead {
		return id, 0, fmt.Errorf("process %d has ended, or is in a PID namespace that the agent cannot see", pid)
	}
	return ID{pid, stat.start}, stat.parent, nil
}

// Alive reports whether the process still runs.
func (id ID) Alive() bool {
	now, _, err := Identify(id.PID)
	return err == nil && now == id
}

// UIDs returns the real, effective, saved and file system UIDs of a living process, or nothing.
func UIDs(pid int) []uint32 {
	var buffer [512]byte
	uids, zombie := parseStatus(read(pid, "status", buffer[:]))
	if zombie { // but its other threads may run on
		if _, _, err := Identify(pid); err != nil {
			return nil
		}
	}
	return uids
}

// Scan calls each for every UID of every living process.
func Scan(each func(pid int, uid uint32)) error {
	dir, err := os.Open("/proc")
	if err != nil {
		return err
	}
	defer dir.Close()
	names, err := dir.Readdirnames(0)
	for _, name := range names {
		if pid, err := strconv.Atoi(name); err == nil {
			for _, uid := range UIDs(pid) {
				each(pid, uid)
			}
		}
	}
	return err
}

// SharesNetwork reports whether a process is in this one's network namespace.
func SharesNetwork(pid int) bool {
	ours, _ := os.Readlink("/proc/thread-self/ns/net")
	theirs, err := os.Readlink("/proc/" + strconv.Itoa(pid) + "/ns/net")
	return err == nil && ours == theirs
}

// read returns the start of a process's file, in three system calls.
func read(pid int, name string, buffer []byte) []byte {
	fd, err := unix.Open("/proc/"+strconv.Itoa(pid)+"/"+name, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil
	}
	n, _ := unix.Read(fd, buffer)
	_ = unix.Close(fd)
	return buffer[:max(n, 0)]
}

type stat struct {
	dead   bool
	parent int
	start  uint64
}

// parseStat reads the fields after the command's name, which is the user's to
// choose and may have spaces and brackets.
func parseStat(text []byte) (stat, bool) {
	const state, parent, threads, start = 0, 1, 17, 19
	fields := bytes.Fields(text[bytes.LastIndexByte(text, ')')+1:])
	if len(fields) <= start {
		return stat{}, false
	}
	ppid, err1 := strconv.Atoi(string(fields[parent]))
	ticks, err2 := strconv.ParseUint(string(fields[start]), 10, 64)
	dead := bytes.ContainsAny(fields[state], "ZX") && len(fields[threads]) == 1 && fields[threads][0] <= '1'
	return stat{dead, ppid, ticks}, err1 == nil && err2 == nil
}

// parseStatus relies on the kernel escaping line ends in the command's name.
func parseStatus(text []byte) (uids []uint32, zombie bool) {
	_, rest, _ := bytes.Cut(text, []byte("\nUid:"))
	line, _, _ := bytes.Cut(rest, []byte("\n"))
	for field := range bytes.FieldsSeq(line) {
		if uid, err := strconv.ParseUint(string(field), 10, 32); err == nil && !slices.Contains(uids, uint32(uid)) {
			uids = append(uids, uint32(uid))
		}
	}
	return uids, bytes.Contains(text, []byte("\nState:\tZ"))
}
