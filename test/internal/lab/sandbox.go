// Package lab builds small networks of machines out of namespaces, for the
// tests, the demo and the benchmarks.
//
// A program that uses it starts again inside a sandbox: mount, network and PID
// namespaces of its own. Whatever happens in there ends with the program, and
// the machine's users, PAM, routes and nftables are never touched.
package lab

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
)

// These tell the program that it is inside.
const (
	envScratch = "MULTIIP_LAB_SCRATCH"
	envLayers  = "MULTIIP_LAB_LAYERS"
	envRoot    = "MULTIIP_LAB_ROOT"
	envPath    = "MULTIIP_LAB_PATH" // as it was outside
)

const path = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"

// Threads enter machines and are then thrown away, which the main one cannot be.
func init() { runtime.LockOSThread() }

// Needs says what a program needs in its sandbox.
type Needs struct {
	// Packages are groups that test/debs knows.
	Packages []string
	// Product has multiip and its PAM module built and installed.
	Product bool
	// Make is a target of the Makefile to build first.
	Make string
	// Doors is how many ports of the real loopback lead into the sandbox: see [Door].
	Doors int
}

// Main runs body in a sandbox, and exits with its result.
func Main(needs Needs, body func() int) {
	var code int
	var err error
	if os.Getenv(envScratch) == "" {
		code, err = launch(needs)
	} else if err = furnish(needs); err == nil {
		code = body()
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "lab:", err)
		code = 1
	}
	os.Exit(code)
}

// Root returns the top of the source tree.
func Root() string { return os.Getenv(envRoot) }

func findRoot() (string, error) {
	dir, err := os.Getwd()
	for ; err == nil && dir != "/"; dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "test/debs")); err == nil {
			return dir, nil
		}
	}
	return "", errors.New("run this inside the source tree")
}

// prepare does what needs the real network: it fetches packages and builds.
func prepare(root string, needs Needs) (layers string, err error) {
	script := `test/debs "$@"`
	if needs.Product {
		script = "make -s all " + binary + " >&2 && " + script
	}
	if needs.Make != "" {
		script = "make -s " + needs.Make + " >&2 && " + script
	}
	cmd := exec.Command("sh", append([]string{"-c", script, "sh"}, needs.Packages...)...)
	cmd.Dir, cmd.Stderr = root, os.Stderr
	out, err := cmd.Output()
	return string(out), err
}

func launch(needs Needs) (int, error) {
	if os.Geteuid() != 0 {
		return 0, errors.New("making namespaces needs root: use sudo")
	}
	root, err := findRoot()
	if err != nil {
		return 0, err
	}
	layers, err := prepare(root, needs)
	if err != nil {
		return 0, err
	}
	interrupts := make(chan os.Signal, 1)
	signal.Notify(interrupts, syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGPIPE)
	scratch, err := os.MkdirTemp("", "multiip-lab-")
	if err != nil {
		return 0, err
	}
	defer os.RemoveAll(scratch)
	cmd := exec.Command("/proc/self/exe", os.Args[1:]...)
	cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
	cmd.Env = append(os.Environ(), envScratch+"="+scratch, envLayers+"="+layers, envRoot+"="+root, envPath+"="+os.Getenv("PATH"), "PATH="+path)
	if cmd.ExtraFiles, err = openDoors(needs.Doors); err != nil {
		return 0, err
	}
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: namespaces, Pdeathsig: syscall.SIGKILL, Setsid: true}
	if err := cmd.Start(); err != nil {
		return 0, err
	}
	go func() {
		<-interrupts
		_ = cmd.Process.Kill() // the end of a PID namespace's first process ends all the others
	}()
	if _ = cmd.Wait(); cmd.ProcessState.ExitCode() < 0 {
		return 130, nil
	}
	return cmd.ProcessState.ExitCode(), nil
}

const namespaces = syscall.CLONE_NEWNS | syscall.CLONE_NEWNET | syscall.CLONE_NEWPID | syscall.CLONE_NEWUTS | syscall.CLONE_NEWIPC

// furnish lays the unpacked packages over /usr, and installs the product on top.
func furnish(needs Needs) error {
	if os.Getpid() != 1 {
		return errors.New(envScratch + " is set outside the lab: unset it")
	}
	script := `
		mount --make-rprivate /
		mount -t proc proc /proc
		mkdir "$S/ram" && mount -t tmpfs tmpfs "$S/ram"
		mkdir "$S/ram/usr" "$S/ram/work"
		mount -t overlay overlay -o "lowerdir=$LOWER,upperdir=$S/ram/usr,workdir=$S/ram/work" /usr
		ip link set lo up
		cp /proc/1/exe /usr/local/bin/lab-self
		ssh-keygen -q -t ed25519 -N '' -f /usr/local/lab-key`
	if needs.Product {
		script += `
		cp "$R/bin/multiip" /usr/local/bin/multiip
		cp "$R/` + binary + `" /usr/local/bin/multiip-daemon
		security=$(dirname "$(ls /lib/*/security/pam_unix.so | head -n 1)")
		case $(realpath "$security") in /usr/*) ;; *) echo "/lib is not part of /usr" && exit 1 ;; esac
		cp "$R/bin/pam_multiip.so" "$security"
		cp "$R/pam/multiip.pam-config" /usr/share/pam-configs/multiip
		chmod a+rx /usr/local/bin/multiip "$security/pam_multiip.so"`
	}
	syscall.Umask(0o022)
	for door := range needs.Doors {
		syscall.CloseOnExec(firstDoor + door)
	}
	cmd := exec.Command("sh", "-ec", script)
	cmd.Env = append(os.Environ(), "S="+scratch(), "R="+Root(), "LOWER="+lower("/usr"))
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("set up the sandbox: %w: %s", err, bytes.TrimSpace(out))
	}
	return nil
}

func scratch() string { return os.Getenv(envScratch) }

// lower returns the overlay layers of a folder: the packages' above the machine's own.
func lower(dir string) string {
	var dirs []string
	for layer := range strings.Lines(os.Getenv(envLayers)) {
		if _, err := os.Stat(strings.TrimSpace(layer) + dir); err == nil {
			dirs = append(dirs, strings.TrimSpace(layer)+dir)
		}
	}
	return strings.Join(append(dirs, dir), ":")
}
