package controller

import (
	"cmp"
	"compress/gzip"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"os"
	"time"

	"github.com/multiip/multiip/api"
	"github.com/multiip/multiip/internal/fault"
	"github.com/multiip/multiip/internal/mirror"
	"github.com/multiip/multiip/internal/sqldb"
)

// A backup is gzipped lines of JSON: a header with all that etcd has, and then
// chunks of the database's rows. The gzip trailer shows that it is whole.
const backupFormat = 1

type backupHeader struct {
	Format int             `json:"multiip_backup"`
	Leases mirror.Snapshot `json:"ipam"`
	Trust  mirror.Snapshot `json:"trust"`
}

// Backup writes a backup from a controller that is open but not running.
func (c *Controller) Backup(ctx context.Context, to io.Writer) error {
	return c.withStores(ctx, func(ctx context.Context) error { return c.backup(ctx, to) })
}

// backup reads etcd first. A lease that moves to history meanwhile is then in both parts, never in neither.
func (c *Controller) backup(ctx context.Context, to io.Writer) error {
	leases, err1 := c.leases.Snapshot(ctx)
	trusted, err2 := c.trust.Snapshot(ctx)
	if err := cmp.Or(err1, err2); err != nil {
		return err
	}
	packed := gzip.NewWriter(to)
	lines := json.NewEncoder(packed)
	if err := lines.Encode(backupHeader{backupFormat, leases, trusted}); err != nil {
		return err
	}
	if err := c.db.Read(ctx, func(tx *sqldb.Tx) error {
		return tx.Dump(func(chunk sqldb.Chunk) error { return lines.Encode(chunk) })
	}); err != nil {
		return err
	}
	return packed.Close()
}

// Restore loads a backup into a controller that is open but not running, and
// returns the backup's time. Unless told to replace them, it refuses stores that are in use.
// A backup that is not whole changes nothing.
func (c *Controller) Restore(ctx context.Context, from io.Reader, replace bool) (time.Time, error) {
	var header backupHeader
	packed, err := gzip.NewReader(from)
	lines := json.NewDecoder(packed)
	if err != nil || lines.Decode(&header) != nil || header.Format < 1 {
		return time.Time{}, fault.Invalid.Errorf("that is not a whole file from `multiip backup`")
	}
	if header.Format > backupFormat {
		return time.Time{}, fault.Invalid.Errorf("the backup has format %d, and this multiip reads up to %d: upgrade multiip", header.Format, backupFormat)
	}
	return header.Leases.Time, c.withStores(ctx, func(ctx context.Context) error {
		return c.db.Write(ctx, func(tx *sqldb.Tx) error {
			if !replace {
				if err := c.mustBeEmpty(ctx, tx); err != nil {
					return err
				}
			}
			if err := loadChunks(tx, lines); err != nil {
				return err
			}
			entry := api.AuditEntry{Time: time.Now(), Actor: rootName(ctx, os.Getpid()), Action: "restore", Status: http.StatusOK}
			if err := addEntry(tx, rand.Text(), entry); err != nil {
				return err
			}
			if err := c.leases.Restore(ctx, header.Leases); err != nil {
				return err
			}
			return c.trust.Restore(ctx, header.Trust)
		})
	})
}

func (c *Controller) mustBeEmpty(ctx context.Context, tx *sqldb.Tx) error {
	pools, err1 := c.leases.Pools(ctx)
	empty, err2 := tx.Empty()
	if err := cmp.Or(err1, err2); err != nil || empty && len(pools) == 0 {
		return err
	}
	return fault.Conflict.Errorf("the stores already have pools or usage: use --replace to give those up for the backup")
}

func loadChunks(tx *sqldb.Tx, lines *json.Decoder) error {
	for err := tx.Clear(); ; {
		if err != nil {
			return err
		}
		var chunk sqldb.Chunk
		if err = lines.Decode(&chunk); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return fault.Invalid.Errorf("the backup is damaged, so nothing was restored: %w", err)
		}
		err = tx.Load(chunk)
	}
}
