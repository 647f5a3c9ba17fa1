package invoice

import (
	"context"
	"encoding/json"

	"github.com/multiip/multiip/billing/book"
	"github.com/multiip/multiip/internal/sqldb"
)

// Erase puts an alias in place of a user's name. It is the one change that a frozen invoice takes.
func (o *Office) Erase(ctx context.Context, user, alias string) error {
	// A quote within a JSON string is escaped, so these match fields and nothing else.
	field := func(key, value string) string {
		raw, _ := json.Marshal(value) // a string always encodes
		return `"` + key + `":` + string(raw)
	}
	from, to := book.User(user), book.User(alias)
	return o.db.Write(ctx, func(tx *sqldb.Tx) error {
		for table, column := range map[string]string{"invoices": "invoice", "charged": "bill"} {
			if _, err := tx.Exec(`UPDATE `+table+` SET account = $2, `+column+` = REPLACE(`+column+`, $3, $4) WHERE account = $1`,
				from, to, field("account", string(from)), field("account", string(to))); err != nil {
				return err
			}
		}
		_, err := tx.Exec(`UPDATE invoices SET invoice = REPLACE(invoice, $1, $2) WHERE REPLACE(invoice, $1, $2) <> invoice`, field("user", user), field("user", alias))
		return err
	})
}
