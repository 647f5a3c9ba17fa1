// Package install tests the packages and `make install`, in a root that has no other multiip.
package install

import (
	"fmt"
	"net"
	"os/exec"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/multiip/multiip/test/internal/lab"
)

func TestMain(m *testing.M) {
	lab.Main(lab.Needs{Packages: []string{"demo", "packaging"}, Make: "package"}, m.Run)
}

// inSandbox runs a script where the source tree and Go's caches can be seen.
func inSandbox(t *testing.T, script string) {
	t.Helper()
	cmd := exec.Command("sh", "-ec", script)
	cmd.Dir = lab.Root()
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", script, err, out)
	}
}

func contains(t *testing.T, text string, phrases ...string) {
	t.Helper()
	if err := has(text, phrases...); err != nil {
		t.Fatal(err)
	}
}

// way is one way to install multiip.
type way struct {
	prefix  string
	install func(*lab.Machine)
	remove  string
	// module, if set, is the path that the admin names in a PAM stack, since no profile is installed.
	module string
}

func TestTheDeb(t *testing.T) {
	lifeCycle(t, way{prefix: "/usr", remove: "dpkg -r multiip", install: func(m *lab.Machine) {
		inSandbox(t, "cp dist/*.deb "+m.Path("/tmp/multiip.deb"))
		m.Run("rm -f /var/lib/dpkg/statoverride; dpkg -i /tmp/multiip.deb")
	}})
}

func TestTheRPM(t *testing.T) {
	const rpm = "rpm --dbpath /tmp/rpm "
	lifeCycle(t, way{prefix: "/usr", remove: rpm + "-e multiip", module: "/usr/lib64/security/pam_multiip.so", install: func(m *lab.Machine) {
		inSandbox(t, "cp dist/*.rpm "+m.Path("/tmp/multiip.rpm"))
		files := m.Run(rpm + "-U --nodeps --replacepkgs /tmp/multiip.rpm; " + rpm + "-ql multiip")
		if contains(t, files, "/usr/share/man/man8/multiip.8.gz"); strings.Contains(files+"\n", "/man8\n") {
			t.Fatalf("it owns a folder of the system:\n%s", files)
		}
	}})
}

func TestMakeInstallFromAClone(t *testing.T) {
	dir := t.TempDir()
	t.Setenv("SCRATCH", dir)
	built := false
	lifeCycle(t, way{prefix: "/usr/local", remove: "multiip-uninstall", install: func(*lab.Machine) {
		if built {
			return
		}
		// The origin has the tree as it is, committed or not. Modules come from Go's cache.
		inSandbox(t, `export PATH="$PATH:$MULTIIP_LAB_PATH"; mkdir $SCRATCH/origin
			tar -c --exclude ./.git --exclude ./bin --exclude ./dist . | tar -x --no-same-owner -C $SCRATCH/origin; cd $SCRATCH/origin
			git init -q; git add -A; git -c user.name=lab -c user.email=lab@localhost commit -qm tree
			git clone -q file://$SCRATCH/origin ../clone
			GOSUMDB=off GOPROXY=file://$(go env GOMODCACHE)/cache/download make -C ../clone install
			rm -r $SCRATCH/origin $SCRATCH/clone`)
		built = true
	}})
}

// lifeCycle installs, does the main job, installs again, and removes.
func lifeCycle(t *testing.T, w way) {
	m, outside := lab.NewMachine(t, "login"), lab.NewOutside(t)
	lab.Uplink(m, outside)
	outside.ServeEcho(lab.Server)
	m.AddUser("alice", 1001)
	m.StartSSHD()
	state := func() string {
		return m.Run("grep -rl multiip /etc/pam.d || true; nft -s list ruleset; ip rule; ip -4 route show table all")
	}
	source := func() string {
		out := outside.Run(lab.SSH("alice", lab.Edge) + "'curl -s --http0.9 -m 1 " + lab.At(lab.Server, lab.EchoPort) + " || true'")
		return strings.Split(out, ":")[0]
	}
	expect := func(when, want string) {
		t.Helper()
		if got := source(); got != want {
			t.Fatalf("%s, alice sends from %q, want %s", when, got, want)
		}
	}
	before, stacks := state(), m.Run("cat /etc/pam.d/*")
	w.install(m)
	if expect("after installing", lab.Edge); state() != before || m.Run("cat /etc/pam.d/*") != stacks {
		t.Fatalf("installing has changed the machine:\n%s", state())
	}

	if advice := m.Run("multiip init"); w.module != "" {
		contains(t, advice, "Add this line")
		m.Append("/etc/pam.d/sshd", "session [session_err=die default=ignore] "+w.module+"\n")
	} else {
		contains(t, advice, "is in the login path")
	}
	m.Append("/etc/pam.d/runuser", "session [session_err=die default=ignore] pam_multiip.so\n")
	m.Run(`sed -i '1i metrics = "127.0.0.1:9377"' ` + lab.ConfigPath + `; sed -i s/10s/300ms/ ` + lab.ConfigPath)
	daemon := startAsTheUnitSays(t, m, w.prefix+"/lib/systemd/system/multiip.service")
	m.Run("multiip pool add users " + lab.PublicPool)
	expect("after init", "192.0.2.1")
	lab.Eventually(t, func() error { return has(m.Run("multiip usage --user alice --by class"), "default", "session") })
	contains(t, m.Run("multiip whois 192.0.2.1"), "alice")
	checkExtras(t, m, daemon, w.prefix+"/share")
	w.install(m)
	expect("after an upgrade", "192.0.2.1")

	m.Run(w.remove)
	if expect("after removing", lab.Edge); state() != before || daemon.Finish().Code != 0 {
		t.Fatalf("removing has left:\n%s\n%s", state(), daemon.Output())
	}
	m.Run("test -s /var/lib/multiip/controller/ledger.db; test -s " + lab.ConfigPath)
	if left := m.Run("find /usr/bin /usr/local/bin /usr/lib/*/security /usr/lib64 /usr/share/pam-configs " + w.prefix + "/share/man -name '*multiip*'"); left != "" {
		t.Fatalf("removing has left %s", left)
	}
}

func has(text string, phrases ...string) error {
	for _, phrase := range phrases {
		if !strings.Contains(text, phrase) {
			return fmt.Errorf("%q is not in:\n%s", phrase, text)
		}
	}
	return nil
}

// startAsTheUnitSays gives the daemon the unit's command, capabilities and writable folders, and waits for its notice.
func startAsTheUnitSays(t *testing.T, m *lab.Machine, unit string) *lab.Process {
	m.Run("systemd-analyze verify --man=no " + unit + "; systemd-analyze security --offline=true --threshold=40 " + unit)
	setting := func(key string) string { return m.Run("sed -n s/^" + key + "=//p " + unit) }
	var notices *net.UnixConn
	m.Do(func() (err error) {
		notices, err = net.ListenUnixgram("unixgram", &net.UnixAddr{Name: "/run/notify"})
		return err
	})
	defer notices.Close()
	bounds := "-all" + strings.ReplaceAll(" "+strings.ToLower(setting("CapabilityBoundingSet")), " cap_", ",+")
	daemon := m.Start(`NOTIFY_SOCKET=/run/notify exec unshare -m sh -ec '
		mount --bind /run/multiip /run/multiip
		for dir in /usr /etc /var /run; do mount -o remount,bind,ro $dir; done
		exec setpriv --no-new-privs --bounding-set ` + bounds + " " + setting("ExecStart") + "'")
	notice := make([]byte, 100)
	_ = notices.SetReadDeadline(time.Now().Add(time.Minute))
	if n, err := notices.Read(notice); string(notice[:n]) != "READY=1" {
		t.Fatalf("no notice (%v):\n%s", err, daemon.Output())
	}
	return daemon
}

func checkExtras(t *testing.T, m *lab.Machine, daemon *lab.Process, share string) {
	contains(t, m.Run("multiip --version"), "multiip ")
	// Some images tell dpkg to leave man pages out, so they are read from the build.
	inSandbox(t, "cp -r bin/share/man "+m.Path("/tmp"))
	contains(t, m.Run("for page in /tmp/man/*/*; do zcat $page | groff -t -k -man -Tascii -P-cbu; done"), "pool drain", "keep_history", "timeout=")
	contains(t, m.Run(`bash -c '. `+share+`/bash-completion/completions/multiip; COMP_WORDS=(multiip pool dr); COMP_CWORD=2; _multiip; echo $COMPREPLY'`), "drain")
	contains(t, m.Run(`fish -c 'source `+share+`/fish/vendor_completions.d/multiip.fish; complete -C "multiip pool "'`), "drain")
	contains(t, m.Run(`zsh -c 'compadd() { echo ${(P)2}; }; fpath=(`+share+`/zsh/site-functions); autoload _multiip; words=(multiip pool ""); CURRENT=3; _multiip'`), "drain")

	alerts := share + "/multiip/alerts.yml"
	inSandbox(t, "cp test/install/testdata/alerts_test.yml "+m.Path("/tmp"))
	m.Run("cp " + alerts + " /tmp; promtool test rules /tmp/alerts_test.yml; curl -fs 127.0.0.1:9377/metrics | grep multiip_ | promtool check metrics")
	m.Run("echo '[collector]\n[[collector.exporter]]\naddress = \"127.0.0.1\"' >>" + lab.ConfigPath + "")
	daemon.Signal(syscall.SIGHUP)
	named := regexp.MustCompile(`multiip_[a-z_]+_[a-z]+`).FindAllString(m.Read(alerts), -1)
	lab.Eventually(t, func() error { return has(m.Run("curl -fs 127.0.0.1:9377/metrics"), named...) })
}
