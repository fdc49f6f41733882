package console

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/url"

	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/serve"
)

// An access is who may use a route.
type access int

const (
	anyone access = iota
	member
	viewer // of the app in the path
	editor
	admin
)

type route struct {
	pattern string
	access  access
	handle  handler
}

func (c *Console) routes() []route {
	return []route{
		{"GET /{$}", member, page(c, "overview", c.overview)},
		{"GET /apps", member, c.openApp},
		{"GET /api/v1/apps", member, get(c.apps)},
		{"GET /api/v1/workers", member, get(c.workers)},

		{"GET /apps/{app}", viewer, page(c, "app", c.appPage)},
		{"POST /apps/{app}/keys/{action}", editor, c.keyForm},
		{"GET /api/v1/apps/{app}", viewer, get(c.app)},
		{"GET /api/v1/apps/{app}/keys", viewer, get(c.keys)},
		{"POST /api/v1/apps/{app}/keys/{action}", editor, call(c.actOnKey)},
		{"GET /api/v1/apps/{app}/activity", viewer, get(c.activity)},

		{"GET /apps/{app}/rules", viewer, c.rulesPage},
		{"POST /apps/{app}/rules", viewer, c.rulesForm},
		{"GET /api/v1/apps/{app}/rules", viewer, get(c.storedRules)},
		{"PUT /api/v1/apps/{app}/rules", editor, call(c.saveRules)},
		{"POST /api/v1/apps/{app}/rules/check", viewer, call(c.reviewRules)},
		{"GET /api/v1/apps/{app}/rules/match", viewer, get(c.matchRule)},
		{"GET /api/v1/apps/{app}/rules/changes", viewer, get(c.ruleChanges)},
		{"POST /api/v1/apps/{app}/rules/rollback", editor, call(c.rollBack)},

		{"GET /history", member, page(c, "history", c.historyPage)},
		{"GET /history.csv", member, c.exportHistory},
		{"GET /api/v1/history", member, get(c.history)},
		{"GET /api/v1/history/top", member, get(c.topKeys)},
		{"GET /api/v1/history.csv", member, c.exportHistory},

		{"GET /setup", anyone, c.setupPage},
		{"POST /setup", anyone, c.setupForm},
		{"GET /login", anyone, c.loginPage},
		{"POST /login", anyone, c.loginForm},
		{"POST /logout", member, c.logoutForm},
		{"POST /api/v1/setup", anyone, call(c.setUp)},
		{"POST /api/v1/login", anyone, call(c.logIn)},
		{"POST /api/v1/logout", member, get(c.logOut)},

		{"GET /me", member, page(c, "me", c.me)},
		{"POST /me/{action}", member, c.meForm},
		{"GET /api/v1/me", member, get(c.me)},
		{"POST /api/v1/me/password", member, call(c.changePassword)},
		{"POST /api/v1/me/tokens", member, call(c.newToken)},
		{"DELETE /api/v1/me/tokens/{name}", member, get(c.revokeToken)},

		{"GET /accounts", admin, page(c, "accounts", c.accountsPage)},
		{"POST /accounts", admin, c.accountForm},
		{"GET /api/v1/accounts", admin, get(c.accounts)},
		{"PUT /api/v1/accounts/{name}", admin, call(c.putAccount)},
		{"DELETE /api/v1/accounts/{name}", admin, get(c.deleteAccount)},

		{"/", member, func(r *request) error {
			return refuse(http.StatusNotFound, "there is no %s %.100s", r.Method, r.URL.EscapedPath())
		}},
	}
}

func (c *Console) handler() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /healthz", func(out http.ResponseWriter, _ *http.Request) { _, _ = fmt.Fprintln(out, "ok") })
	mux.Handle("GET /static/", http.FileServerFS(assets))
	for _, rt := range c.routes() {
		mux.HandleFunc(rt.pattern, func(out http.ResponseWriter, in *http.Request) {
			r := &request{Request: in, out: out, app: in.PathValue("app")}
			err := c.admit(r, rt.access)
			if err == nil {
				err = rt.handle(r)
			}
			if err != nil {
				c.fail(r, err)
			}
		})
	}
	protected := http.NewCrossOriginProtection().Handler(http.MaxBytesHandler(mux, maxBody))
	return http.HandlerFunc(func(out http.ResponseWriter, in *http.Request) {
		h := out.Header()
		h.Set("Content-Security-Policy", "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'")
		h.Set("X-Content-Type-Options", "nosniff")
		h.Set("Referrer-Policy", "same-origin")
		h.Set("Cache-Control", "no-store")
		// Otherwise any site could point a name of its own at loopback, and be an admin here.
		if c.config.NoLogin && !serve.IsLoopback(in.Host) {
			http.Error(out, "this console has no login, so it answers only to localhost", http.StatusForbidden)
			return
		}
		protected.ServeHTTP(out, in)
	})
}

// admit finds who is asking, and checks that they may.
func (c *Console) admit(r *request, need access) (err error) {
	if need != anyone {
		if r.account, err = c.authenticate(r); err != nil {
			return err
		}
	}
	if need == viewer || need == editor {
		if err := registry.CheckApp(r.app); err != nil {
			return invalid("%v", err)
		}
	}
	if need == admin && !r.account.Admin || need == editor && !r.account.CanEdit(r.app) || need == viewer && !r.account.CanView(r.app) {
		return errForbidden(r)
	}
	// The API's bodies are JSON, whatever type curl gives them.
	if r.forAPI() {
		r.Form = r.URL.Query()
	} else if err := r.ParseForm(); err != nil {
		return invalid("cannot read the form: %v", err)
	}
	return nil
}

func errForbidden(r *request) error {
	return refuse(http.StatusForbidden, "account %q may not do this; ask an admin", r.account.Name)
}

func (c *Console) fail(r *request, err error) {
	status := statusOf(err)
	if status >= http.StatusInternalServerError && r.Context().Err() == nil {
		c.log.Error("a request has failed", "path", r.URL.Path, "error", err)
	}
	switch {
	case r.forAPI():
		if status == http.StatusUnauthorized {
			r.out.Header().Set("WWW-Authenticate", "Bearer")
		}
		writeJSON(r.out, status, map[string]string{"error": err.Error()})
	case errors.Is(err, errNoLogin) && r.Method == http.MethodGet:
		_ = r.redirect("/login?next="+url.QueryEscape(r.URL.RequestURI()), nil)
	default:
		if renderErr := render(c, r, "error", cmp.Or(http.StatusText(status), "Error"), err); renderErr != nil {
			http.Error(r.out, err.Error(), status)
		}
	}
}
