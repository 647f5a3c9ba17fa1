package sqldb

import (
	"database/sql"
	"path/filepath"
	"testing"

	"github.com/pressly/goose/v3"
)

func TestEveryEarlierSchemaOpensWhole(t *testing.T) {
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	migrations, err := new(DB).migrations()
	check(err)
	for version := 1; version < len(migrations); version++ {
		path := filepath.Join(t.TempDir(), "ledger.db")
		old, err := sql.Open("sqlite", path)
		check(err)
		provider, err := goose.NewProvider(goose.DialectSQLite3, old, nil, goose.WithGoMigrations(migrations[:version]...))
		check(err)
		_, err = provider.Up(t.Context())
		check(err)
		_, err = old.Exec(`INSERT INTO series (id, username, host, pool, class, meter, rule_set, reason, unbilled) VALUES (1, 'ann', 'h', 'p', 'c', 'm', 'r', '', FALSE);
			INSERT INTO usage VALUES (300, 600, 1, 42, 0, 1, 0)`)
		check(err)
		check(old.Close())

		db, err := Open(t.Context(), path)
		check(err)
		bytes, err := Select(t.Context(), db, func(n *int) Row { return Row{n} }, `SELECT bytes_out FROM usage JOIN series ON id = series WHERE username = 'ann' AND NOT estimated`)
		check(err)
		if len(bytes) != 1 || bytes[0] != 42 {
			t.Errorf("schema %d gives %v", version, bytes)
		}
		check(db.Read(t.Context(), func(tx *Tx) error { return tx.Dump(func(Chunk) error { return nil }) }))
		check(db.Close())
	}
}
