package usermeter

import (
	"context"
	"net/netip"
	"path/filepath"
	"slices"
	"time"

	"github.com/multiip/multiip/internal/hostnet"
	"github.com/multiip/multiip/internal/iprange"
	"github.com/multiip/multiip/internal/statefile"
	"github.com/multiip/multiip/natgw/portblock"
)

const sitePeriod = 5 * time.Second

// site is what the meter knows of the other meters. It is kept for when the controller is away.
type site struct {
	Pools []iprange.Range `json:"pools"`
	// Shared has the addresses of other hosts whose users share one.
	Shared []iprange.Range `json:"shared"`
	// Own is what the controller has last been told of this host.
	Own portblock.Layout `json:"own"`
}

var siteFormat = statefile.Format[site]{Version: 1, Volatile: true}

func (m *Meter) sitePath() string { return filepath.Join(m.cfg.Dir, "site.json") }

// fleet returns the addresses whose connections another meter has.
func (s site) fleet() []iprange.Range { return slices.Concat(s.Pools, s.Shared) }

func (s site) inPool(addr netip.Addr) bool {
	return slices.ContainsFunc(s.Pools, func(r iprange.Range) bool { return r.Contains(addr) })
}

// IsOwn implements [flowlog.Owners].
func (m *Meter) IsOwn(addr netip.Addr) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.site.Own.Has(addr)
}

// learnSite asks where the other meters count.
func (m *Meter) learnSite(ctx context.Context, controller Controller) error {
	ctx, cancel := context.WithTimeout(ctx, sitePeriod)
	defer cancel()
	covered, err := controller.Coverage(ctx, m.cfg.Host)
	if err != nil {
		return err
	}
	m.kernel.Lock()
	defer m.kernel.Unlock()
	if next := (site{covered.Pools, covered.Shared, m.site.Own}); !slices.Equal(next.Pools, m.site.Pools) || !slices.Equal(next.Shared, m.site.Shared) {
		m.dirty = true
		return m.setSite(next)
	}
	return nil
}

func (m *Meter) setSite(s site) error {
	m.mu.Lock()
	m.site = s
	m.mu.Unlock()
	return siteFormat.Save(m.sitePath(), s)
}

// announce tells the controller which addresses the host's users share, if that has changed.
func (m *Meter) announce() error {
	layout := portblock.Layout{Meter: m.name}
	if m.shared() {
		view, err := hostnet.Current()
		if err != nil {
			return err
		}
		for _, addr := range view.Addrs {
			if own := hostnet.Addr(addr.IP); own.IsGlobalUnicast() {
				layout.Public = iprange.Merge(append(layout.Public, iprange.One(own)))
			}
		}
	}
	if layout.Same(m.site.Own) {
		return nil
	}
	layout.Since, layout.Settled = m.clock.Now()
	layout.Since = layout.Since.Add(-checkPeriod)
	if err := m.layouts.Put(layout); err != nil {
		return err
	}
	return m.setSite(site{m.site.Pools, m.site.Shared, layout})
}
