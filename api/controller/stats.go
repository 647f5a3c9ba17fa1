package controller

import (
	"cmp"
	"context"
	"time"

	"github.com/multiip/multiip/ipam"
	"github.com/multiip/multiip/meter/ledger"
)

const surveyPeriod = 10 * time.Second

// Stats are figures for monitoring. None grows with the number of users.
type Stats struct {
	Pools, Leases int
	FailedLogins  int64
	// The rest is up to ten seconds old.
	Fullness []ipam.PoolStatus
	// Hosts and Meters say whether each is silent.
	Hosts, Meters map[string]bool
	// Unattributed has the bytes of the last hour, by reason.
	Unattributed map[string]int64
}

// Stats may be called at any time.
func (c *Controller) Stats() (stats Stats) {
	if last := c.surveyed.Load(); last != nil {
		stats = *last
	}
	stats.Pools, stats.Leases, stats.FailedLogins = len(c.feed.Pools()), c.feed.Held(), c.doorman.failed()
	return stats
}

func (c *Controller) survey(ctx context.Context) error {
	now := c.leases.Now()
	pools, err1 := c.leases.Pools(ctx)
	heard, err2 := c.roster.List(ctx)
	meters, err3 := c.ledger.Meters(ctx, now)
	report, err4 := c.ledger.Usage(ctx, ledger.Query{Users: map[string]bool{"": true}, From: now.Add(-time.Hour)})
	if err := cmp.Or(err1, err2, err3, err4); err != nil {
		return err
	}
	stats := Stats{Fullness: pools, Hosts: map[string]bool{}, Meters: map[string]bool{}, Unattributed: map[string]int64{ledger.NoHolder: 0}}
	for _, p := range heard {
		stats.Hosts[p.Host] = stats.Hosts[p.Host] || p.Silent(now)
	}
	for _, m := range meters {
		stats.Meters[m.Name] = m.Silent
	}
	for _, row := range report.Unattributed {
		stats.Unattributed[row.Reason] += row.BytesIn + row.BytesOut
	}
	c.surveyed.Store(&stats)
	return nil
}
