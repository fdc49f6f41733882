package clienthttp_test

import (
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"
	"unicode/utf8"

	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/client/clienthttp"
	"github.com/hotkey/hotkey/client/clienttest"
)

func withUser(user string) *http.Request {
	in := httptest.NewRequest(http.MethodGet, "/", nil)
	in.Header.Set("X-User", user)
	return in
}

func TestLimitRefusesWithASpreadRetryAfter(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := clienttest.New(t, `[{match: "*", limit: 1/h}]`, client.Config{})
		served := 0
		next := http.HandlerFunc(func(http.ResponseWriter, *http.Request) { served++ })
		handler := clienthttp.Limit(c.Client, clienthttp.ByHeader("user:", "x-user"))(next)

		for _, user := range []string{"ann", "ann", "bob", "", ""} {
			handler.ServeHTTP(httptest.NewRecorder(), withUser(user))
		}
		if served != 4 {
			t.Errorf("served %d requests, want all but ann's second", served)
		}

		c.Exceed("user:eve", 1500*time.Millisecond)
		waits := map[int]bool{}
		for range 200 {
			out := httptest.NewRecorder()
			handler.ServeHTTP(out, withUser("eve"))
			seconds, _ := strconv.Atoi(out.Header().Get("Retry-After"))
			if out.Code != http.StatusTooManyRequests || seconds < 2 {
				t.Fatalf("got %d with %v, want 429 and a wait of at least 2 s", out.Code, out.Header())
			}
			waits[seconds] = true
		}
		if len(waits) < 2 {
			t.Errorf("all clients are told the same wait: %v", waits)
		}
	})
}

func TestByAddress(t *testing.T) {
	key := clienthttp.ByAddress(
		netip.MustParsePrefix("10.0.0.0/8"), netip.MustParsePrefix("fe80::/10"), netip.MustParsePrefix("::ffff:172.16.0.0/108"))
	for _, c := range []struct{ name, peer, forwarded, want string }{
		{"a stranger's header", "192.0.2.1:5", "192.0.2.9", "ip:192.0.2.1"},
		{"an invented entry", "10.0.0.1:5", "192.0.2.9, 192.0.2.1", "ip:192.0.2.1"},
		{"several lines", "10.0.0.1:5", "192.0.2.9\n192.0.2.1, 10.0.0.3\n10.0.0.2", "ip:192.0.2.1"},
		{"only proxies", "10.0.0.1:5", "10.0.0.3,10.0.0.2", "ip:10.0.0.3"},
		{"garbage", "10.0.0.1:5", "192.0.2.9, unknown, 10.0.0.2", "ip:10.0.0.2"},
		{"an empty entry", "10.0.0.1:5", "192.0.2.9,", "ip:10.0.0.1"},
		{"a port", "10.0.0.1:5", "192.0.2.1:443", "ip:192.0.2.1"},
		{"mapped addresses", "[::ffff:10.0.0.1]:5", "::ffff:192.0.2.1", "ip:192.0.2.1"},
		{"a mapped network", "172.16.0.1:5", "192.0.2.1", "ip:192.0.2.1"},
		{"a zone and brackets", "[fe80::1%eth0]:5", "[2001:db8:0:1::7]", "ip:2001:db8:0:1::/64"},
		{"NAT64", "[64:ff9b::192.0.2.1]:5", "", "ip:192.0.2.1"},
		{"IPv6", "[2001:db8::1:2:3:4]:5", "", "ip:2001:db8::/64"},
		{"a Unix socket", "@", "192.0.2.9", ""},
	} {
		in := &http.Request{RemoteAddr: c.peer, Header: http.Header{"X-Forwarded-For": strings.Split(c.forwarded, "\n")}}
		if got := key(in); got != c.want {
			t.Errorf("%s: got %q, want %q", c.name, got, c.want)
		}
	}
}

func TestLongValuesGetShortDistinctKeys(t *testing.T) {
	long := strings.Repeat("é", 5000)
	seen := map[string]bool{}
	for _, value := range []string{long + "1", long + "2"} {
		key := clienthttp.ByHeader("user:", "X-User")(withUser(value))
		sendable := len(key) <= len("user:")+256 && utf8.ValidString(key)
		if !sendable || seen[key] || !strings.HasPrefix(key, "user:") {
			t.Errorf("%.20q has the key %q", value, key)
		}
		seen[key] = true
	}
}

func TestByRoute(t *testing.T) {
	key := clienthttp.ByRoute()
	if got := key(httptest.NewRequest(http.MethodGet, "/a/..//%69tems/7/?q=1", nil)); got != "route:/items/7" {
		t.Errorf("without a mux, got %q", got)
	}

	var got string
	mux := http.NewServeMux()
	mux.HandleFunc("GET /items/{id}", func(_ http.ResponseWriter, in *http.Request) { got = key(in) })
	mux.ServeHTTP(httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "/items/7", nil))
	if got != "route:GET /items/{id}" {
		t.Errorf("behind a mux, got %q", got)
	}
}
