package config

import (
	"cmp"
	"math"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/multiip/multiip/internal/duration"
	"github.com/multiip/multiip/internal/iprange"
	"github.com/multiip/multiip/internal/label"
	"github.com/multiip/multiip/internal/tomldoc"
	"github.com/multiip/multiip/meter/collector"
	"github.com/multiip/multiip/meter/export"
)

// Limits, well above real use.
const (
	maxExporters = 256
	maxTargets   = 16
)

func (c *Config) collector(t *tomldoc.Table) *collector.Config {
	cfg := &collector.Config{
		Host: c.Host, StateDir: c.Dir("collector"), OnLoginHost: c.Agent != nil, Classes: c.Classes,
		Listen:   tomldoc.List(t, "listen", listenAddress),
		Buffer:   tomldoc.Value(t, "buffer", 16<<20, tomldoc.Between(1<<16, 1<<29)),
		Interval: tomldoc.Value(t, "interval", 10*time.Second, lasting(100*time.Millisecond, time.Hour)),
	}
	if len(cfg.Listen) == 0 {
		cfg.Listen = []string{":2055", ":4739", ":6343"}
	}
	sections := t.Tables("exporter")
	t.Check(len(sections) > 0, "exporter", `is missing: add [[collector.exporter]] with the address of each device, as address = "192.0.2.1"`)
	t.Check(len(sections) <= maxExporters, "exporter", "is given %d times, and the limit is %d", len(sections), maxExporters)
	for _, section := range sections[:min(len(sections), maxExporters)] {
		cfg.Exporters = append(cfg.Exporters, exporter(section, cfg.Exporters))
	}
	return cfg
}

func exporter(t *tomldoc.Table, earlier []collector.Exporter) collector.Exporter {
	e := collector.Exporter{Sources: tomldoc.List(t, "address", iprange.ParsePrefix), Mediation: collector.Mediation{
		SamplingRate: tomldoc.Value(t, "sampling_rate", 0, tomldoc.Between[uint32](1, math.MaxUint32)),
		ClockOffset:  tomldoc.Value(t, "clock_offset", 0, duration.ParseSigned),
		Direction:    tomldoc.Value(t, "direction", "", tomldoc.OneOf("ingress", "egress")),
		OutIsReverse: tomldoc.Value(t, "out_is_reverse", false, tomldoc.Bool),
	}}
	if len(e.Sources) > 0 {
		e.Name = strings.TrimLeft(strings.ReplaceAll(e.Sources[0].Addr().String(), ":", "-"), "-")
	}
	e.Name = strings.ToLower(tomldoc.Value(t, "name", cmp.Or(e.Name, "any"), name("exporter")))
	t.Check(len(e.Sources) > 0, "address", "is missing: say where the device's datagrams come from")
	for _, other := range earlier {
		t.Check(other.Name != e.Name, "name", "is given twice: list the addresses of one meter together")
		t.Check(!slices.ContainsFunc(e.Sources, func(p netip.Prefix) bool { return slices.ContainsFunc(other.Sources, p.Overlaps) }),
			"address", "is also that of %s", other.Name)
	}
	return e
}

func (c *Config) export(t *tomldoc.Table) *export.Config {
	cfg := &export.Config{
		Host: c.Host, StateDir: c.Dir("export"),
		Interim:   tomldoc.Value(t, "interim", 5*time.Minute, lasting(time.Second, day)),
		StopDelay: tomldoc.Value(t, "stop_delay", 15*time.Second, lasting(0, time.Hour)),
		IPFIX:     targets(t, "ipfix", "to", ipfixTarget, func(to export.IPFIX) string { return to.Address }),
		RADIUS:    targets(t, "radius", "to", radiusTarget, func(to export.RADIUS) string { return to.Address }),
		Files:     targets(t, "file", "path", fileTarget, func(f export.File) string { return f.Path }),
	}
	t.Check(len(cfg.IPFIX)+len(cfg.RADIUS)+len(cfg.Files) > 0, "file", "is missing: add [[export.ipfix]], [[export.radius]] or [[export.file]]")
	return cfg
}

// targets reads tables, each of which must have its own value for one key.
func targets[T any](t *tomldoc.Table, kind, key string, read func(*tomldoc.Table) T, place func(T) string) (all []T) {
	sections := t.Tables(kind)
	t.Check(len(sections) <= maxTargets, kind, "is given %d times, and the limit is %d", len(sections), maxTargets)
	for _, section := range sections[:min(len(sections), maxTargets)] {
		target := read(section)
		section.Check(place(target) != "", key, "is missing")
		section.Check(!slices.ContainsFunc(all, func(other T) bool { return place(other) == place(target) }), key, "is given twice")
		all = append(all, target)
	}
	return all
}

// server takes a host, with a port or else with the usual one.
func server(port string) func(string) (string, error) {
	return func(text string) (string, error) {
		if _, err := iprange.ParseAddr(text); err == nil || label.Check("host", text) == nil {
			return net.JoinHostPort(text, port), nil
		}
		return listenAddress(text)
	}
}

func ipfixTarget(t *tomldoc.Table) export.IPFIX {
	send := tomldoc.List(t, "send", tomldoc.OneOf("usage", "flows", "nat"))
	if len(send) == 0 {
		send = []string{"usage", "nat"}
	}
	return export.IPFIX{
		Address:    tomldoc.Value(t, "to", "", server("4739")),
		Domain:     tomldoc.Value(t, "domain", 1, tomldoc.Between[uint32](0, math.MaxUint32)),
		NameLength: tomldoc.Value(t, "name_length", 0, tomldoc.Between(16, 255)),
		Usage:      slices.Contains(send, "usage"), Flows: slices.Contains(send, "flows"), NAT: slices.Contains(send, "nat"),
	}
}

func radiusTarget(t *tomldoc.Table) export.RADIUS {
	to := export.RADIUS{
		Address: tomldoc.Value(t, "to", "", server("1813")),
		Secret:  tomldoc.Value(t, "secret", "", tomldoc.String),
		NAS:     tomldoc.Value(t, "nas_identifier", "multiip", name("NAS")),
	}
	t.Check(to.Secret != "", "secret", "is missing: give the one that the server has for this client")
	return to
}

func fileTarget(t *tomldoc.Table) export.File {
	f := export.File{
		Path:    tomldoc.Value(t, "path", "", absolutePath),
		Format:  tomldoc.Value(t, "format", "csv", tomldoc.OneOf("csv", "pmacct", "hosts")),
		Group:   tomldoc.Value(t, "group", "", userName),
		Domain:  tomldoc.Value(t, "domain", "", name("domain")),
		PIDFile: tomldoc.Value(t, "pid_file", "", absolutePath),
		Mode:    0o600,
	}
	if tomldoc.Value(t, "public", false, tomldoc.Bool) {
		f.Mode = 0o644
	} else if f.Group != "" {
		f.Mode = 0o640
	}
	return f
}
