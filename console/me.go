package console

import (
	"net/http"

	"github.com/hotkey/hotkey/console/internal/store"
)

const maxTokens = 100

// A profile is the caller's own account.
type profile struct {
	store.Account
	Tokens []store.Token `json:"tokens"`
	Secret string        `json:"-"` // of the token just made
}

func (c *Console) me(r *request) (profile, error) {
	tokens, err := c.store.Tokens(r.Context(), r.account.Name)
	return profile{Account: r.account, Tokens: tokens}, err
}

type passwordChange struct {
	Old string `json:"old"`
	New string `json:"new"`
}

func (c *Console) changePassword(r *request, in passwordChange) (done, error) {
	account, err := c.verify(r, credentials{r.account.Name, in.Old})
	if err == nil {
		account.PasswordHash, err = hashPassword(in.New)
	}
	if err == nil {
		err = c.store.PutAccount(r.Context(), account)
	}
	return done{}, err
}

type tokenName struct {
	Name string `json:"name"`
}

type tokenSecret struct {
	Token string `json:"token"`
}

func (c *Console) newToken(r *request, in tokenName) (t tokenSecret, err error) {
	if err := checkName("token", in.Name); err != nil {
		return t, err
	}
	p, err := c.me(r)
	switch {
	case c.config.NoLogin:
		err = invalid("this console has no login, so scripts need no token")
	case len(p.Tokens) >= maxTokens:
		err = invalid("an account may have %d tokens; revoke one first", maxTokens)
	case err == nil:
		t.Token, err = c.store.NewToken(r.Context(), r.account.Name, in.Name)
	}
	return t, err
}

func (c *Console) revokeToken(r *request) (done, error) {
	return done{}, c.store.RevokeToken(r.Context(), r.account.Name, r.PathValue("name"))
}

func (c *Console) meForm(r *request) (problem error) {
	var made tokenSecret
	switch r.PathValue("action") {
	case "password":
		if _, problem = c.changePassword(r, passwordChange{r.PostFormValue("old"), r.PostFormValue("new")}); problem == nil {
			return r.redirect("/login?done=password", nil)
		}
	case "revoke":
		return r.redirect("/me?done=revoke", c.store.RevokeToken(r.Context(), r.account.Name, r.FormValue("name")))
	case "token":
		made, problem = c.newToken(r, tokenName{r.FormValue("name")})
	default:
		return refuse(http.StatusNotFound, "there is no such action")
	}
	p, err := c.me(r)
	if err != nil {
		return err
	}
	if problem == nil {
		p.Secret = made.Token
	}
	return render(c, r, "me", p, problem)
}
