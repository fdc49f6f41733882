package console

import (
	"errors"
	"net"
	"net/http"
	"regexp"
	"strings"
	"time"

	"github.com/hotkey/hotkey/console/internal/auth"
	"github.com/hotkey/hotkey/console/internal/store"
)

const (
	cookieName    = "hotkey_login"
	loginLifetime = 12 * time.Hour
)

var (
	errNotSignedIn   = refuse(http.StatusUnauthorized, "sign in first, or send Authorization: Bearer TOKEN")
	errWrongPassword = refuse(http.StatusUnauthorized, "the name or the password is wrong")
)

// secret returns the token or login that the request carries, or "".
func (r *request) secret() string {
	if token, found := strings.CutPrefix(r.Header.Get("Authorization"), "Bearer "); found {
		return token
	}
	if cookie, err := r.Cookie(cookieName); err == nil {
		return cookie.Value
	}
	return ""
}

// setLoginCookie deletes the cookie if maxAge, which is in seconds, is negative.
func (r *request) setLoginCookie(secret string, maxAge int) {
	overHTTPS := r.TLS != nil || r.Header.Get("X-Forwarded-Proto") == "https"
	http.SetCookie(r.out, &http.Cookie{
		Name:     cookieName,
		Value:    secret,
		Path:     "/",
		MaxAge:   maxAge,
		HttpOnly: true,
		SameSite: http.SameSiteLaxMode,
		Secure:   overHTTPS,
	})
}

// authenticate returns the account whose secret the request carries.
func (c *Console) authenticate(r *request) (store.Account, error) {
	if c.config.NoLogin {
		return store.Account{Name: "developer", Admin: true}, nil
	}
	account, err := c.store.AccountOf(r.Context(), r.secret())
	if errors.Is(err, store.ErrNotFound) {
		return store.Account{}, errNotSignedIn
	}
	return account, err
}

type credentials struct {
	Name     string `json:"name"`
	Password string `json:"password"`
}

func (r *request) formCredentials() credentials {
	return credentials{
		Name:     strings.TrimSpace(r.PostFormValue("name")),
		Password: r.PostFormValue("password"),
	}
}

// checkPassword returns the account if the password is its own.
func (c *Console) checkPassword(r *request, in credentials) (store.Account, error) {
	host, _, _ := net.SplitHostPort(r.RemoteAddr)
	refund, err := c.guesses.Guess(host, in.Name, time.Now())
	if err != nil {
		r.out.Header().Set("Retry-After", "10")
		return store.Account{}, err
	}

	account, err := c.store.Account(r.Context(), in.Name)
	if errors.Is(err, store.ErrNotFound) {
		auth.ImitatePasswordCheck()
		return store.Account{}, c.refuseLogin(r)
	}
	if err != nil {
		return store.Account{}, err
	}
	if !auth.PasswordMatches(account.PasswordHash, in.Password) {
		return store.Account{}, c.refuseLogin(r)
	}

	refund()
	return account, nil
}

// refuseLogin does not log the name, as people type their passwords there by mistake.
func (c *Console) refuseLogin(r *request) error {
	c.log.Warn("a login has failed", "peer", r.RemoteAddr)
	return errWrongPassword
}

type login struct {
	Token   string    `json:"token"`
	Expires time.Time `json:"expires"`
}

func (c *Console) logIn(r *request, in credentials) (login, error) {
	account, err := c.checkPassword(r, in)
	if err != nil {
		return login{}, err
	}

	expires := time.Now().Add(loginLifetime).UTC()
	secret, err := c.store.NewLogin(r.Context(), account.Name, expires)
	if err != nil {
		return login{}, err
	}
	r.setLoginCookie(secret, int(loginLifetime/time.Second))
	return login{Token: secret, Expires: expires}, nil
}

func (c *Console) logOut(r *request) (empty, error) {
	r.setLoginCookie("", -1)
	return empty{}, c.store.EndLogin(r.Context(), r.secret())
}

func (c *Console) loginPage(r *request) error { return c.renderLogin(r, nil) }

func (c *Console) renderLogin(r *request, problem error) error {
	setupIsOffered := c.setup.Code() != ""
	return render(c, r, "login", setupIsOffered, problem)
}

func (c *Console) loginForm(r *request) error {
	if _, problem := c.logIn(r, r.formCredentials()); problem != nil {
		return c.renderLogin(r, problem)
	}

	next := r.FormValue("next")
	if !isOwnPage(next) {
		next = "/"
	}
	r.redirect(next)
	return nil
}

// isOwnPage says whether target is a path on this site. A browser takes //host and /\host for another site.
func isOwnPage(target string) bool {
	return regexp.MustCompile(`^/[a-z][^\\\s]*$`).MatchString(target)
}

func (c *Console) logoutForm(r *request) error {
	if _, err := c.logOut(r); err != nil {
		return err
	}
	r.redirect("/login")
	return nil
}
