//go:build compat

package compat

import (
	"encoding/json"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/test/internal/process"
)

// A route is a method and a path without wildcards.
type route struct{ method, path string }

func (r route) String() string { return r.method + " " + r.path }

// releasedRoutes finds the ServeMux patterns under a directory of the release's source.
// Today's source is never read: its binary is asked whether it serves them.
func releasedRoutes(t *testing.T, release version, dir string) []route {
	t.Helper()
	source := os.DirFS(release.root)
	pattern := regexp.MustCompile(`"(GET|POST|PUT|PATCH|DELETE) (/[^" ]*)"`)

	var routes []route
	err := fs.WalkDir(source, dir, func(name string, _ fs.DirEntry, err error) error {
		isProduct := strings.HasSuffix(name, ".go") && !strings.HasSuffix(name, "_test.go")
		if err != nil || !isProduct {
			return err
		}
		code, err := fs.ReadFile(source, name)
		if err != nil {
			return err
		}
		for _, match := range pattern.FindAllStringSubmatch(string(code), -1) {
			for _, path := range fillWildcards(release, match[2]) {
				routes = append(routes, route{method: match[1], path: path})
			}
		}
		return nil
	})
	testkit.Must(t, err)
	return routes
}

// fillWildcards returns the paths to request for a pattern: one, or one for each action.
func fillWildcards(release version, pattern string) []string {
	path := strings.NewReplacer("{$}", "", "{app}", "shop", "{name}", "spare").Replace(pattern)
	prefix, hasActions := strings.CutSuffix(path, "{action}")
	if !hasActions {
		return []string{path}
	}

	actions := []string{"pin", "invalidate", "unpin", "ignore", "unignore"}
	if release.has(removeAction) {
		actions = append(actions, "remove")
	}
	if prefix == "/me/" {
		actions = []string{"token", "revoke", "password"}
	}
	var paths []string
	for _, action := range actions {
		paths = append(paths, prefix+action)
	}
	return paths
}

func workerRoutes(t *testing.T, release version, d *deployment) []string {
	t.Helper()
	return requestRoutes(t, d.version, d.worker.HTTP, releasedRoutes(t, release, "worker"))
}

// requestRoutes describes how a server of version v answers routes that need no login.
func requestRoutes(t *testing.T, v version, address string, routes []route) []string {
	t.Helper()
	var facts []string
	for _, r := range routes {
		// Without the parameter, a profile takes half a minute.
		status, reply := testkit.Request(t, r.method, "http://"+address+r.path+"?seconds=1", "")
		facts = append(facts, describeAnswer(t, v, r, status, reply)...)
	}
	return facts
}

// consoleRoutes requests the routes in the order of the source, where what
// creates the token or account "spare" comes before what deletes it.
func consoleRoutes(t *testing.T, release version, d *deployment) []string {
	t.Helper()
	d.token = "" // Routes such as logout are for a login, and not for an API token.
	var facts []string
	for _, r := range releasedRoutes(t, release, "console") {
		d.keepLoggedIn()
		if r.path == "/api/v1/apps/shop/top" || r.path == "/api/v1/apps/shop/key" {
			d.awaitRanked()
		}

		url := d.url + r.path + sampleQuery(d, r)
		status, reply := testkit.Request(t, r.method, url, sampleBody(d, r), "Authorization", "Bearer "+d.token)
		facts = append(facts, describeAnswer(t, d.version, r, status, reply)...)
	}
	return facts
}

// keepLoggedIn logs in again if a route has ended the login. Hashing a password for every route would be slow.
func (d *deployment) keepLoggedIn() {
	d.t.Helper()
	status, _ := testkit.Get(d.t, d.url+"/api/v1/me", "Authorization", "Bearer "+d.token)
	if status == http.StatusOK {
		return
	}
	credentials := fmt.Sprintf(`{"name":"admin","password":%q}`, process.AdminPassword)
	d.token = tokenIn(d.t, d.call(http.MethodPost, "/login", credentials))
}

// sampleQuery returns the parameters that a route needs. The forms read theirs from the query too.
func sampleQuery(d *deployment, r route) string {
	switch {
	case r.path == "/apps":
		return "?name=shop"
	case r.path == "/api/v1/apps/shop/rules/match":
		return "?key=k1"
	case r.path == "/api/v1/apps/shop/rules/suggest":
		return "?key=user:42&rate=730"
	case strings.HasSuffix(r.path, "/apps/shop/key"):
		return "?key=" + hotKey
	case strings.HasSuffix(r.path, "/apps/shop/busiest"):
		return "?at=" + d.minute
	case strings.HasPrefix(r.path, "/apps/shop/keys/"):
		return "?key=k1"
	case strings.HasPrefix(r.path, "/me/"):
		return "?name=spare"
	}
	return ""
}

// sampleBody returns a body with every field that an API route takes. The API refuses fields that it does not know.
func sampleBody(d *deployment, r route) string {
	if strings.HasPrefix(r.String(), "POST /api/v1/apps/shop/keys/") {
		return `{"key":"k1","seconds":60,"token":""}`
	}

	switch r.String() {
	case "PUT /api/v1/apps/shop/rules":
		return fmt.Sprintf(`{"rules":%s,"revision":%d}`, rulesJSON("third"), d.rulesRevision())
	case "POST /api/v1/apps/shop/rules/check":
		return fmt.Sprintf(`{"text":%q}`, rulesJSON("checked"))
	case "POST /api/v1/apps/shop/rules/rollback":
		return fmt.Sprintf(`{"id":1,"revision":%d}`, d.rulesRevision())
	case "POST /api/v1/setup":
		return `{"code":"used up","name":"late","password":"late's password"}`
	case "POST /api/v1/login":
		return fmt.Sprintf(`{"name":"admin","password":%q}`, process.AdminPassword)
	case "POST /api/v1/me/password":
		return fmt.Sprintf(`{"old":%[1]q,"new":%[1]q}`, process.AdminPassword)
	case "POST /api/v1/me/tokens":
		return `{"name":"spare"}`
	case "PUT /api/v1/accounts/spare":
		return `{"password":"spare's password","admin":false,"edits":["shop"],"views":["blog"]}`
	}
	return ""
}

// describeAnswer lists a route's status and, if it answers in JSON, its fields.
func describeAnswer(t *testing.T, v version, r route, status int, reply string) []string {
	t.Helper()
	unserved := status == 0 || status == http.StatusNotFound || status == http.StatusMethodNotAllowed
	if unserved && v != today() {
		t.Errorf("the release answers %v with %d, as if the route were gone; give it a better sample: %s", r, status, reply)
	}

	facts := []string{fmt.Sprintf("%v answers %d", r, status)}
	if json.Valid([]byte(reply)) {
		facts = append(facts, jsonFields(r.String()+" answer", decodeJSON(t, reply))...)
	}
	return facts
}
