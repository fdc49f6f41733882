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
func releasedRoutes(t *testing.T, dir string) []route {
	t.Helper()
	source := os.DirFS(release().root)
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
			for _, path := range fillWildcards(match[2]) {
				routes = append(routes, route{method: match[1], path: path})
			}
		}
		return nil
	})
	testkit.Must(t, err)
	return routes
}

// fillWildcards returns the paths to request for a pattern: one, or one for each action.
func fillWildcards(pattern string) []string {
	path := strings.NewReplacer("{$}", "", "{app}", "shop", "{name}", "spare").Replace(pattern)
	prefix, hasActions := strings.CutSuffix(path, "{action}")
	if !hasActions {
		return []string{path}
	}

	actions := []string{"pin", "invalidate", "unpin", "ignore", "unignore"}
	if prefix == "/me/" {
		actions = []string{"token", "revoke", "password"}
	}
	var paths []string
	for _, action := range actions {
		paths = append(paths, prefix+action)
	}
	return paths
}

func workerRoutes(t *testing.T, d *deployment) []string {
	t.Helper()
	var facts []string
	for _, r := range releasedRoutes(t, "worker") {
		// Without the parameter, a profile takes half a minute.
		status, reply := testkit.Request(t, r.method, "http://"+d.worker.HTTP+r.path+"?seconds=1", "")
		facts = append(facts, describeAnswer(t, d, r, status, reply)...)
	}
	return facts
}

// consoleRoutes requests the routes in the order of the source, where what
// creates the token or account "spare" comes before what deletes it.
func consoleRoutes(t *testing.T, d *deployment) []string {
	t.Helper()
	var facts []string
	for _, r := range releasedRoutes(t, "console") {
		// Some routes end the login that they are called with, so each gets a new one.
		credentials := fmt.Sprintf(`{"name":"admin","password":%q}`, process.AdminPassword)
		d.token = tokenIn(t, d.call(http.MethodPost, "/login", credentials))

		url := d.url + r.path + sampleQuery(r)
		status, reply := testkit.Request(t, r.method, url, sampleBody(d, r), "Authorization", "Bearer "+d.token)
		facts = append(facts, describeAnswer(t, d, r, status, reply)...)
	}
	return facts
}

// sampleQuery returns the parameters that a route needs. The forms read theirs from the query too.
func sampleQuery(r route) string {
	switch {
	case r.path == "/apps":
		return "?name=shop"
	case r.path == "/api/v1/apps/shop/rules/match":
		return "?key=k1"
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
func describeAnswer(t *testing.T, d *deployment, r route, status int, reply string) []string {
	t.Helper()
	unserved := status == 0 || status == http.StatusNotFound || status == http.StatusMethodNotAllowed
	if unserved && d.version == release() {
		t.Errorf("the release answers %v with %d, as if the route were gone; give it a better sample: %s", r, status, reply)
	}

	facts := []string{fmt.Sprintf("%v answers %d", r, status)}
	if json.Valid([]byte(reply)) {
		facts = append(facts, jsonFields(r.String()+" answer", decodeJSON(t, reply))...)
	}
	return facts
}
