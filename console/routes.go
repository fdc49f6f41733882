package console

import (
	"fmt"
	"net/http"
)

// An access is who may use a route.
type access int

const (
	anyone access = iota
	member        // anyone who is signed in
	viewer        // an account that may view the app in the path
	editor        // an account that may edit the app in the path
	admin
)

type route struct {
	pattern string
	access  access
	handle  handler
}

// routes lists every page and API call. page, api and apiWithBody make a handler
// of a method that returns data, by rendering the data as HTML or JSON.
func (c *Console) routes() []route {
	return []route{
		{"GET /{$}", member, page(c, "overview", c.overview)},
		{"GET /apps", member, c.openApp},
		{"GET /api/v1/apps", member, api(c.apps)},
		{"GET /api/v1/workers", member, api(c.workers)},

		{"GET /apps/{app}", viewer, page(c, "app", c.appPage)},
		{"GET /apps/{app}/hot", viewer, page(c, "hot", c.hotPage)},
		{"POST /apps/{app}/keys/{action}", editor, c.keyForm},
		{"GET /api/v1/apps/{app}", viewer, api(c.app)},
		{"GET /api/v1/apps/{app}/keys", viewer, api(c.keys)},
		{"POST /api/v1/apps/{app}/keys/{action}", editor, apiWithBody(c.actOnKey)},
		{"GET /api/v1/apps/{app}/activity", viewer, api(c.activity)},
		{"GET /api/v1/apps/{app}/traffic", viewer, api(c.traffic)},
		{"GET /api/v1/apps/{app}/top", viewer, api(c.ranking)},

		{"GET /apps/{app}/key", viewer, page(c, "key", c.keyPage)},
		{"GET /apps/{app}/busiest", viewer, page(c, "busiest", c.busiestPage)},
		{"GET /apps/{app}/log", viewer, page(c, "log", c.keyLog)},
		{"GET /api/v1/apps/{app}/key", viewer, api(c.keyDetail)},
		{"GET /api/v1/apps/{app}/busiest", viewer, api(c.busiest)},
		{"GET /api/v1/apps/{app}/log", viewer, api(c.keyLog)},

		{"GET /apps/{app}/rules", viewer, c.rulesPage},
		{"POST /apps/{app}/rules", viewer, c.rulesForm},
		{"GET /api/v1/apps/{app}/rules", viewer, api(c.storedRules)},
		{"PUT /api/v1/apps/{app}/rules", editor, apiWithBody(c.saveRules)},
		{"POST /api/v1/apps/{app}/rules/check", viewer, apiWithBody(c.reviewRules)},
		{"GET /api/v1/apps/{app}/rules/match", viewer, api(c.matchRule)},
		{"GET /api/v1/apps/{app}/rules/suggest", viewer, api(c.suggestRule)},
		{"GET /api/v1/apps/{app}/rules/changes", viewer, api(c.ruleChanges)},
		{"POST /api/v1/apps/{app}/rules/rollback", editor, apiWithBody(c.rollBack)},

		{"GET /history", member, page(c, "history", c.historyPage)},
		{"GET /history.csv", member, c.exportHistory},
		{"GET /api/v1/history", member, api(c.history)},
		{"GET /api/v1/history/top", member, api(c.topKeys)},
		{"GET /api/v1/history.csv", member, c.exportHistory},

		{"GET /setup", anyone, c.setupPage},
		{"POST /setup", anyone, c.setupForm},
		{"GET /login", anyone, c.loginPage},
		{"POST /login", anyone, c.loginForm},
		{"POST /logout", member, c.logoutForm},
		{"POST /api/v1/setup", anyone, apiWithBody(c.setUp)},
		{"POST /api/v1/login", anyone, apiWithBody(c.logIn)},
		{"POST /api/v1/logout", member, api(c.logOut)},

		{"GET /me", member, page(c, "me", c.me)},
		{"POST /me/{action}", member, c.meForm},
		{"GET /api/v1/me", member, api(c.me)},
		{"POST /api/v1/me/password", member, apiWithBody(c.changePassword)},
		{"POST /api/v1/me/tokens", member, apiWithBody(c.newToken)},
		{"DELETE /api/v1/me/tokens/{name}", member, api(c.revokeToken)},

		{"GET /accounts", admin, page(c, "accounts", c.accountsPage)},
		{"POST /accounts", admin, c.accountForm},
		{"GET /api/v1/accounts", admin, api(c.accounts)},
		{"PUT /api/v1/accounts/{name}", admin, apiWithBody(c.putAccount)},
		{"DELETE /api/v1/accounts/{name}", admin, api(c.deleteAccount)},

		{"/", member, noSuchRoute},
	}
}

func noSuchRoute(r *request) error {
	return refuse(http.StatusNotFound, "there is no %s %.100s", r.Method, r.URL.EscapedPath())
}

func (c *Console) handler() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /healthz", func(out http.ResponseWriter, _ *http.Request) {
		_, _ = fmt.Fprintln(out, "ok")
	})
	mux.Handle("GET /static/", http.FileServerFS(assets))
	for _, rt := range c.routes() {
		mux.HandleFunc(rt.pattern, c.serveRoute(rt))
	}
	return c.protect(mux)
}
