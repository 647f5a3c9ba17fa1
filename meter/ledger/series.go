package ledger

import (
	"github.com/multiip/multiip/internal/sqldb"
)

// Series is everything but time that usage is counted by.
type Series struct {
	// User is empty for unattributed usage, which has a Reason instead.
	User    string `json:"user"`
	Host    string `json:"host,omitempty"`
	Pool    string `json:"pool,omitempty"`
	Class   string `json:"class,omitempty"`
	Meter   string `json:"meter,omitempty"`
	RuleSet string `json:"rule_set,omitempty"`
	Reason  string `json:"reason,omitempty"`
	// Unbilled usage comes from a meter that is not the billed one.
	Unbilled bool `json:"unbilled,omitempty"`
	// Estimated usage rests, at least in part, on sampled packets.
	Estimated bool `json:"estimated,omitempty"`
}

type storedSeries struct {
	id int64
	Series
}

const seriesColumns = `id, username, host, pool, class, meter, rule_set, reason, unbilled, estimated`

func seriesFields(s *storedSeries) sqldb.Row {
	return sqldb.Row{&s.id, &s.User, &s.Host, &s.Pool, &s.Class, &s.Meter, &s.RuleSet, &s.Reason, &s.Unbilled, &s.Estimated}
}

// seriesCache knows the id of every series.
type seriesCache struct {
	version int64
	ids     map[Series]int64
	last    int64
	fresh   []storedSeries
}

func (c *seriesCache) refresh(tx *sqldb.Tx) error {
	version, err := tx.Version("series")
	if err != nil {
		return err
	}
	if c.ids != nil && version == c.version && len(c.fresh) == 0 {
		return nil
	}
	*c = seriesCache{}
	ids := map[Series]int64{}
	var row storedSeries
	err = tx.Each(seriesFields(&row), func() error {
		ids[row.Series], c.last = row.id, max(c.last, row.id)
		return nil
	}, `SELECT `+seriesColumns+` FROM series`)
	if err == nil {
		c.ids, c.version = ids, version
	}
	return err
}

// id returns the id of a series. A new one exists only after flush.
func (c *seriesCache) id(series Series) int64 {
	id, known := c.ids[series]
	if !known {
		c.last++
		id, c.ids[series] = c.last, c.last
		c.fresh = append(c.fresh, storedSeries{id, series})
	}
	return id
}

func (c *seriesCache) flush(tx *sqldb.Tx) error {
	if len(c.fresh) == 0 {
		return nil
	}
	err := sqldb.Insert(tx, `INSERT INTO series (`+seriesColumns+`) VALUES ...`, seriesFields, c.fresh)
	if err == nil {
		c.version, err = tx.Outdate("series")
	}
	if err == nil {
		c.fresh = nil
	}
	return err
}
