package console

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hotkey/hotkey/internal/feed"
	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/test/cluster"
)

const password = "correct horse battery"

// A site is a running console. In its apps shop and blog, three uses make any key hot.
type site struct {
	*Console
	t    testing.TB
	etcd *testkit.Etcd
	stop func()
}

func startEtcd(t testing.TB) *testkit.Etcd {
	const ruleForAnyKey = `{"key":"*","interval":60,"threshold":3,"duration":600}`
	etcd := testkit.StartEtcd(t)
	for _, app := range []string{"shop", "blog"} {
		etcd.Put("/jd/rules/"+app, "["+ruleForAnyKey+","+cluster.Rule("sku__", 60, 3, 600)+"]")
	}
	return etcd
}

func startSite(t testing.TB, etcd *testkit.Etcd, config Config) *site {
	t.Helper()
	config.Etcd = etcd.Config()
	config.HTTP = "127.0.0.1:0"
	config.Listen = "127.0.0.1:0"
	config.DataDir = cmp.Or(config.DataDir, t.TempDir())
	config.Logger = slog.New(slog.DiscardHandler)
	c, err := New(t.Context(), config)
	testkit.Must(t, err)

	ctx, cancel := context.WithCancel(context.Background())
	ended := make(chan error)
	go func() { ended <- c.Run(ctx) }()
	stop := sync.OnceFunc(func() {
		cancel()
		testkit.Must(t, <-ended)
	})
	t.Cleanup(stop)

	testkit.Eventually(t, "the console is registered", func() bool {
		return etcd.List("/jd/dashboard/")["/jd/dashboard/"+c.feedAddress] == c.feedAddress
	})
	return &site{Console: c, t: t, etcd: etcd, stop: stop}
}

// send makes a request with a token. headers are pairs of a name and a value.
func (s *site) send(token, method, path, body string, headers ...string) (status int, reply string) {
	s.t.Helper()
	headers = append(headers, "Authorization", "Bearer "+token)
	return testkit.Request(s.t, method, s.URL()+path, body, headers...)
}

// api makes a call such as "GET /apps", and checks its status.
func (s *site) api(token, call, body string, want int, headers ...string) string {
	s.t.Helper()
	method, path, _ := strings.Cut(call, " ")
	status, reply := s.send(token, method, "/api/v1"+path, body, headers...)
	if status != want {
		s.t.Fatalf("%s answered %d, want %d: %.300s", call, status, want, reply)
	}
	return reply
}

func decode[T any](t testing.TB, text string) (value T) {
	t.Helper()
	testkit.Must(t, json.Unmarshal([]byte(text), &value))
	return value
}

func fetch[T any](s *site, path string) T {
	s.t.Helper()
	return decode[T](s.t, s.api("", "GET "+path, "", http.StatusOK))
}

// setUp creates the account "admin", and returns its login.
func (s *site) setUp() string {
	body := fmt.Sprintf(`{"code":%q,"name":"admin","password":%q}`, s.setup.Code(), password)
	return decode[login](s.t, s.api("", "POST /setup", body, http.StatusOK)).Token
}

func (s *site) logIn(name string) string {
	body := fmt.Sprintf(`{"name":%q,"password":%q}`, name, password)
	return decode[login](s.t, s.api("", "POST /login", body, http.StatusOK)).Token
}

// feedKeys sends keys as a worker would, and waits until the console has read them.
func (s *site) feedKeys(app string, at time.Time, keys ...string) {
	s.t.Helper()
	conn, err := net.Dial("tcp", s.feedAddress)
	testkit.Must(s.t, err)
	defer func() { _ = conn.Close() }()

	m := feed.Message{Type: feed.HotKeys}
	for i, key := range keys {
		k := feed.Key{App: app, Key: key, Time: at.UnixMilli(), Type: "REDIS_KEY"}
		k.Count.Value = int64(100 + 37*i%90) // varied, for the screenshots
		m.Keys = append(m.Keys, k)
	}

	// The console reads in order, so its pong shows that it has read the keys.
	ping := feed.Message{Type: feed.Ping}
	_, err = conn.Write(append(m.Encode(), ping.Encode()...))
	testkit.Must(s.t, err)

	// The console may ask any feed for its ranking at any time, so the pong need not come first.
	testkit.Must(s.t, conn.SetReadDeadline(time.Now().Add(testkit.Timeout)))
	messages := feed.NewReader(conn)
	for {
		message, err := messages.Read()
		testkit.Must(s.t, err)
		if message.Type == feed.Pong {
			return
		}
		if message.Type != feed.Rank {
			s.t.Fatalf("a ping was answered with %+v", message)
		}
	}
}

func (s *site) awaitHistory(query string, n int) history {
	s.t.Helper()
	var h history
	testkit.Eventually(s.t, fmt.Sprintf("history%s has %d rows", query, n), func() bool {
		h = fetch[history](s, "/history"+query)
		return len(h.Detections) == n
	})
	return h
}
