package controller

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"log/slog"
	"math"
	"net/http"
	"os"
	"reflect"
	"strconv"
	"strings"
	"time"

	"github.com/multiip/multiip/api"
	"github.com/multiip/multiip/api/internal/paging"
	"github.com/multiip/multiip/billing/book"
	"github.com/multiip/multiip/internal/accounts"
	"github.com/multiip/multiip/internal/fault"
	"github.com/multiip/multiip/internal/sqldb"
)

const (
	maxDetail    = 16 << 10
	auditColumns = "made, actor, address, action, detail, status"
)

func auditFields(e *api.AuditEntry) sqldb.Row {
	return sqldb.Row{sqldb.Time(&e.Time), &e.Actor, &e.Address, &e.Action, &e.Detail, &e.Status}
}

func (r router) addAudit() {
	type selection struct {
		Actor string    `query:"actor"`
		From  time.Time `query:"from"`
		To    time.Time `query:"to"`
		paging.Page
	}
	list(r, r.operation("GET /audit", "List changes, newest first", readers), func(ctx context.Context, in *selection) ([]api.AuditEntry, error) {
		var where sqldb.Where
		where.Is("actor", in.Actor)
		if where.And("made >= ?", sqldb.Time(&in.From)); !in.To.IsZero() {
			where.And("made < ?", sqldb.Time(&in.To))
		}
		return sqldb.Select(ctx, r.db, auditFields, `SELECT `+auditColumns+` FROM audit`+where.String()+` ORDER BY made DESC, id LIMIT `+strconv.Itoa(in.Needs()), where.Args...)
	})
}

// audited makes a change only once the log has it, and then adds the outcome.
func (c *Controller) audited(ctx context.Context, who caller, detail string, change func() error) error {
	id, entry := rand.Text(), api.AuditEntry{Time: c.leases.Now(), Actor: who.name, Detail: detail}
	if entry.Action = who.Method + " " + strings.TrimPrefix(who.URL.EscapedPath(), api.Base); who.root {
		entry.Actor = rootName(ctx, who.pid)
	} else {
		entry.Address = who.address().String()
	}
	if err := c.db.Write(ctx, func(tx *sqldb.Tx) error { return addEntry(tx, id, entry) }); err != nil {
		return err
	}
	err, status := change(), http.StatusOK
	if err != nil {
		status = fault.KindOf(err).Status()
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 10*time.Second)
	defer cancel()
	if _, failed := c.db.Exec(ctx, `UPDATE audit SET status = $2 WHERE id = $1`, id, status); failed != nil {
		slog.Warn("the audit log lacks an outcome", "action", entry.Action, "status", status, "error", failed)
	}
	return err
}

// rootName says who has become root, where the kernel has kept the UID of their login.
func rootName(ctx context.Context, pid int) string {
	text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/loginuid", pid))
	uid, err := strconv.ParseUint(string(text), 10, 32)
	if err != nil || uid == 0 || uid == math.MaxUint32 {
		return "root"
	}
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	account, _ := accounts.ByUID(ctx, uint32(uid)) // the number serves without a name
	return "root (" + cmp.Or(account.Name, string(text)) + ")"
}

func addEntry(tx *sqldb.Tx, id string, entry api.AuditEntry) error {
	return sqldb.Insert(tx, `INSERT INTO audit (`+auditColumns+`, id) VALUES ...`,
		func(e *api.AuditEntry) sqldb.Row { return append(auditFields(e), id) }, []api.AuditEntry{entry})
}

// detailOf encodes a request anew, so that a name has one spelling for [Controller.eraseFromAudit] to find.
func detailOf[In any](who caller, in *In) string {
	var text []byte
	if body := reflect.ValueOf(in).Elem().FieldByName("Body"); body.IsValid() {
		text, _ = json.Marshal(body.Interface()) // it has come from JSON
	} else if query := who.URL.Query(); len(query) > 0 {
		text, _ = json.Marshal(query)
	}
	if len(text) > maxDetail {
		return strings.ToValidUTF8(string(text[:maxDetail]), "") + "…"
	}
	return string(text)
}

// eraseFromAudit leaves who has made each change as it is.
func (c *Controller) eraseFromAudit(ctx context.Context, user, alias string) error {
	spellings := func(name string) []string {
		text, _ := json.Marshal(name) // a string
		inner := string(text[1 : len(text)-1])
		return []string{`"user":"` + inner + `"`, `"user":["` + inner + `"]`, `"` + string(book.User(inner)) + `"`}
	}
	for i, old := range spellings(user) {
		if _, err := c.db.Exec(ctx, `UPDATE audit SET detail = REPLACE(detail, $1, $2) WHERE detail <> REPLACE(detail, $1, $2)`, old, spellings(alias)[i]); err != nil {
			return err
		}
	}
	return nil
}

func (c *Controller) pruneAudit(ctx context.Context, before time.Time) error {
	_, err := c.db.Exec(ctx, `DELETE FROM audit WHERE made < $1`, sqldb.Time(&before))
	return err
}
