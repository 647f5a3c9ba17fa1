package sqldb

import (
	"context"
	"database/sql"
	"embed"
	"fmt"
	"strings"

	"github.com/pressly/goose/v3"
	"github.com/pressly/goose/v3/lock"
)

// Migrations are numbered by the order of their names. A released one never changes.
//
//go:embed schema/*.sql
var schema embed.FS

func (db *DB) migrate(ctx context.Context) error {
	migrations, err := db.migrations()
	if err != nil {
		return err
	}
	dialect := goose.DialectSQLite3
	options := []goose.ProviderOption{goose.WithGoMigrations(migrations...), goose.WithDisableGlobalRegistry(true)}
	if db.postgres { // several controllers may start at once
		locker, err := lock.NewPostgresSessionLocker(lock.WithLockTimeout(1, 300))
		if err != nil {
			return err
		}
		dialect, options = goose.DialectPostgres, append(options, goose.WithSessionLocker(locker))
	}
	provider, err := goose.NewProvider(dialect, db.pool, nil, options...)
	if err != nil {
		return err
	}
	if _, err := provider.Up(ctx); err != nil {
		return err
	}
	version, err := provider.GetDBVersion(ctx)
	if err == nil && version > int64(len(migrations)) {
		return fmt.Errorf("it has schema %d, and this multiip knows up to %d: upgrade multiip", version, len(migrations))
	}
	return err
}

func (db *DB) migrations() ([]*goose.Migration, error) {
	files, err := schema.ReadDir("schema")
	if err != nil {
		return nil, err
	}
	var migrations []*goose.Migration
	for i, file := range files {
		raw, err := schema.ReadFile("schema/" + file.Name())
		if err != nil {
			return nil, err
		}
		script := string(raw)
		if db.postgres {
			script = strings.ReplaceAll(script, " WITHOUT ROWID", "")
		}
		up := &goose.GoFunc{RunTx: func(ctx context.Context, tx *sql.Tx) error {
			_, err := tx.ExecContext(ctx, script)
			return err
		}}
		migrations = append(migrations, goose.NewGoMigration(int64(i+1), up, nil))
	}
	return migrations, nil
}
