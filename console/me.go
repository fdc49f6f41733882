package console

import (
	"net/http"

	"github.com/hotkey/hotkey/console/internal/auth"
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

func (c *Console) changePassword(r *request, in passwordChange) (empty, error) {
	account, err := c.checkPassword(r, credentials{Name: r.account.Name, Password: in.Old})
	if err != nil {
		return empty{}, err
	}
	newHash, err := auth.HashPassword(in.New)
	if err != nil {
		return empty{}, err
	}
	return empty{}, c.store.ReplacePassword(r.Context(), account.Name, account.PasswordHash, newHash)
}

type tokenName struct {
	Name string `json:"name"`
}

type tokenSecret struct {
	Token string `json:"token"`
}

func (c *Console) newToken(r *request, in tokenName) (tokenSecret, error) {
	if err := auth.CheckName("token", in.Name); err != nil {
		return tokenSecret{}, invalid("%v", err)
	}
	if c.config.NoLogin {
		return tokenSecret{}, invalid("this console has no login, so scripts need no token")
	}

	tokens, err := c.store.Tokens(r.Context(), r.account.Name)
	if err != nil {
		return tokenSecret{}, err
	}
	if len(tokens) >= maxTokens {
		return tokenSecret{}, invalid("an account may have %d tokens; revoke one first", maxTokens)
	}

	secret, err := c.store.NewToken(r.Context(), r.account.Name, in.Name)
	if err != nil {
		return tokenSecret{}, err
	}
	return tokenSecret{Token: secret}, nil
}

func (c *Console) revokeToken(r *request) (empty, error) {
	return empty{}, c.store.RevokeToken(r.Context(), r.account.Name, r.PathValue("name"))
}

func (c *Console) meForm(r *request) error {
	switch r.PathValue("action") {
	case "password":
		return c.passwordForm(r)
	case "token":
		return c.newTokenForm(r)
	case "revoke":
		return c.revokeTokenForm(r)
	default:
		return refuse(http.StatusNotFound, "there is no such action")
	}
}

func (c *Console) passwordForm(r *request) error {
	change := passwordChange{Old: r.PostFormValue("old"), New: r.PostFormValue("new")}
	if _, problem := c.changePassword(r, change); problem != nil {
		return c.renderMe(r, "", problem)
	}
	r.redirect("/login?done=password")
	return nil
}

// newTokenForm does not redirect, as its answer is the only place where the secret is shown.
func (c *Console) newTokenForm(r *request) error {
	made, problem := c.newToken(r, tokenName{Name: r.FormValue("name")})
	return c.renderMe(r, made.Token, problem)
}

func (c *Console) revokeTokenForm(r *request) error {
	if err := c.store.RevokeToken(r.Context(), r.account.Name, r.FormValue("name")); err != nil {
		return err
	}
	r.redirect("/me?done=revoke")
	return nil
}

func (c *Console) renderMe(r *request, newSecret string, problem error) error {
	p, err := c.me(r)
	if err != nil {
		return err
	}
	p.Secret = newSecret
	return render(c, r, "me", p, problem)
}
