package lab

import (
	"io"
	"net"
	"os"
	"path/filepath"
	"strconv"
)

// firstDoor is the descriptor of the first listener that the sandbox inherits.
const firstDoor = 3

func openDoors(n int) (files []*os.File, _ error) {
	for range n {
		listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
		if err != nil {
			return nil, err
		}
		file, err := listener.File()
		if _ = listener.Close(); err != nil {
			return nil, err
		}
		files = append(files, file)
	}
	return files, nil
}

// Door makes the nth port of the real loopback lead to an address, as a machine reaches it, and returns that port.
func Door(n int, from *Machine, to string) int {
	listener, err := net.FileListener(os.NewFile(uintptr(firstDoor+n), "door"))
	from.check(err)
	pass := func(to, from net.Conn) {
		_, _ = io.Copy(to, from)
		_ = to.Close()
	}
	go func() {
		for outer, err := listener.Accept(); err == nil; outer, err = listener.Accept() {
			var inner net.Conn
			if from.As(0, func() (err error) { inner, err = net.Dial("tcp", to); return err }) != nil {
				_ = outer.Close()
				continue
			}
			go pass(inner, outer)
			go pass(outer, inner)
		}
	}()
	return listener.Addr().(*net.TCPAddr).Port
}

// Give puts a file where whoever has started the program, by sudo or not, can read it until its end.
func Give(m *Machine, name, content string) (path string) {
	path = filepath.Join(scratch(), name)
	uid, _ := strconv.Atoi(os.Getenv("SUDO_UID"))
	m.check(os.WriteFile(path, []byte(content), 0o600))
	m.check(os.Chown(path, uid, -1))
	m.check(os.Chmod(scratch(), 0o711))
	return path
}
