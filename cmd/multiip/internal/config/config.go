// Package config turns the config file into the settings of each role.
package config

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"reflect"
	"strconv"
	"strings"
	"time"

	"github.com/multiip/multiip/api/controller"
	"github.com/multiip/multiip/internal/duration"
	"github.com/multiip/multiip/internal/label"
	"github.com/multiip/multiip/internal/textfile"
	"github.com/multiip/multiip/internal/tomldoc"
	"github.com/multiip/multiip/loginhook"
	"github.com/multiip/multiip/meter"
	"github.com/multiip/multiip/meter/collector"
	"github.com/multiip/multiip/meter/export"
	"github.com/multiip/multiip/natgw"
)

// RunDir is where sockets are, unless the config says otherwise.
const RunDir = "/run/multiip"

const (
	maxFile = 4 << 20
	// maxRunDir leaves room for the sockets' names in sun_path.
	maxRunDir = 107 - len("/controller.status")
)

// Config is a whole, valid config. A role without a section is nil.
type Config struct {
	Host, StateDir, RunDir string
	// Controllers, if any, take the place of the URLs that came with the join token.
	Controllers []string
	// Metrics, if set, is the address on which Prometheus is served.
	Metrics string
	// Classes sort the traffic of every meter on this machine.
	Classes meter.RuleSet

	Controller *controller.Config
	Agent      *loginhook.Config
	Gateway    *natgw.Config
	Collector  *collector.Config
	Export     *export.Config
}

// RoleNames has every role.
var RoleNames = []string{"controller", "agent", "gateway", "collector", "export"}

// Roles returns the names of the roles that have a section.
func (c *Config) Roles() []string {
	var roles []string
	for i, has := range []bool{c.Controller != nil, c.Agent != nil, c.Gateway != nil, c.Collector != nil, c.Export != nil} {
		if has {
			roles = append(roles, RoleNames[i])
		}
	}
	return roles
}

// Same reports whether a role would run the same under another config.
func (c *Config) Same(other *Config, role string) bool {
	only := func(c *Config) Config {
		client := Config{Controllers: c.Controllers}
		if c.Controller != nil {
			client.Controller = new(controller.Config)
		}
		switch role {
		case "controller":
			return Config{Controller: c.Controller}
		case "agent":
			client.Agent = c.Agent
		case "gateway":
			client.Gateway = c.Gateway
		case "collector":
			client.Collector = c.Collector
		case "export":
			client.Export = c.Export
		}
		return client
	}
	return reflect.DeepEqual(only(c), only(other))
}

// Socket returns the path of a role's socket.
func (c *Config) Socket(role string) string { return filepath.Join(c.RunDir, role+".sock") }

// Dir returns the folder of a role's state.
func (c *Config) Dir(role string) string { return filepath.Join(c.StateDir, role) }

// Load reads a config file.
func Load(path string) (*Config, error) {
	text, _, err := textfile.Read(path, maxFile)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil, fmt.Errorf("there is no config at %s: run `multiip init`, or name one with --config", path)
	case errors.Is(err, fs.ErrPermission):
		return nil, fmt.Errorf("no permission to read %s: run this as root", path)
	case err != nil:
		return nil, err
	}
	return Parse(path, text)
}

// Parse reads the text of a config file.
func Parse(path, text string) (*Config, error) {
	top, err := tomldoc.Parse(path, text)
	if err != nil {
		return nil, err
	}
	hostname, _ := os.Hostname()
	c := &Config{
		StateDir:    tomldoc.Value(top, "state_dir", "/var/lib/multiip", absolutePath),
		RunDir:      tomldoc.Value(top, "run_dir", RunDir, absolutePath),
		Host:        strings.ToLower(tomldoc.Value(top, "host", hostname, name("host"))),
		Controllers: tomldoc.List(top, "controllers", controllerURL),
		Metrics:     tomldoc.Value(top, "metrics", "", listenAddress),
	}
	top.Check(len(c.RunDir) <= maxRunDir, "run_dir", "is too long for a socket's path: keep it to %d bytes", maxRunDir)
	top.Check(label.Check("host", c.Host) == nil, "host", "must be set, since the machine's name %q cannot serve", c.Host)
	c.addClasses(top)
	if section := top.Table("controller"); section != nil {
		c.Controller = c.controller(section)
	}
	if section := top.Table("agent"); section != nil {
		c.Agent = c.agent(section)
	}
	if section := top.Table("gateway"); section != nil {
		c.Gateway = c.gateway(section)
	}
	if c.Agent != nil {
		if c.Agent.Classes = c.Classes; c.Gateway != nil {
			c.Agent.Interval = cmp.Or(c.Agent.Interval, c.Gateway.Interval)
		}
		c.Agent.Interval = cmp.Or(c.Agent.Interval, 10*time.Second)
	}
	if section := top.Table("collector"); section != nil {
		c.Collector = c.collector(section)
	}
	if section := top.Table("export"); section != nil {
		c.Export = c.export(section)
	}
	return c, top.Finish()
}

func absolutePath(text string) (string, error) {
	if !filepath.IsAbs(text) {
		return "", fmt.Errorf("%.80q is not an absolute path", text)
	}
	return filepath.Clean(text), nil
}

func name(what string) func(string) (string, error) {
	return func(text string) (string, error) { return text, label.Check(what, text) }
}

func userName(text string) (string, error) { return text, label.CheckUser(text) }

func listenAddress(text string) (string, error) {
	_, port, err := net.SplitHostPort(text)
	if n, bad := strconv.ParseUint(port, 10, 16); err != nil || bad != nil || n == 0 {
		return "", fmt.Errorf(`%.80q is not an address and port such as ":7443" or "10.0.0.1:7443"`, text)
	}
	return text, nil
}

func controllerURL(text string) (string, error) {
	address := strings.TrimSuffix(strings.TrimPrefix(text, "https://"), "/")
	if _, err := listenAddress(address); err != nil || strings.ContainsAny(address, "/ ") || address[0] == ':' {
		return "", fmt.Errorf(`%.80q is not a URL such as "https://10.0.0.1:7443"`, text)
	}
	return "https://" + address, nil
}

// lasting takes a duration from least to most.
func lasting(least, most time.Duration) func(string) (time.Duration, error) {
	return func(text string) (time.Duration, error) {
		d, err := tomldoc.Text[duration.Duration](text)
		if err == nil && (d.Std() < least || d.Std() > most) {
			err = fmt.Errorf("%s is not from %s to %s", d, duration.Duration(least), duration.Duration(most))
		}
		return d.Std(), err
	}
}

const day = 24 * time.Hour
