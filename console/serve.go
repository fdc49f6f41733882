package console

import (
	"cmp"
	"errors"
	"net/http"
	"net/url"

	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/serve"
)

const (
	maxBody = 4 << 20 // 1 MiB of rules, encoded for a form
	// Hundreds of requests may be read at once, so those that need no login must be small.
	maxAnonymousBody = 64 << 10

	contentSecurityPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; " +
		"connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
)

// protect limits the size of requests, and keeps other sites from using the console through a visitor's browser.
func (c *Console) protect(next http.Handler) http.Handler {
	limited := http.MaxBytesHandler(next, maxBody)
	sameOrigin := http.NewCrossOriginProtection().Handler(limited)

	return http.HandlerFunc(func(out http.ResponseWriter, in *http.Request) {
		header := out.Header()
		header.Set("Content-Security-Policy", contentSecurityPolicy)
		header.Set("X-Content-Type-Options", "nosniff")
		header.Set("Referrer-Policy", "same-origin")
		header.Set("Cache-Control", "no-store")

		// Otherwise any site could point a name of its own at loopback, and be an admin here.
		if c.config.NoLogin && !serve.IsLoopback(in.Host) {
			http.Error(out, "this console has no login, so it answers only to localhost", http.StatusForbidden)
			return
		}
		sameOrigin.ServeHTTP(out, in)
	})
}

func (c *Console) serveRoute(rt route) http.HandlerFunc {
	return func(out http.ResponseWriter, in *http.Request) {
		r := &request{Request: in, out: out, app: in.PathValue("app")}
		if err := c.answer(r, rt); err != nil {
			c.answerWithError(r, err)
		}
	}
}

// answer finds who is asking, checks that they may, and runs the route's handler.
func (c *Console) answer(r *request, rt route) error {
	if rt.access == anyone {
		r.Body = http.MaxBytesReader(r.out, r.Body, maxAnonymousBody)
	} else {
		account, err := c.authenticate(r)
		if err != nil {
			return err
		}
		r.account = account
	}
	if err := r.authorize(rt.access); err != nil {
		return err
	}
	if err := r.readForm(); err != nil {
		return err
	}
	return rt.handle(r)
}

func (r *request) authorize(need access) error {
	if need == viewer || need == editor {
		if err := registry.CheckApp(r.app); err != nil {
			return invalid("%v", err)
		}
	}

	var allowed bool
	switch need {
	case anyone, member:
		allowed = true
	case viewer:
		allowed = r.account.CanView(r.app)
	case editor:
		allowed = r.account.CanEdit(r.app)
	case admin:
		allowed = r.account.Admin
	}
	if !allowed {
		return forbidden(r)
	}
	return nil
}

func (c *Console) answerWithError(r *request, err error) {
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
	case errors.Is(err, errNotSignedIn) && r.Method == http.MethodGet:
		r.redirect("/login?next=" + url.QueryEscape(r.URL.RequestURI()))
	default:
		title := cmp.Or(http.StatusText(status), "Error")
		if renderErr := render(c, r, "error", title, err); renderErr != nil {
			http.Error(r.out, err.Error(), status)
		}
	}
}
