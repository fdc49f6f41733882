package console

import (
	"errors"
	"net/http"
	"regexp"
	"strings"
	"time"

	"golang.org/x/crypto/bcrypt"

	"github.com/hotkey/hotkey/console/internal/store"
)

const (
	cookieName = "hotkey_login"
	loginLasts = 12 * time.Hour
)

var errNoLogin = refuse(http.StatusUnauthorized, "sign in first, or send Authorization: Bearer TOKEN")

func (r *request) secret() string {
	if token, found := strings.CutPrefix(r.Header.Get("Authorization"), "Bearer "); found {
		return token
	}
	if cookie, err := r.Cookie(cookieName); err == nil {
		return cookie.Value
	}
	return ""
}

func (c *Console) authenticate(r *request) (store.Account, error) {
	if c.config.NoLogin {
		return store.Account{Name: "developer", Admin: true}, nil
	}
	account, err := c.store.AccountOf(r.Context(), r.secret())
	if errors.Is(err, store.ErrNotFound) {
		err = errNoLogin
	}
	return account, err
}

type credentials struct {
	Name     string `json:"name"`
	Password string `json:"password"`
}

// verify returns the account if the password is its own.
func (c *Console) verify(r *request, in credentials) (store.Account, error) {
	refund, err := c.gate.guess(r, in.Name)
	if err != nil {
		return store.Account{}, err
	}
	account, err := c.store.Account(r.Context(), in.Name)
	switch {
	case errors.Is(err, store.ErrNotFound):
		_, _ = hashPassword("as long as a comparison takes") // so that the delay does not tell which names exist
	case err != nil:
		return account, err
	case bcrypt.CompareHashAndPassword([]byte(account.PasswordHash), []byte(in.Password)) == nil:
		refund()
		return account, nil
	}
	c.log.Warn("a login has failed", "peer", r.RemoteAddr) // not the name: people type passwords there
	return store.Account{}, refuse(http.StatusUnauthorized, "the name or the password is wrong")
}

type login struct {
	Token   string    `json:"token"`
	Expires time.Time `json:"expires"`
}

func (c *Console) logIn(r *request, in credentials) (l login, err error) {
	account, err := c.verify(r, in)
	if err != nil {
		return l, err
	}
	l.Expires = time.Now().Add(loginLasts).UTC()
	if l.Token, err = c.store.NewLogin(r.Context(), account.Name, l.Expires); err == nil {
		r.setCookie(l.Token, int(loginLasts/time.Second))
	}
	return l, err
}

func (r *request) setCookie(value string, seconds int) {
	http.SetCookie(r.out, &http.Cookie{
		Name: cookieName, Value: value, Path: "/", MaxAge: seconds, HttpOnly: true, SameSite: http.SameSiteLaxMode,
		Secure: r.TLS != nil || r.Header.Get("X-Forwarded-Proto") == "https",
	})
}

func (c *Console) logOut(r *request) (done, error) {
	r.setCookie("", -1)
	return done{}, c.store.EndLogin(r.Context(), r.secret())
}

type setup struct {
	credentials
	Code string `json:"code"`
}

// setUp creates the admin, or gives an account a new password and makes it one, and logs in.
func (c *Console) setUp(r *request, in setup) (login, error) {
	if err := c.gate.withSetupCode(in.Code, func() error {
		if in.Password == "" {
			return invalid("give a password")
		}
		return c.saveAccount(r, in.Name, accountChange{Password: in.Password, Admin: true})
	}); err != nil {
		return login{}, err
	}
	return c.logIn(r, in.credentials)
}

func (r *request) credentials() credentials {
	return credentials{strings.TrimSpace(r.PostFormValue("name")), r.PostFormValue("password")}
}

func (c *Console) setupPage(r *request) error { return render(c, r, "setup", done{}, nil) }

func (c *Console) setupForm(r *request) error {
	if _, problem := c.setUp(r, setup{r.credentials(), r.FormValue("code")}); problem != nil {
		return render(c, r, "setup", done{}, problem)
	}
	return r.redirect("/", nil)
}

func (c *Console) loginPage(r *request) error {
	return render(c, r, "login", c.gate.setupCode() != "", nil)
}

func (c *Console) loginForm(r *request) error {
	if _, problem := c.logIn(r, r.credentials()); problem != nil {
		return render(c, r, "login", c.gate.setupCode() != "", problem)
	}
	// Only a page of ours may come next: a browser takes //host and /\host for another site.
	if next := r.FormValue("next"); regexp.MustCompile(`^/[a-z][^\\\s]*$`).MatchString(next) {
		return r.redirect(next, nil)
	}
	return r.redirect("/", nil)
}

func (c *Console) logoutForm(r *request) error {
	_, err := c.logOut(r)
	return r.redirect("/login", err)
}
