// Package sqldb opens the SQL database of history and usage, which is SQLite or
// PostgreSQL, and hides the few differences between them.
package sqldb

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"net/url"
	"strings"

	_ "github.com/jackc/pgx/v5/stdlib" // the driver "pgx"
	_ "modernc.org/sqlite"             // the driver "sqlite"

	"github.com/multiip/multiip/internal/fault"
)

// writeLock is the PostgreSQL advisory lock that gives it SQLite's single writer.
const writeLock = 0x6d756c74696970 // "multiip"

// DB is an open database at the current schema.
type DB struct {
	pool     *sql.DB
	postgres bool
	writer   chan struct{}
}

// IsPostgres reports whether source is a PostgreSQL URL, rather than the path of a SQLite file.
func IsPostgres(source string) bool {
	return strings.HasPrefix(source, "postgres://") || strings.HasPrefix(source, "postgresql://")
}

// Open connects to source and migrates it.
func Open(ctx context.Context, source string) (*DB, error) {
	db := &DB{postgres: IsPostgres(source), writer: make(chan struct{}, 1)}
	var err error
	if db.postgres {
		db.pool, err = sql.Open("pgx", source)
	} else {
		// A commit must be on disk, because a gateway then drops its copy.
		db.pool, err = sql.Open("sqlite", "file:"+(&url.URL{Path: source}).EscapedPath()+"?_txlock=immediate"+
			"&_pragma=busy_timeout(30000)&_pragma=journal_mode(wal)&_pragma=synchronous(full)"+
			"&_pragma=cache_size(-16000)&_pragma=secure_delete(on)&_pragma=journal_size_limit(67108864)")
	}
	if err != nil {
		return nil, fmt.Errorf("open the ledger: %w", err)
	}
	db.pool.SetMaxOpenConns(8)
	if err := db.migrate(ctx); err != nil {
		return nil, errors.Join(fmt.Errorf("open the ledger: %w", err), db.Close())
	}
	return db, nil
}

// Close ends all connections.
func (db *DB) Close() error { return db.pool.Close() }

// Ping returns nil if the database answers.
func (db *DB) Ping(ctx context.Context) error { return unavailable(db.pool.PingContext(ctx)) }

// Read runs f on one consistent state of the database.
func (db *DB) Read(ctx context.Context, f func(*Tx) error) error {
	options := &sql.TxOptions{ReadOnly: true}
	if db.postgres {
		options.Isolation = sql.LevelRepeatableRead
	}
	return db.run(ctx, options, f)
}

// Write runs f as the only writer, and commits unless it fails.
func (db *DB) Write(ctx context.Context, f func(*Tx) error) error {
	select {
	case db.writer <- struct{}{}:
		defer func() { <-db.writer }()
	case <-ctx.Done():
		return unavailable(ctx.Err())
	}
	return db.run(ctx, nil, func(tx *Tx) error {
		if db.postgres {
			if _, err := tx.Exec(`SELECT pg_advisory_xact_lock($1)`, writeLock); err != nil {
				return err
			}
		}
		return f(tx)
	})
}

func (db *DB) run(ctx context.Context, options *sql.TxOptions, f func(*Tx) error) error {
	tx, err := db.pool.BeginTx(ctx, options)
	if err != nil {
		return unavailable(err)
	}
	defer func() { _ = tx.Rollback() }()
	if err := f(&Tx{ctx, tx}); err != nil {
		return unavailable(err)
	}
	return unavailable(tx.Commit())
}

func unavailable(err error) error {
	if err == nil || fault.KindOf(err) != "" {
		return err
	}
	return fault.Unavailable.Errorf("the ledger's database failed: %w", err)
}
