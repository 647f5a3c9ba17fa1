package ipam

import (
	"cmp"
	"net/netip"
	"path"
	"slices"
	"time"

	"github.com/multiip/multiip/internal/duration"
	"github.com/multiip/multiip/internal/fault"
	"github.com/multiip/multiip/internal/iprange"
	"github.com/multiip/multiip/internal/label"
)

// Types that appear in a [Pool].
type (
	// Range is the addresses from First to Last. Its text is "A", "A-B" or a prefix.
	Range = iprange.Range
	// Duration is a length of time whose text is like "90s" or "30d".
	Duration = duration.Duration
)

// Limits, well above real use.
const (
	maxPools     = 1000
	maxPoolItems = 1000 // in each list of a pool
)

// Pool is a prefix from which users get addresses.
type Pool struct {
	Name   string       `json:"name"`
	Prefix netip.Prefix `json:"cidr"`
	// NAT makes gateways translate the pool's addresses.
	NAT bool `json:"nat" required:"false"`
	// Quarantine is how long an address rests before another user may have it.
	Quarantine Duration `json:"quarantine"`

	// Ranges narrows, and Exclude thins, what logins draw from. A reservation
	// may name any host address of the prefix.
	Ranges  []Range `json:"ranges,omitempty"`
	Exclude []Range `json:"exclude,omitempty"`

	// Hosts, if any, are the patterns of the hosts that may draw from the pool.
	Hosts []string `json:"hosts,omitempty"`
	// Users and Groups, if any, say for whom.
	Users  []string `json:"users,omitempty"`
	Groups []string `json:"groups,omitempty"`
	// Priority orders the pools that a login may draw from, lowest first.
	Priority int `json:"priority,omitempty"`

	// Static pools give leases that last until the account is removed.
	Static bool `json:"static,omitempty"`
	// Privacy keeps a returning user from getting their last address back.
	Privacy bool `json:"privacy,omitempty"`
	// Draining pools give no new lease at login.
	Draining bool `json:"draining,omitempty"`
	// DHCP pools belong to the site's DHCP server, which picks the addresses.
	DHCP bool `json:"dhcp,omitempty"`
	// Meters, if any, are those whose readings are billed.
	Meters []string `json:"meters,omitempty"`

	Created time.Time `json:"created,omitzero"`
}

// special prefixes cannot be the source of a packet that leaves a link.
var special = []netip.Prefix{
	netip.MustParsePrefix("0.0.0.0/8"),
	netip.MustParsePrefix("127.0.0.0/8"),
	netip.MustParsePrefix("169.254.0.0/16"),
	netip.MustParsePrefix("224.0.0.0/4"),
	netip.MustParsePrefix("255.255.255.255/32"),
	netip.MustParsePrefix("::/64"),
	netip.MustParsePrefix("fe80::/10"),
	netip.MustParsePrefix("ff00::/8"),
}

func (p Pool) validate() error {
	if err := cmp.Or(label.Check("pool", p.Name), p.validatePrefix(), p.validateLists()); err != nil {
		return err
	}
	if p.DHCP && (p.Prefix.Addr().Is6() || p.Static || len(p.Ranges)+len(p.Exclude) > 0) {
		return fault.Invalid.Errorf("a DHCP pool is IPv4, and its ranges and static addresses are set on the DHCP server")
	}
	for _, meter := range p.Meters {
		if err := label.CheckMeter(meter); err != nil {
			return err
		}
	}
	return nil
}

func (p Pool) validatePrefix() error {
	if _, err := iprange.ParsePrefix(p.Prefix.String()); err != nil {
		return fault.Invalid.Errorf("%w", err)
	}
	if i := slices.IndexFunc(special, p.Prefix.Overlaps); i >= 0 {
		return fault.Invalid.Errorf("%s overlaps %s, which cannot be routed: choose a private or public unicast prefix", p.Prefix, special[i])
	}
	return nil
}

func (p Pool) validateLists() error {
	if max(len(p.Ranges), len(p.Exclude), len(p.Hosts), len(p.Users), len(p.Groups), len(p.Meters)) > maxPoolItems {
		return fault.Invalid.Errorf("a list of a pool may have %d entries at most: use wider ranges, patterns or groups", maxPoolItems)
	}
	for _, r := range slices.Concat(p.Ranges, p.Exclude) {
		if !iprange.Of(p.Prefix).Covers(r) || r.Last.Less(r.First) {
			return fault.Invalid.Errorf("range %s is not within %s", r, p.Prefix)
		}
	}
	for _, pattern := range p.Hosts {
		if _, err := path.Match(pattern, ""); err != nil || pattern == "" {
			return fault.Invalid.Errorf("%q is not a host name, or a pattern such as \"login*\"", pattern)
		}
	}
	for _, name := range slices.Concat(p.Users, p.Groups) {
		if err := label.CheckUser(name); err != nil {
			return err
		}
	}
	return nil
}

// usable returns the addresses that logins draw from, given those that machines have.
func (p Pool) usable(taken []Range) []Range {
	all, hosts := iprange.Of(p.Prefix), iprange.Hosts(p.Prefix)
	ranges := p.Ranges
	if len(ranges) == 0 {
		ranges = []Range{all}
	}
	edges := iprange.Subtract([]Range{all}, []Range{hosts})
	return iprange.Subtract(ranges, slices.Concat(edges, p.Exclude, taken))
}

// serves reports whether the pool gives new leases on host.
func (p Pool) serves(host string) bool {
	return !p.Draining && (len(p.Hosts) == 0 || slices.ContainsFunc(p.Hosts, func(pattern string) bool {
		matched, _ := path.Match(pattern, host) // validate has checked the pattern
		return matched
	}))
}

func (p Pool) admits(user string, groups []string) bool {
	return len(p.Users)+len(p.Groups) == 0 ||
		slices.Contains(p.Users, user) ||
		slices.ContainsFunc(groups, func(group string) bool { return slices.Contains(p.Groups, group) })
}

// comparePools gives the order in which a login tries pools: by priority, then
// the narrower rule first, then the older pool.
func comparePools(a, b Pool) int {
	return cmp.Or(
		cmp.Compare(a.Priority, b.Priority),
		cmp.Compare(a.breadth(), b.breadth()),
		a.Created.Compare(b.Created),
		cmp.Compare(a.Name, b.Name),
	)
}

func (p Pool) breadth() int {
	return slices.Index([]bool{len(p.Users) > 0, len(p.Groups) > 0, len(p.Hosts) > 0, true}, true)
}
