package sqldb

import (
	"database/sql"
	"encoding/json"
	"fmt"
	"slices"
	"strings"

	"github.com/multiip/multiip/internal/fault"
)

// tables are those that a backup has. Heartbeats come again by themselves, and the journal is for its readers only.
var tables = []string{
	"leases", "violations", "series", "usage", "tiers", "streams", "billed", "gaps", "layouts", "flows", "flow_runs", "awaited", "imported",
	"profiles", "packing", "revisions", "sessions",
	"members", "tariffs", "assignments", "periods", "invoices", "charged", "quotas", "topups", "blocks", "alerts",
	"audit",
}

// A chunk ends at either.
const (
	rowsPerChunk  = 1000
	bytesPerChunk = 1 << 20
)

// Chunk is some rows of a table, in a form that either database takes.
type Chunk struct {
	Table   string              `json:"table"`
	Columns []string            `json:"columns"`
	Rows    [][]json.RawMessage `json:"rows"`
}

// Dump calls each with all the rows there are.
func (t *Tx) Dump(each func(Chunk) error) error {
	for _, table := range tables {
		columns, err := t.columns(table)
		if err != nil {
			return err
		}
		chunk := Chunk{Table: table}
		var row Row
		size := 0
		for _, c := range columns {
			chunk.Columns, row = append(chunk.Columns, c.Name()), append(row, holderFor(c))
		}
		err = t.Each(row, func() (err error) {
			cells := make([]json.RawMessage, len(row))
			for i := range row {
				cells[i], _ = json.Marshal(row[i]) // a number, a string, bytes or a boolean
				size += len(cells[i])
			}
			if chunk.Rows = append(chunk.Rows, cells); len(chunk.Rows) == rowsPerChunk || size > bytesPerChunk {
				err, chunk.Rows, size = each(chunk), nil, 0
			}
			return err
		}, `SELECT * FROM `+table)
		if err == nil && len(chunk.Rows) > 0 {
			err = each(chunk)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (t *Tx) columns(table string) ([]*sql.ColumnType, error) {
	rows, err := t.tx.QueryContext(t.ctx, `SELECT * FROM `+table+` LIMIT 0`)
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	columns, err := rows.ColumnTypes()
	if err != nil {
		return nil, err
	}
	return columns, rows.Err()
}

// holderFor returns a pointer to a value of the column's type.
func holderFor(column *sql.ColumnType) any {
	switch kind := column.DatabaseTypeName(); {
	case kind == "TEXT":
		return new(string)
	case kind == "BYTEA":
		return new([]byte)
	case strings.HasPrefix(kind, "BOOL"):
		return new(bool)
	}
	return new(int64)
}

// Empty reports whether there is no history, no usage and no tariff.
func (t *Tx) Empty() (bool, error) {
	found, err := t.One(Row{new(int64)}, `SELECT 1 WHERE EXISTS (SELECT 1 FROM leases) OR EXISTS (SELECT 1 FROM series) OR EXISTS (SELECT 1 FROM tariffs)`)
	return !found, err
}

// Clear removes all that [Tx.Dump] would give.
func (t *Tx) Clear() error {
	for _, table := range tables {
		if _, err := t.Exec(`DELETE FROM ` + table); err != nil {
			return err
		}
	}
	_, err := t.Exec(`UPDATE versions SET version = version - 1`)
	return err
}

// Load adds a chunk's rows. Only names that the schema has get into the statement.
func (t *Tx) Load(chunk Chunk) error {
	unknown := fault.Invalid.Errorf("the backup's table %.40q is not as this multiip knows it: upgrade multiip", chunk.Table)
	if !slices.Contains(tables, chunk.Table) {
		return unknown
	}
	columns, err := t.columns(chunk.Table)
	if err != nil {
		return err
	}
	rows := make([]Row, len(chunk.Rows))
	for i, name := range chunk.Columns {
		c := slices.IndexFunc(columns, func(c *sql.ColumnType) bool { return c.Name() == name })
		if c < 0 {
			return unknown
		}
		for r, cells := range chunk.Rows {
			value := holderFor(columns[c])
			if len(cells) != len(chunk.Columns) || json.Unmarshal(cells[i], value) != nil {
				return unknown
			}
			rows[r] = append(rows[r], value)
		}
	}
	return Insert(t, fmt.Sprintf(`INSERT INTO %s (%s) VALUES ...`, chunk.Table, strings.Join(chunk.Columns, ", ")), func(row *Row) Row { return *row }, rows)
}
