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
	"strings"
	"testing"
	"time"

	"github.com/hotkey/hotkey/internal/testkit"
)

func TestSetupPasswordsAndTokens(t *testing.T) {
	t.Parallel()
	config := Config{DataDir: t.TempDir()}
	s := startSite(t, startEtcd(t), config)
	setupWith := func(code string) string {
		return fmt.Sprintf(`{"code":%q,"name":"other","password":%q}`, code, password)
	}

	// Only the right code sets up, and only once.
	code := s.setup.Code()
	s.api("", "POST /setup", setupWith("guess"), http.StatusForbidden)
	root := s.setUp()
	s.api("", "POST /setup", setupWith(code), http.StatusForbidden)
	s.api("", "POST /setup", setupWith(""), http.StatusForbidden)

	s.api(root, "DELETE /accounts/admin", "", http.StatusConflict)
	s.api(root, "PUT /accounts/admin", `{}`, http.StatusConflict)
	s.api(root, "PUT /accounts/new", `{"password":"short"}`, http.StatusBadRequest)

	// A new password ends the login.
	token := decode[tokenSecret](t, s.api(root, "POST /me/tokens", `{"name":"deploy"}`, http.StatusOK)).Token
	s.api(root, "POST /me/password", `{"old":"`+password+`","new":"another long password"}`, http.StatusOK)
	s.api(root, "GET /apps", "", http.StatusUnauthorized)

	s.stop()
	database, err := os.ReadFile(filepath.Join(config.DataDir, "console.db"))
	testkit.Must(t, err)
	for _, secret := range []string{token, "long password"} {
		if strings.Contains(string(database), secret) {
			t.Errorf("the database holds %q", secret)
		}
	}

	// The token outlasts the new password and a restart, until it is revoked.
	s = startSite(t, s.etcd, config)
	if s.SetupURL() != "" {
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

func TestWrongPasswordsEndInTooManyRequests(t *testing.T) {
	t.Parallel()
	s := startSite(t, startEtcd(t), Config{})
	s.setUp()

	testkit.Within(t, 2*time.Minute, "a wrong password is no longer checked", func() bool {
		status, reply := s.send("", http.MethodPost, "/api/v1/login", `{"name":"admin","password":"wrong"}`)
		if status != http.StatusUnauthorized && status != http.StatusTooManyRequests {
			t.Fatalf("a wrong password was answered with %d: %s", status, reply)
		}
		return status == http.StatusTooManyRequests
	})
}

func TestLoginOverTLS(t *testing.T) {
	t.Parallel()
	donor := httptest.NewTLSServer(nil) // for its certificate, and a client that trusts it
	defer donor.Close()
	s := startSite(t, startEtcd(t), Config{TLS: &tls.Config{Certificates: donor.TLS.Certificates}})
	browser := donor.Client()
	browser.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }

	for _, path := range []string{"/setup", "/login"} {
		response, err := browser.PostForm(s.URL()+path, url.Values{
			"code":     {s.setup.Code()},
			"name":     {"admin"},
			"password": {password},
			"next":     {"//elsewhere.example"},
		})
		testkit.Must(t, err)
		_, _ = io.Copy(io.Discard, response.Body)
		testkit.Must(t, response.Body.Close())

		cookie := response.Cookies()[0]
		if !cookie.HttpOnly || !cookie.Secure || cookie.SameSite != http.SameSiteLaxMode {
			t.Errorf("%s set the cookie %v", path, cookie)
		}
		if location := response.Header.Get("Location"); location != "/" {
			t.Errorf("%s leads to %q", path, location)
		}
		if policy := response.Header.Get("Content-Security-Policy"); !strings.HasPrefix(policy, "default-src 'none'") {
			t.Errorf("%s has the policy %q", path, policy)
		}
	}
}
