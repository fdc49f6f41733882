package console

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"

	"github.com/hotkey/hotkey/console/internal/auth"
	"github.com/hotkey/hotkey/console/internal/store"
	"github.com/hotkey/hotkey/internal/registry"
)

type accountChange struct {
	Password string   `json:"password"` // empty to keep it
	Admin    bool     `json:"admin"`
	Edits    []string `json:"edits"`
	Views    []string `json:"views"`
}

// saveAccount creates or changes an account.
func (c *Console) saveAccount(r *request, name string, in accountChange) error {
	if err := auth.CheckName("account", name); err != nil {
		return invalid("%v", err)
	}
	for _, app := range slices.Concat(in.Edits, in.Views) {
		if err := registry.CheckApp(app); err != nil {
			return invalid("%v", err)
		}
	}

	account := store.Account{Name: name, Admin: in.Admin, Edits: in.Edits, Views: in.Views}
	if err := c.writeAccount(r.Context(), account, in.Password); err != nil {
		return err
	}
	c.log.Info("an account was saved", "account", name, "by", r.account.Name)
	return nil
}

// writeAccount leaves the stored password alone if password is empty, as its owner may be changing it just now.
func (c *Console) writeAccount(ctx context.Context, account store.Account, password string) error {
	if password == "" {
		err := c.store.SetRights(ctx, account)
		if errors.Is(err, store.ErrNotFound) {
			return fmt.Errorf("a new account needs a password: %w", auth.ErrPasswordLength)
		}
		return err
	}

	var err error
	account.PasswordHash, err = auth.HashPassword(password)
	if err != nil {
		return err
	}
	return c.store.PutAccount(ctx, account)
}

func (c *Console) accounts(r *request) ([]store.Account, error) {
	return c.store.Accounts(r.Context())
}

func (c *Console) putAccount(r *request, in accountChange) (empty, error) {
	return empty{}, c.saveAccount(r, r.PathValue("name"), in)
}

func (c *Console) deleteAccount(r *request) (empty, error) {
	return empty{}, c.store.DeleteAccount(r.Context(), r.PathValue("name"))
}

type accountsPage struct {
	Accounts []store.Account
	Form     store.Account
	Editing  bool // whether Form is an account that exists
}

func (p accountsPage) find(name string) (store.Account, bool) {
	for _, account := range p.Accounts {
		if account.Name == name {
			return account, true
		}
	}
	return store.Account{}, false
}

func (c *Console) accountsPage(r *request) (accountsPage, error) {
	accounts, err := c.accounts(r)
	if err != nil {
		return accountsPage{}, err
	}
	p := accountsPage{Accounts: accounts}
	p.Form, p.Editing = p.find(r.FormValue("edit"))
	return p, nil
}

func (c *Console) accountForm(r *request) error {
	p, err := c.accountsPage(r)
	if err != nil {
		return err
	}

	// Apps are typed as a list with commas, which is how a whitelist is written too.
	typed := r.formCredentials()
	change := accountChange{
		Password: typed.Password,
		Admin:    r.FormValue("admin") != "",
		Edits:    registry.Whitelist(r.FormValue("edits")),
		Views:    registry.Whitelist(r.FormValue("views")),
	}
	_, nameIsTaken := p.find(typed.Name)

	var problem error
	switch {
	case r.FormValue("do") == "delete":
		problem = c.store.DeleteAccount(r.Context(), typed.Name)
	case nameIsTaken && !p.Editing:
		problem = refuse(http.StatusConflict, "there is an account of that name; edit it, or choose another name")
	default:
		problem = c.saveAccount(r, typed.Name, change)
	}
	if problem != nil {
		p.Form = store.Account{Name: typed.Name, Admin: change.Admin, Edits: change.Edits, Views: change.Views}
		return render(c, r, "accounts", p, problem)
	}

	r.redirect("/accounts?done=account")
	return nil
}
