package lab

import (
	"bufio"
	"crypto/rand"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"syscall"

	"golang.org/x/sys/unix"
)

// T is the part of [testing.T] that the lab uses.
type T interface {
	Helper()
	Fatalf(format string, args ...any)
	Errorf(format string, args ...any)
	Logf(format string, args ...any)
	Failed() bool
	Cleanup(func())
}

// Machine has its own network, processes, host name, users, /etc, /var and /run.
// Its methods fail the test rather than return errors.
type Machine struct {
	Name string
	t    T
	id   string
	init *exec.Cmd
}

// bootScript is the machine's first process. /etc and /var outlast a reboot.
const bootScript = `
	mount --make-rprivate /
	mount -t proc proc /proc
	mkdir -p "$RAM/etc" "$RAM/etc.work" "$RAM/var" "$RAM/var.work" "$DISK"
	mount -t overlay overlay -o "lowerdir=$ETC,upperdir=$RAM/etc,workdir=$RAM/etc.work" /etc
	mount -t overlay overlay -o "lowerdir=/var,upperdir=$RAM/var,workdir=$RAM/var.work" /var
	mkdir -p /var/lib/multiip
	mount --bind "$DISK" /var/lib/multiip
	if [ ! -e /etc/lab ]; then
		rm -rf /etc/multiip /etc/resolv.conf /etc/cron.d /etc/crontab /etc/nologin
		touch /etc/lab /etc/resolv.conf
		printf '%s\n' root:x:0:0::/home:/bin/sh sshd:x:101:65534::/run/sshd:/bin/false postgres:x:102:102::/tmp:/bin/sh \
			tcpdump:x:103:65534::/:/bin/false nobody:x:65534:65534::/:/bin/sh >/etc/passwd
		printf '%s\n' root:x:0: tty:x:5: shadow:x:42: crontab:x:101: postgres:x:102: users:x:100: nogroup:x:65534: >/etc/group
		printf '%s\n' 'root:*:19000::::::' 'nobody:*:19000::::::' >/etc/shadow
		printf '%s\n' 'passwd: files' 'group: files' 'shadow: files' 'hosts: files' 'protocols: files' 'services: files' >/etc/nsswitch.conf
		echo "127.0.0.1 localhost $NAME" >/etc/hosts
		: >/etc/subuid
		sed -i -E '/pam_(loginuid|motd|mail|systemd|selinux|keyinit|limits)/d' /etc/pam.d/*
	fi
	cd /
	for dir in /run /home /tmp; do mount -t tmpfs tmpfs $dir; done
	chmod 755 /run /home
	cat /proc/sys/kernel/random/uuid >/run/boot_id
	mount --bind /run/boot_id /proc/sys/kernel/random/boot_id
	echo "$NAME" >/proc/sys/kernel/hostname
	echo '0 2147483647' >/proc/sys/net/ipv4/ping_group_range
	echo 0 | tee /proc/sys/net/ipv6/conf/*/accept_dad /proc/sys/net/ipv4/conf/*/rp_filter /proc/sys/net/ipv4/ip_forward >/dev/null
	ip link set lo up
	echo booted
	while :; do sleep 1d & wait; done`

// NewMachine boots a machine that has only a loopback interface.
func NewMachine(t T, name string) *Machine {
	m := &Machine{Name: name, t: t, id: name + "-" + rand.Text()[:8]}
	m.boot()
	t.Cleanup(func() {
		m.halt()
		_ = os.RemoveAll(m.Disk())
	})
	return m
}

func (m *Machine) boot() {
	m.t.Helper()
	m.init = exec.Command("sh", "-ec", bootScript)
	m.init.Env = []string{"PATH=" + path, "NAME=" + m.Name, "ETC=" + lower("/etc"), "RAM=" + filepath.Join(scratch(), "ram", m.id), "DISK=" + m.Disk()}
	m.init.SysProcAttr, m.init.Stderr = &syscall.SysProcAttr{Cloneflags: namespaces}, os.Stderr
	out, err := m.init.StdoutPipe()
	if err == nil {
		err = m.init.Start()
	}
	if err == nil {
		_, err = bufio.NewReader(out).ReadString('\n')
	}
	m.check(err)
}

func (m *Machine) halt() {
	_ = m.init.Process.Kill()
	_ = m.init.Wait()
}

// Reboot ends every process, and starts again with no link.
func (m *Machine) Reboot() {
	m.Try("ip -o link show type veth | sed -E 's/^[0-9]+: ([^@]+)@.*/link del \\1/' | ip -batch -")
	m.halt()
	m.boot()
}

func (m *Machine) check(err error) {
	m.t.Helper()
	if err != nil {
		m.t.Fatalf("%s: %v", m.Name, err)
	}
}

// Path returns where a file of the machine is seen from outside.
func (m *Machine) Path(inside string) string {
	return fmt.Sprintf("/proc/%d/root%s", m.init.Process.Pid, inside)
}

// Disk returns the folder that the machine has as /var/lib/multiip. It is on a real disk.
func (m *Machine) Disk() string { return filepath.Join(scratch(), m.id) }

// Write creates a file.
func (m *Machine) Write(inside, content string) {
	m.t.Helper()
	m.check(os.MkdirAll(filepath.Dir(m.Path(inside)), 0o755))
	m.check(os.WriteFile(m.Path(inside), []byte(content), 0o644))
}

// Append adds to a file.
func (m *Machine) Append(inside, content string) {
	m.t.Helper()
	m.Write(inside, m.Read(inside)+content)
}

// Read returns a file's content, or nothing if there is no such file.
func (m *Machine) Read(inside string) string {
	content, _ := os.ReadFile(m.Path(inside))
	return string(content)
}

// As runs f on a thread that is inside the machine and has a UID, with no
// privilege unless that is 0. Sockets and processes that f makes belong there.
// F must not fail the test, as it is not on the test's goroutine.
func (m *Machine) As(uid uint32, f func() error) error {
	done := make(chan error)
	go func() {
		runtime.LockOSThread()
		err := m.enter(uid)
		if err == nil {
			err = f()
		}
		done <- err
	}()
	return <-done
}

// Do is [Machine.As] for root, and fails the test if f fails.
func (m *Machine) Do(f func() error) {
	m.t.Helper()
	m.check(m.As(0, f))
}

func (m *Machine) enter(uid uint32) error {
	pidfd, err := unix.PidfdOpen(m.init.Process.Pid, 0)
	if err != nil {
		return err
	}
	defer unix.Close(pidfd)
	if err := unix.Unshare(unix.CLONE_FS); err != nil {
		return err
	}
	if err := unix.Setns(pidfd, namespaces); err != nil || uid == 0 {
		return err
	}
	// The bare system call changes only this thread.
	if _, _, errno := unix.RawSyscall(unix.SYS_SETRESUID, uintptr(uid), uintptr(uid), uintptr(uid)); errno != 0 {
		return errno
	}
	return nil
}

// Link joins two machines by a veth pair.
func Link(a *Machine, aName string, b *Machine, bName string) {
	a.t.Helper()
	out, err := exec.Command("ip", "link", "add", aName, "netns", fmt.Sprint(a.init.Process.Pid),
		"type", "veth", "peer", "name", bName, "netns", fmt.Sprint(b.init.Process.Pid)).CombinedOutput()
	if err != nil {
		a.t.Fatalf("link %s and %s: %v: %s", a.Name, b.Name, err, out)
	}
	a.Run("ip link set " + aName + " up")
	b.Run("ip link set " + bName + " up")
}

// AddUser makes an account in the group "users".
func (m *Machine) AddUser(name string, uid uint32) {
	m.Append("/etc/passwd", fmt.Sprintf("%s:x:%d:100::/tmp:/bin/sh\n", name, uid))
	m.Append("/etc/shadow", name+":*:19000::::::\n")
}
