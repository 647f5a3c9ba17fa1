package config

import (
	"encoding/base64"
	"errors"
	"math"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/multiip/multiip/antispoof"
	"github.com/multiip/multiip/api/controller"
	"github.com/multiip/multiip/billing"
	"github.com/multiip/multiip/billing/quota"
	"github.com/multiip/multiip/internal/etcd"
	"github.com/multiip/multiip/internal/iprange"
	"github.com/multiip/multiip/internal/moment"
	"github.com/multiip/multiip/internal/span"
	"github.com/multiip/multiip/internal/sqldb"
	"github.com/multiip/multiip/internal/tomldoc"
	"github.com/multiip/multiip/loginhook"
	"github.com/multiip/multiip/meter/usermeter"
)

func (c *Config) controller(t *tomldoc.Table) *controller.Config {
	cfg := &controller.Config{
		Host: c.Host, StateDir: c.Dir("controller"), Socket: c.Socket("controller"),
		Listen:    tomldoc.Value(t, "listen", "", listenAddress),
		Advertise: tomldoc.List(t, "advertise", controllerURL),
		Ledger:    tomldoc.Value(t, "ledger", "", postgresURL),

		KeepHistory:    tomldoc.Value(t, "keep_history", 400*day, retention),
		KeepFlows:      tomldoc.Value(t, "keep_flows", 90*day, retention),
		KeepViolations: tomldoc.Value(t, "keep_violations", 90*day, retention),
		KeepAudit:      tomldoc.Value(t, "keep_audit", 0, retention),
	}
	cfg.CertFile, cfg.KeyFile = tomldoc.Value(t, "tls_cert", "", absolutePath), tomldoc.Value(t, "tls_key", "", absolutePath)
	t.Check((cfg.CertFile == "") == (cfg.KeyFile == ""), "tls_key", "and tls_cert go together")
	keep := &cfg.KeepUsage
	keep.Minutes = tomldoc.Value(t, "keep_usage_minutes", 70*day, retention)
	keep.Hours = tomldoc.Value(t, "keep_usage_hours", 400*day, retention)
	keep.Days = tomldoc.Value(t, "keep_usage_days", 0, retention)
	outlasts := func(a, b time.Duration) bool { return a == 0 || b != 0 && a >= b }
	t.Check(outlasts(keep.Hours, keep.Minutes), "keep_usage_hours", "must be at least keep_usage_minutes")
	t.Check(outlasts(keep.Days, keep.Hours), "keep_usage_days", "must be at least keep_usage_hours")

	if b := t.Table("billing"); b != nil {
		cfg.Billing = billingSettings(b)
	}
	if e := t.Table("etcd"); e != nil {
		cfg.Etcd = etcd.Cluster{
			Endpoints: tomldoc.List(e, "endpoints", tomldoc.String),
			CAFile:    tomldoc.Value(e, "ca_file", "", absolutePath),
			CertFile:  tomldoc.Value(e, "cert_file", "", absolutePath),
			KeyFile:   tomldoc.Value(e, "key_file", "", absolutePath),
			Username:  tomldoc.Value(e, "username", "", tomldoc.String),
			Password:  tomldoc.Value(e, "password", "", tomldoc.String),
		}
		cfg.EtcdPrefix = strings.TrimSuffix(tomldoc.Value(e, "prefix", "/multiip", tomldoc.String), "/") + "/"
		e.Check(len(cfg.Etcd.Endpoints) > 0, "endpoints", `is missing: list the cluster's members, as ["https://10.0.0.5:2379"]`)
		e.Check((cfg.Etcd.CertFile == "") == (cfg.Etcd.KeyFile == ""), "key_file", "and cert_file go together")
		e.Check((cfg.Etcd.Username == "") == (cfg.Etcd.Password == ""), "password", "and username go together")
	}
	return cfg
}

func billingSettings(t *tomldoc.Table) billing.Config {
	cfg := billing.Config{
		Zone:    tomldoc.Value(t, "zone", time.UTC, moment.Zone),
		Issuer:  tomldoc.Value(t, "issuer", "", tomldoc.String),
		Webhook: quota.Webhook{URL: tomldoc.Value(t, "webhook", "", webURL), Key: tomldoc.Value(t, "webhook_secret", nil, webhookKey)},
	}
	t.Check(cfg.Webhook.URL == "" || cfg.Webhook.Key != nil, "webhook_secret", "is missing: calls are signed with it")
	return cfg
}

func webURL(text string) (string, error) {
	if u, err := url.Parse(text); err != nil || u.Host == "" || u.Scheme != "http" && u.Scheme != "https" {
		return "", errors.New(`is not a URL such as "https://alerts.example.org/multiip"`)
	}
	return text, nil
}

// webhookKey takes any text, or a secret in the form that libraries for Standard Webhooks have.
func webhookKey(text string) ([]byte, error) {
	if encoded, is := strings.CutPrefix(text, "whsec_"); is {
		key, err := base64.StdEncoding.DecodeString(encoded)
		if err != nil || len(key) == 0 {
			return nil, errors.New("starts with whsec_, and does not go on in base64")
		}
		return key, nil
	}
	if text == "" {
		return nil, errors.New("is empty")
	}
	return []byte(text), nil
}

func postgresURL(text string) (string, error) {
	if !sqldb.IsPostgres(text) {
		return "", errors.New(`is not a URL such as "postgres://multiip@db.example.org/multiip": leave it out for SQLite`)
	}
	return text, nil
}

func retention(text string) (time.Duration, error) {
	if strings.EqualFold(text, "forever") {
		return 0, nil
	}
	return lasting(time.Second, 36500*day)(text)
}

func markMask(text string) (uint32, error) {
	mask, _ := strconv.ParseUint(text, 0, 32) // what is no number has no bits
	return uint32(mask), usermeter.CheckMask(uint32(mask))
}

func (c *Config) agent(t *tomldoc.Table) *loginhook.Config {
	return &loginhook.Config{
		Host: c.Host, StateDir: c.Dir("agent"), Socket: c.Socket("agent"), UserSocket: c.Socket("user"),
		Binding:      tomldoc.Value(t, "binding", loginhook.Leased, tomldoc.OneOf(loginhook.Leased, loginhook.Shared)),
		MarkMask:     tomldoc.Value(t, "mark_mask", 0xffff0000, markMask),
		Interval:     tomldoc.Value(t, "interval", 0, lasting(100*time.Millisecond, time.Hour)),
		Linger:       tomldoc.Value(t, "linger", time.Minute, lasting(0, 365*day)),
		Mode:         tomldoc.Value(t, "mode", antispoof.Reject, tomldoc.OneOf(antispoof.Reject, antispoof.Rewrite, antispoof.Audit)),
		OnFailure:    tomldoc.Value(t, "on_failure", loginhook.Wait, tomldoc.OneOf(loginhook.Wait, loginhook.UseHost, loginhook.Refuse)),
		Timeout:      tomldoc.Value(t, "timeout", 4*time.Second, lasting(100*time.Millisecond, 10*time.Minute)),
		StaticGrace:  tomldoc.Value(t, "static_grace", day, lasting(0, 365*day)),
		MinUID:       tomldoc.Value(t, "uid_min", 0, tomldoc.Between[uint32](1, math.MaxUint32-1)),
		ExemptUsers:  tomldoc.List(t, "exempt_users", userName),
		ExemptGroups: tomldoc.List(t, "exempt_groups", userName),
		Bypass:       tomldoc.List(t, "bypass", iprange.ParsePrefix),
		HostPorts:    tomldoc.List(t, "host_ports", tomldoc.Text[span.Ports]),
		UDPPorts:     tomldoc.List(t, "udp_ports", tomldoc.Text[span.Ports]),
	}
}
