package console

import (
	"crypto/tls"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/testkit"
)

func TestEveryRouteIsGuarded(t *testing.T) {
	t.Parallel()
	s := startSite(t, startEtcd(t), Config{})
	root := s.setUp()
	s.api(root, "PUT /accounts/ed", `{"password":"`+password+`","edits":["shop"],"views":["blog"]}`, http.StatusOK)
	ed := s.logIn("ed")
	for _, rt := range s.routes() {
		method, pattern, _ := strings.Cut(rt.pattern, " ")
		if pattern == "" || strings.HasSuffix(pattern, "login") || strings.HasSuffix(pattern, "setup") {
			continue
		}
		status := func(token, app string) int {
			path := strings.NewReplacer("{$}", "", "{app}", app, "{action}", "pin", "{name}", "x").Replace(pattern)
			status, _ := testkit.Request(t, method, s.URL()+path, "", "Authorization", "Bearer "+token)
			return status
		}
		want := http.StatusUnauthorized
		if method == http.MethodGet && !strings.HasPrefix(pattern, "/api/") {
			want = http.StatusSeeOther
		}
		if got := status("wrong", "shop"); got != want {
			t.Errorf("%s answers a stranger with %d", rt.pattern, got)
		}
		if strings.Contains(pattern, "{app}") || strings.Contains(pattern, "accounts") {
			if got := status(ed, "cart"); got != http.StatusForbidden {
				t.Errorf("%s answers someone without access with %d", rt.pattern, got)
			}
		}
		// The rules form checks for itself, as a viewer may use it to try rules out.
		if strings.Contains(pattern, "{app}") && method != http.MethodGet && !strings.HasSuffix(pattern, "/check") && rt.pattern != "POST /apps/{app}/rules" {
			if viewer, editor := status(ed, "blog"), status(ed, "shop"); viewer != http.StatusForbidden || editor != http.StatusBadRequest {
				t.Errorf("%s answers an empty request of a viewer with %d, and of an editor with %d", rt.pattern, viewer, editor)
			}
		}
	}
	form := url.Values{"text": {"[]"}, "do": {"save"}, "revision": {fmt.Sprint(s.mirror.get(registry.Rules, "blog").Revision)}, "reviewed": {string(registry.HashToken("[]"))}}
	if status, _ := testkit.Request(t, http.MethodPost, s.URL()+"/apps/blog/rules", form.Encode(), "Authorization", "Bearer "+ed, "Content-Type", "application/x-www-form-urlencoded"); status != http.StatusForbidden {
		t.Errorf("a viewer's save was answered with %d", status)
	}
	if status, _ := testkit.Get(t, s.URL()+"/healthz"); status != http.StatusOK {
		t.Errorf("health is %d", status)
	}
}

func TestAccountsSeeOnlyTheirApps(t *testing.T) {
	t.Parallel()
	s := startSite(t, startEtcd(t), Config{})
	s.api(s.setUp(), "PUT /accounts/vi", `{"password":"`+password+`","views":["blog"]}`, http.StatusOK)
	vi := s.logIn("vi")
	s.feedKeys("shop", time.Now(), "sku__1")
	s.feedKeys("blog", time.Now(), "sku__2")
	testkit.Eventually(t, "the history is stored", func() bool { return strings.Contains(s.api(vi, "GET /history", "", http.StatusOK), "blog") })
	for _, path := range []string{"/", "/history", "/history.csv", "/api/v1/apps", "/api/v1/history", "/api/v1/history/top"} {
		if _, page := testkit.Get(t, s.URL()+path, "Authorization", "Bearer "+vi); strings.Contains(page, "shop") || !strings.Contains(page, "blog") {
			t.Errorf("%s shows\n%s", path, page)
		}
	}
	s.api(vi, "GET /history?app=shop", "", http.StatusForbidden)
}

func TestSetupPasswordsAndTokens(t *testing.T) {
	t.Parallel()
	config := Config{DataDir: t.TempDir()}
	s := startSite(t, startEtcd(t), config)
	setup := func(code string) string {
		return fmt.Sprintf(`{"code":%q,"name":"other","password":%q}`, code, password)
	}
	code := s.gate.setupCode()
	s.api("", "POST /setup", setup("guess"), http.StatusForbidden)
	root := s.setUp()
	s.api("", "POST /setup", setup(code), http.StatusForbidden)
	s.api("", "POST /setup", setup(""), http.StatusForbidden)
	s.api(root, "DELETE /accounts/admin", "", http.StatusConflict)
	s.api(root, "PUT /accounts/admin", `{}`, http.StatusConflict)
	s.api(root, "PUT /accounts/new", `{"password":"short"}`, http.StatusBadRequest)

	token := decode[tokenSecret](t, s.api(root, "POST /me/tokens", `{"name":"deploy"}`, http.StatusOK)).Token
	s.api(root, "POST /me/password", `{"old":"`+password+`","new":"another long password"}`, http.StatusOK)
	s.api(root, "GET /apps", "", http.StatusUnauthorized)
	s.stop()
	if file, err := os.ReadFile(filepath.Join(config.DataDir, "console.db")); err != nil || strings.Contains(string(file), token) || strings.Contains(string(file), "long password") {
		t.Errorf("the database holds a secret, or %v", err)
	}
	if s = startSite(t, s.etcd, config); s.SetupURL() != "" {
		t.Error("setup is offered again")
	}
	s.api(token, "DELETE /me/tokens/deploy", "", http.StatusOK)
	s.api(token, "GET /apps", "", http.StatusUnauthorized)

	s.stop()
	config.ResetAdmin = true
	s = startSite(t, s.etcd, config)
	root = s.setUp()
	s.api(root, "POST /logout", "", http.StatusOK)
	s.api(root, "GET /apps", "", http.StatusUnauthorized)
}

func TestGuessesAreLimited(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGate(false)
		allowed := func(tries int, address func(int) int, right bool) (n int) {
			for i := range tries {
				r := &request{Request: &http.Request{RemoteAddr: fmt.Sprintf("10.0.0.%d:1", address(i))}, out: httptest.NewRecorder()}
				if refund, err := g.guess(r, "admin"); err == nil {
					if n++; right {
						refund()
					}
				} else if statusOf(err) != http.StatusTooManyRequests {
					t.Fatal(err)
				}
			}
			return n
		}
		one, many := func(int) int { return 0 }, func(i int) int { return i + 1 }
		got := []int{allowed(100, one, true), allowed(100, one, false), allowed(100, many, false)}
		time.Sleep(loginEvery)
		if got = append(got, allowed(100, one, false)); !slices.Equal(got, []int{100, loginBurst, accountBurst - loginBurst, 1}) {
			t.Errorf("allowed %v", got)
		}
	})
}

func TestOtherSitesGetNothing(t *testing.T) {
	t.Parallel()
	s := startSite(t, startEtcd(t), Config{NoLogin: true})
	s.api("", "POST /apps/shop/keys/pin", `{"key":"a"}`, http.StatusForbidden, "Origin", "http://elsewhere.example")
	s.api("", "POST /apps/shop/keys/pin", `{"key":"a"}`, http.StatusForbidden, "Sec-Fetch-Site", "same-site")
	s.api("", "GET /apps", "", http.StatusForbidden, "Host", "rebound.example")
	s.api("", "GET /apps", "", http.StatusOK, "Host", "localhost:1")
	if _, err := New(t.Context(), Config{HTTP: ":0", Listen: "127.0.0.1:0", DataDir: t.TempDir(), NoLogin: true}); err == nil || !strings.Contains(err.Error(), "loopback") {
		t.Errorf("without a login on every interface: %v", err)
	}
}

func TestLoginOverTLS(t *testing.T) {
	t.Parallel()
	donor := httptest.NewTLSServer(nil) // for its certificate, and a client that trusts it
	defer donor.Close()
	s := startSite(t, startEtcd(t), Config{TLS: &tls.Config{Certificates: donor.TLS.Certificates}})
	browser := donor.Client()
	browser.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	for _, path := range []string{"/setup", "/login"} {
		response, err := browser.PostForm(s.URL()+path, url.Values{"code": {s.gate.setupCode()}, "name": {"admin"}, "password": {password}, "next": {"//elsewhere.example"}})
		testkit.Must(t, err)
		_, _ = io.Copy(io.Discard, response.Body)
		testkit.Must(t, response.Body.Close())
		cookie, h := response.Cookies()[0], response.Header
		if !cookie.HttpOnly || !cookie.Secure || cookie.SameSite != http.SameSiteLaxMode || h.Get("Location") != "/" || !strings.HasPrefix(h.Get("Content-Security-Policy"), "default-src 'none'") {
			t.Errorf("%s answered %v", path, h)
		}
	}
}
