// Package doctor checks whether a machine is fit for its roles, and says how to mend it.
package doctor

import (
	"context"
	"fmt"
	"runtime"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/multiip/multiip/api"
	"github.com/multiip/multiip/cmd/multiip/internal/config"
	"github.com/multiip/multiip/internal/hostnet"
	"github.com/multiip/multiip/ipam"
	"github.com/multiip/multiip/loginhook"
	"github.com/multiip/multiip/mapsync"
	"github.com/multiip/multiip/natgw"
)

// Result says how bad a finding is.
type Result string

// The results.
const (
	OK   Result = "ok"
	Warn Result = "warn"
	Fail Result = "fail"
)

// Finding is the outcome of a check.
type Finding struct {
	Check  string `json:"check"`
	Result Result `json:"result"`
	Detail string `json:"detail"`
	Remedy string `json:"remedy,omitempty"`
}

// exam is what the checks go by.
type exam struct {
	*config.Config
	pools []ipam.Pool
}

// maxSkew is how far clocks may differ before times in logs mislead.
const maxSkew = 2 * time.Second

// Examine runs the checks that bear on the config's roles.
func Examine(ctx context.Context, cfg *config.Config, client *api.Client) []Finding {
	e := &exam{Config: cfg}
	findings := e.controller(ctx, client)
	if cfg.Agent != nil || cfg.Gateway != nil {
		findings = append(findings, e.kernel(), e.reversePath(), e.conntrack(), networkd())
	}
	if cfg.Gateway != nil {
		findings = append(findings, e.forwarding(), e.neighbours())
	}
	if cfg.Agent != nil {
		findings = append(findings, e.pam(), e.subUIDs())
	}
	if cfg.Agent != nil && !e.shared() {
		findings = append(findings, arp(), ownSource())
	}
	return findings
}

func (e *exam) controller(ctx context.Context, client *api.Client) []Finding {
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	update, err := client.Map(ctx, mapsync.Query{Host: e.Host}, 0)
	var theirs time.Time
	sent := time.Now()
	if err == nil {
		theirs, err = client.Now(ctx)
	}
	if err != nil {
		return []Finding{{"controller", Warn, "pools and clock skew are not checked", err.Error()}}
	}
	findings := []Finding{{"controller", OK, "it answers", ""}}
	if e.pools = update.Pools; len(e.pools) == 0 && !e.shared() {
		findings[0] = Finding{"controller", Warn, "there is no pool, so users get no network", "run `multiip pool add users 10.77.0.0/16 --nat`"}
	}
	skew := sent.Add(time.Since(sent) / 2).Sub(theirs).Round(time.Millisecond)
	clock := Finding{"clock", OK, fmt.Sprintf("%s from the controller's", skew.Abs()), ""}
	if skew.Abs() > maxSkew {
		clock.Result, clock.Remedy = Warn, "run an NTP client such as chrony on every machine"
	}
	return append(findings, clock)
}

func (e *exam) shared() bool { return e.Agent != nil && e.Agent.Binding == loginhook.Shared }

func (e *exam) hasPool(is func(ipam.Pool) bool) bool { return slices.ContainsFunc(e.pools, is) }

// kernel tries the real thing, in a network namespace that ends with its thread.
func (e *exam) kernel() Finding {
	result := make(chan Finding)
	go func() {
		runtime.LockOSThread()
		if err := unix.Unshare(unix.CLONE_NEWNET); err != nil {
			result <- Finding{"kernel", Warn, "cannot make a network namespace to try its features in", "run this with CAP_SYS_ADMIN"}
			return
		}
		var err error
		if e.Agent != nil {
			err = loginhook.Probe(*e.Agent)
		}
		if e.Gateway != nil && err == nil {
			err = natgw.Probe(*e.Gateway)
		}
		if err != nil {
			result <- Finding{"kernel", Fail, err.Error(), "use a recent Linux with nftables, conntrack, NAT and policy routing"}
			return
		}
		result <- Finding{"kernel", OK, "it has every feature that the roles use", ""}
	}()
	return <-result
}

// ownSource checks that the kernel need not weigh every leased IPv6 address to pick root's source.
func ownSource() Finding {
	const noticeable = 100
	view, _ := hostnet.Current() // the kernel check tells of a failure
	for _, route := range view.Routes {
		if dst := hostnet.Prefix(route.Dst); len(view.Leased) >= noticeable && dst.Addr().Is6() && dst.Bits() == 0 && route.Src == nil {
			return Finding{
				"ipv6 source", Warn, fmt.Sprintf("with %d IPv6 leases, choosing a source slows root's sockets", len(view.Leased)),
				"add `src` and the host's own address to the main table's IPv6 routes",
			}
		}
	}
	return Finding{"ipv6 source", OK, "root's source is quick to choose", ""}
}

func (e *exam) subUIDs() Finding {
	if disputed := loginhook.DisputedSubUIDs(*e.Agent); len(disputed) > 0 {
		return Finding{"subuid", Warn, fmt.Sprintf("%s overlaps other UIDs, and gets no network", disputed[0]), "give each owner a range of their own in /etc/subuid"}
	}
	return Finding{"subuid", OK, "no ranges overlap", ""}
}
