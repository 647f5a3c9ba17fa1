package lab

import (
	"encoding/json"
	"fmt"
	"strings"
)

// ConfigPath is where multiip looks for its config.
const ConfigPath = "/etc/multiip/multiip.toml"

// Launch starts `multiip run` with the config that the machine has, and does not wait for it.
func (m *Machine) Launch() *Process {
	daemon := m.Start("exec multiip-daemon run")
	m.t.Cleanup(func() {
		if log := daemon.Output(); strings.Contains(log, "DATA RACE") || strings.Contains(log, "panic") {
			m.t.Errorf("multiip on %s went wrong:\n%s", m.Name, log)
		} else if m.t.Failed() {
			m.t.Logf("the log of multiip on %s ends:\n%s", m.Name, log[max(0, len(log)-4000):])
		}
	})
	return daemon
}

// Serve writes a config unless it is empty, starts `multiip run`, and waits until it is ready.
func (m *Machine) Serve(config string) *Process {
	m.t.Helper()
	if config != "" {
		m.Write(ConfigPath, config)
	}
	return m.Launch().Await("msg=ready")
}

// Join gives the machine a credential for some roles from a controller.
func (m *Machine) Join(controller *Machine, roles string) {
	m.t.Helper()
	m.Run("multiip join --no-pam " + controller.Run("multiip host token --role "+roles))
}

// JSON runs a multiip command with --json, and returns the array that it prints.
func JSON[Row any](m *Machine, command string) []Row {
	m.t.Helper()
	var rows []Row
	out := m.Run("multiip --json " + command)
	if err := json.Unmarshal([]byte(out), &rows); err != nil || rows == nil {
		m.t.Fatalf("multiip %s printed no JSON array (%v):\n%s", command, err, out)
	}
	return rows
}

// EnablePAM puts the module in the machine's session stacks, with some arguments.
func (m *Machine) EnablePAM(arguments string) {
	for _, stack := range []string{"common-session", "common-session-noninteractive", "runuser"} {
		m.Append("/etc/pam.d/"+stack, "session [session_err=die default=ignore] pam_multiip.so "+arguments+"\n")
	}
}

// StartSSHD starts OpenSSH's server, which lets every account in by the lab's key.
func (m *Machine) StartSSHD() {
	m.t.Helper()
	m.Write("/etc/ssh/sshd_config", "UsePAM yes\nHostKey /usr/local/lab-key\nAuthorizedKeysFile /usr/local/lab-key.pub\n"+
		"StrictModes no\nPermitRootLogin yes\nPrintLastLog no\nPrintMotd no\nKexAlgorithms curve25519-sha256\nSubsystem sftp internal-sftp\n")
	m.Start("rm -rf /etc/ssh/sshd_config.d; mkdir -p /run/sshd; exec /usr/sbin/sshd -D -e").Await("listening on ::")
}

// SSH returns the start of a script that logs in to an address as a user.
func SSH(user, address string) string {
	return fmt.Sprintf("ssh %s -l %s %s ", SSHOptions, Quote(user), address)
}

// SSHOptions make ssh, scp and sftp use the lab's key and ask nothing.
const SSHOptions = "-F /dev/null -i /usr/local/lab-key -o BatchMode=yes -o StrictHostKeyChecking=no -o UserKnownHostsFile=/dev/null -o LogLevel=error"
