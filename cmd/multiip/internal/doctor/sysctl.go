package doctor

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/vishvananda/netlink"

	"github.com/multiip/multiip/internal/hostnet"
	"github.com/multiip/multiip/internal/iprange"
	"github.com/multiip/multiip/ipam"
)

// sysctl returns a setting, or -1 if the kernel does not show it here.
func sysctl(path string) int64 {
	text, _ := os.ReadFile("/proc/sys/" + path)
	if n, err := strconv.ParseInt(strings.TrimSpace(string(text)), 10, 64); err == nil {
		return n
	}
	return -1
}

// perLink returns the interfaces on which an IPv4 setting is bad. The kernel goes by the larger of theirs and "all".
func perLink(setting string, bad func(int64) bool) (links []string) {
	dirs, _ := filepath.Glob("/proc/sys/net/ipv4/conf/*")
	all := sysctl("net/ipv4/conf/all/" + setting)
	for _, dir := range dirs {
		if name := filepath.Base(dir); name != "all" && name != "default" && name != "lo" && bad(max(all, sysctl("net/ipv4/conf/"+name+"/"+setting))) {
			links = append(links, name)
		}
	}
	return links
}

func (e *exam) reversePath() Finding {
	if strict := perLink("rp_filter", func(n int64) bool { return n == 1 }); len(strict) > 0 {
		return Finding{
			"rp_filter", Warn, "strict on " + strings.Join(strict, ", ") + ", which drops a pool's packets unless its route leads back the same way",
			"run `sysctl net.ipv4.conf.all.rp_filter=2`",
		}
	}
	return Finding{"rp_filter", OK, "not strict", ""}
}

func arp() Finding {
	if deaf := perLink("arp_ignore", func(n int64) bool { return n > 0 }); len(deaf) > 0 {
		return Finding{
			"arp_ignore", Warn, "set on " + strings.Join(deaf, ", ") + ", so neighbours there cannot find users' addresses",
			"run `sysctl net.ipv4.conf.all.arp_ignore=0 net.ipv4.conf." + deaf[0] + ".arp_ignore=0`",
		}
	}
	return Finding{"arp_ignore", OK, "the host answers ARP for users' addresses", ""}
}

func (e *exam) forwarding() Finding {
	if e.Agent != nil {
		return Finding{"forwarding", OK, "not needed for this host's own users", ""}
	}
	if sysctl("net/ipv4/ip_forward") != 1 {
		return Finding{"forwarding", Fail, "IPv4 is not forwarded", "run `sysctl net.ipv4.ip_forward=1`"}
	}
	if e.hasPool(func(p ipam.Pool) bool { return p.Prefix.Addr().Is6() }) && sysctl("net/ipv6/conf/all/forwarding") != 1 {
		return Finding{"forwarding", Fail, "IPv6 is not forwarded", "run `sysctl net.ipv6.conf.all.forwarding=1`"}
	}
	routed := map[string]bool{}
	_ = hostnet.EachRoute(&netlink.Handle{}, func(route netlink.Route) { // a failure shows as a missing route
		for _, pool := range e.pools {
			dst := hostnet.Prefix(route.Dst)
			routed[pool.Name] = routed[pool.Name] || dst.Bits() > 0 && dst.Overlaps(pool.Prefix)
		}
	})
	for _, pool := range e.pools {
		if !routed[pool.Name] {
			return Finding{"forwarding", Warn, "there is no route back to pool " + pool.Name, "set inside in [gateway] to the login hosts' interface, or add a route"}
		}
	}
	return Finding{"forwarding", OK, "on, with a route to every pool", ""}
}

// neighbours checks for an entry per address, which a gateway needs for pools that are on its link.
func (e *exam) neighbours() Finding {
	const plenty = 1 << 16
	for family, is6 := range map[string]bool{"ipv4": false, "ipv6": true} {
		var need int64
		for _, pool := range e.pools {
			if size := iprange.Of(pool.Prefix).Len(); pool.Prefix.Addr().Is6() == is6 && e.Agent == nil {
				if need += plenty; size.IsInt64() {
					need -= max(0, plenty-size.Int64())
				}
			}
		}
		if limit := sysctl("net/" + family + "/neigh/default/gc_thresh3"); limit >= 0 && limit < need {
			return Finding{
				"neighbours", Warn, fmt.Sprintf("the table holds %d entries, and the pools may need %d", limit, need),
				fmt.Sprintf("run `sysctl net.%s.neigh.default.gc_thresh2=%d net.%[1]s.neigh.default.gc_thresh3=%[3]d`", family, need, 2*need),
			}
		}
	}
	if sysctl("net/ipv4/neigh/default/gc_thresh3") < 0 {
		return Finding{"neighbours", OK, "gc_thresh3 is set outside this network namespace", ""}
	}
	return Finding{"neighbours", OK, "the table has room for the pools", ""}
}

func (e *exam) conntrack() Finding {
	const least = 1 << 16
	limit, used := sysctl("net/netfilter/nf_conntrack_max"), sysctl("net/netfilter/nf_conntrack_count")
	switch {
	case limit < 0:
		return Finding{"conntrack", Warn, "its limit cannot be read", "run `modprobe nf_conntrack`"}
	case limit < least || used > limit/4*3:
		return Finding{"conntrack", Warn, fmt.Sprintf("%d of %d entries are in use", used, limit), fmt.Sprintf("run `sysctl net.netfilter.nf_conntrack_max=%d`", 4*max(limit, least))}
	case e.Gateway != nil && e.Gateway.NATLog && sysctl("net/netfilter/nf_conntrack_events") == 0:
		return Finding{"conntrack", Fail, "its events are off, so the NAT log sees nothing", "run `sysctl net.netfilter.nf_conntrack_events=1`"}
	}
	return Finding{"conntrack", OK, fmt.Sprintf("%d of %d entries are in use", used, limit), ""}
}
