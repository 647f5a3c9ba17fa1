package export

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"log/slog"
	"net/url"
	"os"
	"os/user"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/multiip/multiip/internal/sheet"
	"github.com/multiip/multiip/internal/statefile"
	"github.com/multiip/multiip/ipam"
	"github.com/multiip/multiip/mapsync"
)

// File is a copy of the live map on disk.
type File struct {
	Path string
	// Format is "pmacct", "csv" or "hosts".
	Format string
	Mode   fs.FileMode
	// Group, if set, owns the file.
	Group string
	// Domain, if set, ends the names in a hosts file.
	Domain string
	// PIDFile, if set, names the pmacct daemon or the dnsmasq that is told of each change.
	PIDFile string
}

// writer keeps some files.
type writer struct {
	files  []File
	leases *mapsync.Replica
	cursor string
	// want has each file's content, and untold whether its reader has yet to hear of it.
	want   [][]byte
	untold []bool
}

func newWriter(files []File, leases *mapsync.Replica) *writer {
	return &writer{files: files, leases: leases, want: make([][]byte, len(files)), untold: make([]bool, len(files))}
}

// write makes each file right, whatever has happened to it.
func (w *writer) write() (err error) {
	if cursor := w.leases.Cursor(); cursor != w.cursor && len(w.files) > 0 {
		leases := w.leases.Select(ipam.Lease.Held)
		for i, f := range w.files {
			w.cursor, w.want[i] = cursor, f.render(leases)
		}
	}
	for i, f := range w.files {
		if have, _ := os.ReadFile(f.Path); !bytes.Equal(have, w.want[i]) {
			if failed := f.publish(w.want[i]); failed != nil {
				err = errors.Join(err, failed)
				continue
			}
			w.untold[i] = f.PIDFile != ""
		}
		if w.untold[i] {
			failed := reload(f.PIDFile)
			w.untold[i], err = failed != nil, errors.Join(err, failed)
		}
	}
	return err
}

func (f File) publish(content []byte) error {
	gid := -1
	if f.Group != "" {
		group, err := user.LookupGroup(f.Group)
		if err != nil {
			return err
		}
		gid, _ = strconv.Atoi(group.Gid) // a number on Linux
	}
	return statefile.Publish(f.Path, f.Mode, gid, content)
}

func (f File) render(leases []ipam.Lease) []byte {
	const notice = " Written by multiip whenever a lease begins or ends.\n"
	var out bytes.Buffer
	switch f.Format {
	case "pmacct":
		out.WriteString("!" + notice)
		for _, end := range []string{"src_net", "dst_net"} {
			for _, lease := range leases {
				fmt.Fprintf(&out, "set_label=%s %s=%s\n", pmacctLabel(lease.User), end, lease.Address)
			}
		}
	case "hosts":
		out.WriteString("#" + notice)
		for _, lease := range leases {
			fmt.Fprintf(&out, "%s\t%s\n", lease.Address, strings.TrimSuffix(hostLabel(lease.User)+"."+lease.Host+"."+f.Domain, "."))
		}
	default:
		rows := [][]string{{"address", "user", "uid", "host", "pool", "start"}}
		for _, l := range leases {
			rows = append(rows, []string{l.Address.String(), l.User, fmt.Sprint(l.UID), l.Host, l.Pool, l.Start.UTC().Format(time.RFC3339)})
		}
		_ = sheet.Write(&out, rows) // into memory
	}
	return out.Bytes()
}

// pmacctLabel escapes a name as URLs do. A name too long for pmacct's lines is cut.
func pmacctLabel(name string) string {
	const limit = 180
	return shorten(strings.ReplaceAll(url.QueryEscape(name), "%40", "@"), name, limit)
}

var notInLabel = regexp.MustCompile(`[^a-z0-9]+`)

// hostLabel makes a name fit for DNS. One that had to change gets a digest, so that no two users share a label.
func hostLabel(name string) string {
	const limit = 63
	label := strings.Trim(notInLabel.ReplaceAllString(strings.ToLower(name), "-"), "-")
	if label == name {
		return shorten(label, name, limit)
	}
	return shorten(cmp.Or(label, "user")+digest(name), name, limit)
}

func shorten(label, name string, limit int) string {
	if len(label) <= limit {
		return label
	}
	return label[:limit-len(digest(name))] + digest(name)
}

func digest(name string) string { return fmt.Sprintf("--%08x", crc32.ChecksumIEEE([]byte(name))) }

// reloadSignals has the programs that can be told. Any other would be ended by the signal.
var reloadSignals = map[string]syscall.Signal{
	"nfacctd": syscall.SIGUSR2, "sfacctd": syscall.SIGUSR2, "pmacctd": syscall.SIGUSR2, "uacctd": syscall.SIGUSR2, "dnsmasq": syscall.SIGHUP,
}

// reload tells a daemon to read its files again. One that does not run will read them when it starts.
func reload(pidFile string) error {
	text, err := os.ReadFile(pidFile)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	pid, _ := strconv.Atoi(string(bytes.TrimSpace(text)))
	name, _ := os.ReadFile(fmt.Sprintf("/proc/%d/comm", pid))
	if signal, known := reloadSignals[string(bytes.TrimSpace(name))]; known {
		return os.NewSyscallError("signal the process in "+pidFile, syscall.Kill(pid, signal))
	}
	slog.Warn("the process in a pid_file is not a pmacct daemon or dnsmasq, so it is not told of the map", "file", pidFile)
	return nil
}
