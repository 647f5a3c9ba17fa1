package doctor

import (
	"cmp"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// DefaultSocket is where the PAM module looks for the agent.
const DefaultSocket = "/run/multiip/agent.sock"

const module = "pam_multiip.so"

// PAMLine returns the line for a session stack. Only the agent's refusal fails a login by it: a missing module does not.
func PAMLine(socket string) string {
	line := "session [session_err=die default=ignore] " + module
	if socket != DefaultSocket {
		line += " socket=" + socket
	}
	return line
}

// InPAM reports whether su or sshd goes through the module.
func InPAM() bool { return pamEntry("sshd", 0) != nil || pamEntry("su", 0) != nil }

// settings returns the words of each line of a file, without comments.
func settings(path string) (lines [][]string) {
	text, _ := os.ReadFile(path) // a missing file has no lines
	for line := range strings.Lines(strings.ReplaceAll(string(text), "\\\n", " ")) {
		line, _, _ = strings.Cut(line, "#")
		if words := strings.Fields(line); len(words) > 0 {
			lines = append(lines, words)
		}
	}
	return lines
}

// pamEntry returns the module's path and arguments in a service's session stack, or nil.
func pamEntry(service string, depth int) []string {
	const maxDepth = 8
	if !filepath.IsAbs(service) {
		service = "/etc/pam.d/" + service
	}
	for _, words := range settings(service) {
		session := strings.TrimPrefix(words[0], "-") == "session"
		includes := words[0] == "@include" || session && len(words) == 3 && (words[1] == "include" || words[1] == "substack")
		if i := slices.IndexFunc(words, func(w string) bool { return filepath.Base(w) == module }); session && i >= 0 {
			return words[i:]
		}
		if includes && depth < maxDepth {
			if entry := pamEntry(words[len(words)-1], depth+1); entry != nil {
				return entry
			}
		}
	}
	return nil
}

func (e *exam) pam() Finding {
	remedy := "run `multiip init`, or add `" + PAMLine(e.Agent.Socket) + "`"
	var with, without []string
	for _, service := range []string{"sshd", "su", "runuser", "cron", "login"} {
		entry := pamEntry(service, 0)
		switch {
		case entry != nil:
			if with = append(with, service); !installed(entry[0]) {
				return Finding{"pam", Fail, service + " names " + entry[0] + ", which is not installed", "copy bin/" + module + " next to pam_unix.so"}
			}
			if socket := cmp.Or(argument(entry, "socket="), DefaultSocket); socket != e.Agent.Socket {
				return Finding{"pam", Fail, service + " looks for the agent at " + socket, "add socket=" + e.Agent.Socket + " to its line"}
			}
		case len(settings("/etc/pam.d/"+service)) > 0:
			without = append(without, service)
		}
	}
	switch {
	case len(with) == 0 || slices.Contains(without, "sshd"):
		return Finding{"pam", Fail, "ssh logins do not go through " + module + ", so users get no network", remedy + " to /etc/pam.d/sshd"}
	case sshdSkipsPAM():
		return Finding{"pam", Fail, "sshd does not use PAM", "set `UsePAM yes` in /etc/ssh/sshd_config"}
	case len(without) > 0:
		return Finding{"pam", Warn, "sessions of " + strings.Join(without, ", ") + " get no lease", "add `" + PAMLine(e.Agent.Socket) + "` to their files in /etc/pam.d"}
	}
	return Finding{"pam", OK, "in the session stack of " + strings.Join(with, ", "), ""}
}

func argument(entry []string, prefix string) string {
	for _, word := range entry {
		if value, is := strings.CutPrefix(word, prefix); is {
			return value
		}
	}
	return ""
}

func installed(path string) bool {
	patterns := []string{path}
	if !filepath.IsAbs(path) {
		patterns = []string{"/lib*/security/" + path, "/lib/*/security/" + path, "/usr/lib*/security/" + path, "/usr/lib/*/security/" + path}
	}
	return len(glob(patterns...)) > 0
}

func glob(patterns ...string) (paths []string) {
	for _, pattern := range patterns {
		found, _ := filepath.Glob(pattern)
		paths = append(paths, found...)
	}
	return paths
}

// sshdSkipsPAM goes by the first UsePAM, as sshd does.
func sshdSkipsPAM() bool {
	files := glob("/etc/ssh/sshd_config.d/*.conf", "/etc/ssh/sshd_config")
	for _, file := range files {
		for _, words := range settings(file) {
			if strings.EqualFold(words[0], "UsePAM") {
				return !strings.EqualFold(words[len(words)-1], "yes")
			}
		}
	}
	return len(files) > 0
}

// networkd checks for the setting that keeps systemd-networkd from removing routes. It leaves our rules alone as they are.
func networkd() Finding {
	if len(glob("/run/systemd/netif/state")) == 0 {
		return Finding{"networkd", OK, "systemd-networkd is not running", ""}
	}
	manages := true
	for _, file := range glob("/etc/systemd/networkd.conf", "/usr/lib/systemd/networkd.conf.d/*.conf", "/etc/systemd/networkd.conf.d/*.conf") {
		for _, words := range settings(file) {
			if value, is := strings.CutPrefix(strings.Join(words, ""), "ManageForeignRoutes="); is {
				manages = !slices.Contains([]string{"no", "false", "off", "0"}, strings.ToLower(value))
			}
		}
	}
	if manages {
		return Finding{
			"networkd", Warn, "systemd-networkd removes users' routes when it sets a link up, until multiip puts them back",
			"set ManageForeignRoutes=no under [Network] in /etc/systemd/networkd.conf",
		}
	}
	return Finding{"networkd", OK, "systemd-networkd leaves foreign routes alone", ""}
}
