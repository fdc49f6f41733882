package console

import (
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"testing"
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

	// What a route should allow is worked out from its pattern, and not from the access that it claims.
	for _, rt := range s.routes() {
		method, pattern, _ := strings.Cut(rt.pattern, " ")
		isCatchAll := pattern == ""
		isPublic := strings.HasSuffix(pattern, "login") || strings.HasSuffix(pattern, "setup")
		if isCatchAll || isPublic {
			continue
		}
		expect := func(who, token, app string, want int) {
			path := strings.NewReplacer("{$}", "", "{app}", app, "{action}", "pin", "{name}", "x").Replace(pattern)
			if got, _ := s.send(token, method, path, ""); got != want {
				t.Errorf("%s answers an empty request of %s with %d, want %d", rt.pattern, who, got, want)
			}
		}

		isPage := method == http.MethodGet && !strings.HasPrefix(pattern, "/api/")
		if isPage {
			expect("a stranger", "wrong", "shop", http.StatusSeeOther)
		} else {
			expect("a stranger", "wrong", "shop", http.StatusUnauthorized)
		}

		isAboutApp := strings.Contains(pattern, "{app}")
		if isAboutApp || strings.Contains(pattern, "accounts") {
			expect("someone without access", ed, "cart", http.StatusForbidden)
		}

		// A viewer may try rules out. The rules form refuses a viewer's save itself, as tested below.
		triesRulesOut := strings.HasSuffix(pattern, "/check") || rt.pattern == "POST /apps/{app}/rules"
		changesApp := isAboutApp && method != http.MethodGet && !triesRulesOut
		if changesApp {
			expect("a viewer", ed, "blog", http.StatusForbidden)
			expect("an editor", ed, "shop", http.StatusBadRequest)
		}
	}

	form := url.Values{
		"text":     {"[]"},
		"do":       {"save"},
		"revision": {fmt.Sprint(s.mirror.Get(registry.Rules, "blog").Revision)},
		"reviewed": {string(registry.HashToken("[]"))},
	}
	const formType = "application/x-www-form-urlencoded"
	status, _ := s.send(ed, http.MethodPost, "/apps/blog/rules", form.Encode(), "Content-Type", formType)
	if status != http.StatusForbidden {
		t.Errorf("a viewer's save was answered with %d", status)
	}

	if status, _ := testkit.Get(t, s.URL()+"/healthz"); status != http.StatusOK {
		t.Errorf("health is %d", status)
	}
}

func TestAccountsSeeOnlyTheirApps(t *testing.T) {
	t.Parallel()
	s := startSite(t, startEtcd(t), Config{})
	root := s.setUp()
	s.api(root, "PUT /accounts/vi", `{"password":"`+password+`","views":["blog"]}`, http.StatusOK)
	vi := s.logIn("vi")

	s.feedKeys("shop", time.Now(), "sku__1")
	s.feedKeys("blog", time.Now(), "sku__2")
	testkit.Eventually(t, "the history is stored", func() bool {
		return strings.Contains(s.api(vi, "GET /history", "", http.StatusOK), "blog")
	})

	paths := []string{"/", "/history", "/history.csv", "/api/v1/apps", "/api/v1/history", "/api/v1/history/top"}
	for _, path := range paths {
		_, page := s.send(vi, http.MethodGet, path, "")
		if strings.Contains(page, "shop") || !strings.Contains(page, "blog") {
			t.Errorf("%s shows\n%s", path, page)
		}
	}
	s.api(vi, "GET /history?app=shop", "", http.StatusForbidden)
}

func TestOtherSitesGetNothing(t *testing.T) {
	t.Parallel()
	s := startSite(t, startEtcd(t), Config{NoLogin: true})
	s.api("", "POST /apps/shop/keys/pin", `{"key":"a"}`, http.StatusForbidden, "Origin", "http://elsewhere.example")
	s.api("", "POST /apps/shop/keys/pin", `{"key":"a"}`, http.StatusForbidden, "Sec-Fetch-Site", "same-site")
	s.api("", "GET /apps", "", http.StatusForbidden, "Host", "rebound.example")
	s.api("", "GET /apps", "", http.StatusOK, "Host", "localhost:1")

	_, err := New(t.Context(), Config{HTTP: ":0", Listen: "127.0.0.1:0", DataDir: t.TempDir(), NoLogin: true})
	if err == nil || !strings.Contains(err.Error(), "loopback") {
		t.Errorf("without a login on every interface: %v", err)
	}
}
