package console

import (
	"errors"
	"net/http"
	"slices"
	"strings"
	"unicode"

	"golang.org/x/crypto/bcrypt"

	"github.com/hotkey/hotkey/console/internal/store"
	"github.com/hotkey/hotkey/internal/registry"
)

const maxNameLength = 64

func checkName(what, name string) error {
	odd := func(r rune) bool {
		return !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune(".-_@", r)
	}
	if strings.Trim(name, ".") == "" || len(name) > maxNameLength || strings.ContainsFunc(name, odd) {
		return invalid("name the %s with 1 to %d letters, digits and . - _ @", what, maxNameLength)
	}
	return nil
}

func hashPassword(password string) (string, error) {
	if len(password) < 10 || len(password) > 72 { // bcrypt's limit
		return "", invalid("a password must have 10 to 72 bytes")
	}
	hash, err := bcrypt.GenerateFromPassword([]byte(password), bcrypt.DefaultCost)
	return string(hash), err
}

type accountChange struct {
	Password string   `json:"password"` // empty to keep it
	Admin    bool     `json:"admin"`
	Edits    []string `json:"edits"`
	Views    []string `json:"views"`
}

func (c *Console) saveAccount(r *request, name string, in accountChange) error {
	if err := checkName("account", name); err != nil {
		return err
	}
	for _, app := range slices.Concat(in.Edits, in.Views) {
		if err := registry.CheckApp(app); err != nil {
			return invalid("%v", err)
		}
	}
	account, err := c.store.Account(r.Context(), name)
	if errors.Is(err, store.ErrNotFound) || err == nil && in.Password != "" {
		account.PasswordHash, err = hashPassword(in.Password)
	}
	if err != nil {
		return err
	}
	account.Name, account.Admin, account.Edits, account.Views = name, in.Admin, in.Edits, in.Views
	if err = c.store.PutAccount(r.Context(), account); err == nil {
		c.log.Info("an account was saved", "account", name, "by", r.account.Name)
	}
	return err
}

func (c *Console) accounts(r *request) ([]store.Account, error) { return c.store.Accounts(r.Context()) }

func (c *Console) putAccount(r *request, in accountChange) (done, error) {
	return done{}, c.saveAccount(r, r.PathValue("name"), in)
}

func (c *Console) deleteAccount(r *request) (done, error) {
	return done{}, c.store.DeleteAccount(r.Context(), r.PathValue("name"))
}

type accountsPage struct {
	Accounts []store.Account
	Form     store.Account
	Editing  bool
}

func (c *Console) accountsPage(r *request) (p accountsPage, err error) {
	p.Accounts, err = c.accounts(r)
	if i := slices.IndexFunc(p.Accounts, func(a store.Account) bool { return a.Name == r.FormValue("edit") }); i >= 0 {
		p.Form, p.Editing = p.Accounts[i], true
	}
	return p, err
}

func (c *Console) accountForm(r *request) error {
	p, err := c.accountsPage(r)
	if err != nil {
		return err
	}
	apps := func(field string) []string { return registry.Whitelist(r.FormValue(field)) } // the same form: a list with commas
	p.Form = store.Account{Name: r.credentials().Name, Admin: r.FormValue("admin") != "", Edits: apps("edits"), Views: apps("views")}
	var problem error
	switch {
	case r.FormValue("do") == "delete":
		problem = c.store.DeleteAccount(r.Context(), p.Form.Name)
	case !p.Editing && slices.ContainsFunc(p.Accounts, func(a store.Account) bool { return a.Name == p.Form.Name }):
		problem = refuse(http.StatusConflict, "there is an account of that name; edit it, or choose another name")
	default:
		problem = c.saveAccount(r, p.Form.Name, accountChange{r.credentials().Password, p.Form.Admin, p.Form.Edits, p.Form.Views})
	}
	if problem != nil {
		return render(c, r, "accounts", p, problem)
	}
	return r.redirect("/accounts?done=account", nil)
}
