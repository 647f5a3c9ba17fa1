package book

import (
	"strings"

	"github.com/multiip/multiip/internal/fault"
	"github.com/multiip/multiip/internal/label"
)

// Account is who is charged or limited: "user:NAME" or "customer:NAME".
type Account string

const (
	userPrefix     = "user:"
	customerPrefix = "customer:"
)

// User returns a user's own account.
func User(name string) Account { return Account(userPrefix + name) }

// Customer returns a customer's account.
func Customer(name string) Account { return Account(customerPrefix + name) }

// IsCustomer tells the two kinds apart.
func (a Account) IsCustomer() bool { return strings.HasPrefix(string(a), customerPrefix) }

// Name returns the user's or the customer's name.
func (a Account) Name() string {
	_, name, _ := strings.Cut(string(a), ":")
	return name
}

// Find returns an account as the book spells it. Any user has one, and a customer has from their first member on.
func (b *Book) Find(a Account) (Account, error) {
	switch name := b.spellings[strings.ToLower(a.Name())]; {
	case a == User(a.Name()):
		return a, label.CheckUser(a.Name())
	case !a.IsCustomer():
		return a, fault.Invalid.Errorf("%.60q is not an account such as user:ann or customer:physics", a)
	case name == "":
		return a, fault.NotFound.Errorf("there is no customer %.60q: see `multiip customer list`, or give it a member with `multiip customer add`", a.Name())
	default:
		return Customer(name), nil
	}
}
