// Command demo shows multiip at work on three machines made of namespaces.
package main

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/multiip/multiip/test/internal/lab"
)

func main() {
	needs := lab.Needs{Packages: []string{"demo"}, Product: true}
	if slices.Contains(os.Args, "keep") {
		needs.Doors = 2
	}
	lab.Main(needs, func() int {
		d := demo{t: new(lab.Program)}
		d.build()
		if d.play(); needs.Doors > 0 {
			d.keep()
		}
		return d.t.Close()
	})
}

type demo struct {
	t                       *lab.Program
	login, gateway, outside *lab.Machine

	mu   sync.Mutex
	seen []string // by the outside server: the first request, and the last
}

const url = "http://" + lab.Server

func (d *demo) build() {
	d.outside = lab.NewOutside(d.t)
	d.gateway = lab.NewGateway(d.t, d.outside)
	d.login = lab.NewMachine(d.t, "login")
	lab.Attach(d.login, d.gateway, 0)
	d.login.AddUser("alice", 1001)
	d.login.AddUser("bob", 1002)
	d.login.StartSSHD()
	d.serveFiles()

	heading("A gateway (%s outside), and a login host (%s) that joins it", lab.Edge, lab.Address(0))
	d.gateway.Serve("[controller]\nlisten = \"" + lab.Inside + ":7443\"\n\n[gateway]\ninterval = \"1s\"\nport_block = 200\nflows = true\n")
	show(d.gateway, "multiip pool add users "+lab.PrivatePool+" --nat")
	d.login.Write(lab.ConfigPath, "[agent]\nlinger = \"1s\"\ninterval = \"1s\"\n")
	prompt("root@login", "multiip join TOKEN")
	fmt.Println(d.login.Run("multiip join " + d.gateway.Run("multiip host token")))
	d.login.Serve("")
}

// serveFiles answers /N with N bytes, and notes who asked.
func (d *demo) serveFiles() {
	var listener net.Listener
	d.outside.Do(func() (err error) {
		listener, err = net.Listen("tcp", lab.Server+":80")
		return err
	})
	server := &http.Server{ReadHeaderTimeout: time.Minute, Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		size, _ := strconv.Atoi(strings.TrimPrefix(r.URL.Path, "/"))
		d.mu.Lock()
		d.seen = append(d.seen[:min(len(d.seen), 1)], r.RemoteAddr+" "+r.URL.Path)
		d.mu.Unlock()
		_, _ = io.WriteString(w, strings.Repeat("x", size))
	})}
	go func() { _ = server.Serve(listener) }()
}

func (d *demo) play() {
	heading("Two users log in by ssh, and download with plain curl")
	alice := d.ssh("alice")
	const curl = `curl -so /dev/null -w '%{size_download} bytes to %{local_ip}\n' `
	address := alice.run("echo $MULTIIP_ADDRESS")
	alice.run(curl + url + "/5000000")
	bob := d.ssh("bob")
	bob.run("echo $MULTIIP_ADDRESS")
	bob.run(curl + url + "/300000")
	show(d.gateway, "multiip lease list")

	heading("The outside server saw one address, and a port in each user's block")
	d.mu.Lock()
	seen := d.seen
	d.mu.Unlock()
	fmt.Println(strings.Join(seen, "\n"))
	show(d.gateway, "multiip whois "+strings.Fields(seen[1])[0])

	heading("Bob tries to send from Alice's address")
	if out := bob.run("curl -sS --interface " + address + " " + url + "/1"); !strings.Contains(out, "curl: (7)") {
		d.t.Fatalf("the guard let Bob through")
	}
	d.await("violations", func(rows int) bool { return rows > 0 })
	show(d.gateway, "multiip violations")

	heading("They log out, and their leases end")
	then := time.Now().UTC().Format(time.RFC3339)
	alice.Finish()
	bob.Finish()
	d.await("lease list", func(rows int) bool { return rows == 0 })
	show(d.gateway, "multiip usage")
	show(d.gateway, "multiip whois "+address+" --at "+then)
}

func (d *demo) await(command string, done func(rows int) bool) {
	lab.Eventually(d.t, func() error {
		if rows := len(lab.JSON[struct{}](d.gateway, command)); !done(rows) {
			return fmt.Errorf("multiip %s still has %d rows", command, rows)
		}
		return nil
	})
	time.Sleep(time.Second) // so that a time in whole seconds falls within the leases
}

// shell is a user's ssh session on the login host.
type shell struct {
	*lab.Process
	user     string
	commands int
}

func (d *demo) ssh(user string) *shell {
	return &shell{Process: d.gateway.Start(lab.SSH(user, lab.Address(0)) + "sh"), user: user}
}

func (s *shell) run(command string) string {
	prompt(s.user+"@login", command)
	s.commands++
	begin, end := fmt.Sprintf("<%d>", s.commands), fmt.Sprintf("</%d>", s.commands)
	s.Say(fmt.Sprintf("echo '%s'; %s 2>&1; echo '%s'", begin, command, end))
	_, out, _ := strings.Cut(s.Await(end).Output(), begin)
	out, _, _ = strings.Cut(out, end)
	out = strings.TrimSpace(out)
	fmt.Println(out)
	return out
}

func heading(format string, args ...any) { fmt.Printf("\n== "+format+"\n", args...) }
func prompt(who, command string)         { fmt.Printf("%s$ %s\n", who, command) }

func show(m *lab.Machine, command string) {
	prompt("root@"+m.Name, command)
	fmt.Println(m.Run(command))
}
