package config

import (
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/multiip/multiip/internal/ipproto"
	"github.com/multiip/multiip/internal/iprange"
	"github.com/multiip/multiip/internal/span"
	"github.com/multiip/multiip/internal/tomldoc"
	"github.com/multiip/multiip/meter"
	"github.com/multiip/multiip/natgw"
	"github.com/multiip/multiip/natgw/portblock"
)

// Limits, well above real use. Every class and forward is a rule that packets pass.
const (
	maxClasses   = 64
	maxClassName = 64
	maxForwards  = 1024
	maxProtocols = 16
)

func (c *Config) gateway(t *tomldoc.Table) *natgw.Config {
	cfg := &natgw.Config{
		Name: c.Host, StateDir: c.Dir("gateway"), OnLoginHost: c.Agent != nil,
		Interval:        tomldoc.Value(t, "interval", 10*time.Second, lasting(100*time.Millisecond, time.Hour)),
		Uplinks:         tomldoc.List(t, "uplink", tomldoc.String),
		Inside:          tomldoc.Value(t, "inside", "", tomldoc.String),
		Public:          iprange.Merge(tomldoc.List(t, "public", publicRange)),
		PortBlock:       tomldoc.Value(t, "port_block", 0, tomldoc.Between(0, math.MaxUint16)),
		Ports:           tomldoc.Value(t, "ports", span.Ports{First: 1024, Last: math.MaxUint16}, tomldoc.Text[span.Ports]),
		MaxConnections:  tomldoc.Value(t, "max_connections", 16384, tomldoc.Between[uint32](0, 1<<24)),
		NATLog:          tomldoc.Value(t, "nat_log", true, tomldoc.Bool),
		LogDestinations: tomldoc.Value(t, "log_destinations", false, tomldoc.Bool),
		Flows:           tomldoc.Value(t, "flows", false, tomldoc.Bool),
	}
	var public int64
	for _, r := range cfg.Public {
		public += r.Len().Int64()
	}
	t.Check(public <= portblock.MaxPublic, "public", "has %d addresses, and the limit is %d", public, portblock.MaxPublic)
	t.Check(cfg.Ports.First > 0, "ports", "must not have port 0")
	layout := portblock.Layout{Meter: "any", Ports: cfg.Ports, Size: cfg.PortBlock}
	t.Check(layout.Validate() == nil, "port_block", "does not fit in ports %s, of which the last %d stay spare", cfg.Ports, portblock.MinSpare)

	c.addClasses(t)
	cfg.Classes = c.Classes
	forwards := t.Tables("forward")
	t.Check(len(forwards) <= maxForwards, "forward", "is given %d times, and the limit is %d", len(forwards), maxForwards)
	for _, section := range forwards[:min(len(forwards), maxForwards)] {
		cfg.Forwards = append(cfg.Forwards, forward(section, cfg.Forwards, layout))
	}
	return cfg
}

func publicRange(text string) (iprange.Range, error) {
	r, err := tomldoc.Text[iprange.Range](text)
	if err == nil && (!r.First.Is4() || !r.First.IsGlobalUnicast()) {
		err = fmt.Errorf("%s is not IPv4 unicast (an IPv6 pool with --nat is masqueraded)", r)
	}
	return r, err
}

// addClasses reads [[class]] or [[gateway.class]], which mean the same.
func (c *Config) addClasses(t *tomldoc.Table) {
	sections := t.Tables("class")
	t.Check(len(sections) == 0 || len(c.Classes) == 0, "class", "is also given as [[class]]: keep all classes there")
	t.Check(len(sections) <= maxClasses, "class", "is given %d times, and the limit is %d", len(sections), maxClasses)
	for _, section := range sections {
		c.Classes = append(c.Classes, class(section))
	}
}

func class(t *tomldoc.Table) meter.Class {
	class := meter.Class{
		Name:      tomldoc.Value(t, "name", "", name("class")),
		Prefixes:  tomldoc.List(t, "prefixes", iprange.ParsePrefix),
		Protocols: tomldoc.List(t, "protocols", ipproto.Parse),
		Ports:     tomldoc.List(t, "ports", tomldoc.Text[span.Ports]),
		DSCP:      tomldoc.List(t, "dscp", tomldoc.Between[uint8](0, 63)),
	}
	t.Check(class.Name != "" && len(class.Name) <= maxClassName, "name", "is needed, and has at most %d characters", maxClassName)
	t.Check(len(class.Protocols) <= maxProtocols, "protocols", "has more than the limit of %d", maxProtocols)
	t.Check(len(class.DSCP) <= 64, "dscp", "has a value twice")
	portless := slices.ContainsFunc(class.Protocols, func(p uint8) bool { return !ipproto.HasPorts(p) })
	t.Check(len(class.Ports) == 0 || !portless, "ports", "go only with tcp, udp and sctp: give the other protocols an entry of their own")
	return class
}

func forward(t *tomldoc.Table, earlier []natgw.Forward, layout portblock.Layout) natgw.Forward {
	port := tomldoc.Between[uint16](1, math.MaxUint16)
	fw := natgw.Forward{
		Port:     tomldoc.Value(t, "port", 0, port),
		User:     tomldoc.Value(t, "user", "", userName),
		Protocol: tomldoc.Value(t, "protocol", unix.IPPROTO_TCP, ipproto.Parse),
		Host:     strings.ToLower(tomldoc.Value(t, "host", "", name("host"))),
		Public:   tomldoc.Value(t, "public", netip.Addr{}, iprange.ParseAddr),
	}
	fw.ToPort = tomldoc.Value(t, "to_port", fw.Port, port)
	t.Check(fw.Protocol == unix.IPPROTO_TCP || fw.Protocol == unix.IPPROTO_UDP, "protocol", `is not "tcp" or "udp"`)
	t.Check(fw.Port != 0, "port", "is missing: give the public port")
	t.Check(fw.User != "", "user", "is missing: say whose server it is")
	t.Check(!fw.Public.Is6(), "public", "must be IPv4")
	if layout.Size > 0 && layout.Validate() == nil {
		t.Check(!layout.Ports.Contains(fw.Port) || layout.Spare().Contains(fw.Port), "port",
			"lies in the port blocks: choose one outside %d-%d, or narrow ports in [gateway]", layout.Ports.First, layout.Spare().First-1)
	}
	t.Check(!slices.ContainsFunc(earlier, func(e natgw.Forward) bool {
		return e.Port == fw.Port && e.Protocol == fw.Protocol && (e.Public == fw.Public || !e.Public.IsValid() || !fw.Public.IsValid())
	}), "port", "is forwarded twice")
	return fw
}
