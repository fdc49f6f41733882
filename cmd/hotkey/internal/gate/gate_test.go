package gate

import (
	"bufio"
	"cmp"
	"context"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/client/clienttest"
	"github.com/hotkey/hotkey/internal/serve"
	"github.com/hotkey/hotkey/internal/testkit"
)

// limiting returns a checker that admits each matching key once.
func limiting(t *testing.T, match string, config Config) http.Handler {
	t.Helper()
	c := clienttest.New(t, `[{match: "`+match+`", limit: 1/h}]`, client.Config{})
	return newChecker(c.Client, config, slog.New(slog.DiscardHandler))
}

// send writes a request as it is given, which net/http's client would not.
func send(t *testing.T, address, request, body string, headers ...string) (status int, retryAfter, reply string) {
	t.Helper()
	conn, err := net.Dial("tcp", address)
	testkit.Must(t, err)
	defer func() { _ = conn.Close() }()
	testkit.Must(t, conn.SetDeadline(time.Now().Add(testkit.Timeout)))

	lines := append([]string{request + " HTTP/1.1", "Host: shop.test"}, headers...)
	_, err = io.WriteString(conn, strings.Join(lines, "\r\n")+"\r\n\r\n"+body)
	testkit.Must(t, err)
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	testkit.Must(t, err)
	defer func() { _ = response.Body.Close() }()
	text, err := io.ReadAll(response.Body)
	testkit.Must(t, err)
	return response.StatusCode, response.Header.Get("Retry-After"), string(text)
}

func TestEachKindOfCheckFindsItsKey(t *testing.T) {
	balancers := []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")}
	for _, c := range []struct {
		key     string
		request string
		headers []string
		refusal int
	}{
		{"ip:192.0.2.1", "GET /nginx", []string{"X-Forwarded-For: 192.0.2.9, 192.0.2.1"}, 403},
		{"ip:127.0.0.1", "GET /forward-auth", []string{"X-Forwarded-For: 192.0.2.9, 127.0.0.1"}, 429},
		{"ip:192.0.2.1", "GET /envoy/", []string{"X-Forwarded-For: 192.0.2.9, 192.0.2.1", "X-Forwarded-For: 10.0.0.1"}, 429},
		{"route:/a/b", "GET /nginx", []string{"X-Original-URI: //a/%62#c?d", "X-Forwarded-Uri: /x"}, 403},
		{"route:/a/b", "GET /forward-auth?q", []string{"X-Forwarded-Uri: /a/b/?q", "X-Original-URI: /x"}, 429},
		{"route:/%zz", "GET /forward-auth", []string{"X-Forwarded-Uri: /%zz"}, 429},
		{"route:/healthz", "DELETE /envoy//../healthz?q", []string{"X-Forwarded-Uri: /x", "X-Original-URI: /x"}, 429},
		{"route:/a", "POST /envoy/a", []string{"Content-Length: 10"}, 429},
		{"header:x-user:ann", "GET /forward-auth", []string{"X-User: ann"}, 429},
	} {
		config := Config{Keys: []Key{byAddress, byRoute, "header:x-user"}, TrustedProxies: balancers}
		server := httptest.NewServer(limiting(t, c.key, config))
		address := server.Listener.Addr().String()
		first, _, _ := send(t, address, c.request, "", c.headers...)
		second, retryAfter, _ := send(t, address, c.request, "", c.headers...)
		if first != http.StatusOK || second != c.refusal || retryAfter == "" {
			t.Errorf("%+v: got %d, and then %d with Retry-After %q", c, first, second, retryAfter)
		}
		server.Close()
	}
}

func TestWithoutEtcdItAdmitsIsReadyAndStops(t *testing.T) {
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	g, err := New(ctx, Config{
		Client: client.Config{App: "shop", Endpoints: []string{testkit.FreeAddress(t)}, Logger: slog.New(slog.DiscardHandler)},
		Listen: "127.0.0.1:0",
		HTTP:   "127.0.0.1:0",
	})
	testkit.Must(t, err)
	ended := testkit.InBackground(func() error { return g.Run(ctx) })

	for _, url := range []string{g.Address() + "/nginx", g.HTTPAddress() + "/healthz", g.HTTPAddress() + "/readyz"} {
		if status, reply := testkit.Get(t, "http://"+url, "X-Forwarded-For", "192.0.2.1"); status != http.StatusOK {
			t.Errorf("%s: got %d %s", url, status, reply)
		}
	}
	if _, metrics := testkit.Get(t, "http://"+g.HTTPAddress()+"/metrics"); !strings.Contains(metrics, "limit_refused_total") {
		t.Errorf("the metrics do not count refusals:\n%s", metrics)
	}
	stop()
	testkit.Must(t, testkit.Receive(t, ended))
}

func TestAWideFloodKeepsItsConnections(t *testing.T) {
	const connections = 700 // more than other HTTP ports keep
	if serve.DescriptorLimit() < 4*connections {
		testkit.Missing(t, "a higher ulimit -n")
	}
	etcd := "http://" + testkit.FreeAddress(t)
	g, err := New(t.Context(), Config{
		Client: client.Config{App: "shop", Endpoints: []string{etcd}, Logger: slog.New(slog.DiscardHandler)},
		Listen: "127.0.0.1:0",
	})
	testkit.Must(t, err)
	ctx, stop := context.WithCancel(t.Context())
	done := testkit.InBackground(func() error { return g.Run(ctx) })

	var oldest *bufio.ReadWriter
	check := func(conn *bufio.ReadWriter) {
		t.Helper()
		_, _ = conn.WriteString("GET /nginx HTTP/1.1\r\nHost: gate\r\nX-Forwarded-For: 192.0.2.1\r\n\r\n") // Flush has its error.
		testkit.Must(t, conn.Flush())
		response, err := http.ReadResponse(conn.Reader, nil)
		testkit.Must(t, err)
		testkit.Must(t, response.Body.Close())
	}
	for range connections {
		conn, err := net.Dial("tcp", g.Address())
		testkit.Must(t, err)
		t.Cleanup(func() { _ = conn.Close() })
		buffered := bufio.NewReadWriter(bufio.NewReader(conn), bufio.NewWriter(conn))
		check(buffered)
		oldest = cmp.Or(oldest, buffered)
	}
	check(oldest)
	stop()
	testkit.Must(t, testkit.Receive(t, done))
}
