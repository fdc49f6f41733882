package proxy_test

import (
	"cmp"
	"context"
	"io"
	"log/slog"
	"net"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/proxy"
	"github.com/hotkey/hotkey/proxy/internal/resp"
)

// hotKeys are pinned in every test's etcd. All other keys stay cold.
func hotKeys() []string { return []string{"a", "b", "c", "d", "k"} }

// startEtcd gives the key d a relaxed rule, and all others a strict one.
func startEtcd(t testing.TB) *testkit.Etcd {
	etcd := testkit.StartEtcd(t)
	const window = `"interval":1,"threshold":1000000000,"duration":600`
	etcd.Put("/jd/rules/shop", `[{"key":"*",`+window+`},{"key":"d","relaxed":true,`+window+`}]`)
	for _, key := range hotKeys() {
		etcd.Put("/jd/hotkeys/shop/"+key, "1")
	}
	return etcd
}

// A running is a proxy that runs until stop or the end of the test.
type running struct {
	*proxy.Proxy
	t    testing.TB
	log  *testkit.Buffer
	stop func()
}

// launch starts a proxy without waiting for anything.
func launch(t testing.TB, etcdURL string, config proxy.Config) *running {
	t.Helper()
	log := new(testkit.Buffer)
	config.Client.App = "shop"
	config.Client.Endpoints = []string{etcdURL}
	config.Client.Logger = slog.New(slog.NewTextHandler(log, &slog.HandlerOptions{Level: slog.LevelDebug}))
	config.Listen = cmp.Or(config.Listen, "127.0.0.1:0")
	config.HTTP = "127.0.0.1:0"
	config.MaxAge = cmp.Or(config.MaxAge, time.Hour) // so that it hides no fault
	config.DrainTimeout = cmp.Or(config.DrainTimeout, time.Millisecond)
	p, err := proxy.New(config)
	testkit.Must(t, err)

	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error)
	go func() { done <- p.Run(ctx) }()
	stop := sync.OnceFunc(func() {
		cancel()
		if err := <-done; err != nil {
			t.Errorf("the proxy ended with %v", err)
		}
	})
	t.Cleanup(func() {
		stop()
		if t.Failed() {
			t.Logf("the proxy logged:\n%s", log)
		}
	})
	return &running{Proxy: p, t: t, log: log, stop: stop}
}

// start starts a proxy, and waits until it follows Redis and knows the hot keys.
func start(t testing.TB, etcd *testkit.Etcd, config proxy.Config) *running {
	t.Helper()
	p := launch(t, etcd.URL, config)
	p.awaitFollowing()
	testkit.Eventually(t, "the pins are hot", func() bool {
		return testkit.Metric(t, p.HTTPAddress(), "hotkey_client_hot_keys") >= float64(len(hotKeys()))
	})
	return p
}

// startPair starts a Redis with these options, and a proxy in front of it.
func startPair(t testing.TB, options ...string) (*testkit.Redis, *running) {
	t.Helper()
	redis := testkit.StartRedis(t, options...)
	return redis, start(t, startEtcd(t), proxy.Config{Redis: redis.URL()})
}

func (p *running) awaitFollowing() {
	p.t.Helper()
	testkit.Eventually(p.t, "the proxy follows Redis", func() bool {
		return p.metric("servers") > 0 && p.metric("servers", `state="unfollowed"`) == 0
	})
}

func (p *running) metric(name string, labels ...string) float64 {
	p.t.Helper()
	return testkit.Metric(p.t, p.HTTPAddress(), "hotkey_proxy_"+name, labels...)
}

func (p *running) served() float64 { return p.metric("commands_total", `source="memory"`) }

// awaitCached repeats a read until it is answered from memory, and checks each reply.
func (p *running) awaitCached(c *conn, command, want string) {
	p.t.Helper()
	before := p.served()
	testkit.Eventually(p.t, command+" is answered from memory", func() bool {
		c.expect(command, want)
		return p.served() > before
	})
}

// A conn is a client that deals in bytes.
type conn struct {
	net.Conn
	t       testing.TB
	scanner resp.ReplyScanner
	unread  []byte
}

func dial(t testing.TB, address string) *conn {
	t.Helper()
	network := "tcp"
	if strings.HasPrefix(address, "/") {
		network = "unix"
	}
	socket, err := net.Dial(network, address)
	testkit.Must(t, err)
	t.Cleanup(func() { _ = socket.Close() })
	return &conn{Conn: socket, t: t}
}

func (p *running) dial() *conn { return dial(p.t, p.Address()) }

// encode splits each command at its spaces. An underscore stands for a space inside an argument.
func encode(commands ...string) string {
	var out []byte
	for _, command := range commands {
		args := strings.Fields(command)
		for i := range args {
			args[i] = strings.ReplaceAll(args[i], "_", " ")
		}
		out = resp.AppendCommand(out, args...)
	}
	return string(out)
}

func (c *conn) write(data string) {
	c.t.Helper()
	testkit.Must(c.t, c.SetWriteDeadline(time.Now().Add(testkit.Timeout)))
	_, err := io.WriteString(c, data)
	testkit.Must(c.t, err)
}

func (c *conn) send(commands ...string) {
	c.t.Helper()
	c.write(encode(commands...))
}

// tryRead returns the bytes of the next reply.
func (c *conn) tryRead(timeout time.Duration) (string, error) {
	var reply []byte
	for {
		if len(c.unread) == 0 {
			_ = c.SetReadDeadline(time.Now().Add(timeout))
			buffer := make([]byte, 16<<10)
			n, err := c.Read(buffer)
			if err != nil {
				return string(reply), err
			}
			c.unread = buffer[:n]
		}
		n, err := c.scanner.Scan(c.unread)
		reply = append(reply, c.unread[:n]...)
		c.unread = c.unread[n:]
		if err != nil || !c.scanner.Inside() {
			return string(reply), err
		}
	}
}

func (c *conn) read() string {
	c.t.Helper()
	reply, err := c.tryRead(testkit.Timeout)
	testkit.Must(c.t, err)
	return reply
}

// rest returns all that comes until the connection ends.
func (c *conn) rest() string {
	c.t.Helper()
	testkit.Must(c.t, c.SetReadDeadline(time.Now().Add(testkit.Timeout)))
	data, err := io.ReadAll(c)
	if timeout, ok := err.(net.Error); ok && timeout.Timeout() { //nolint:errorlint // it comes straight from the socket
		c.t.Fatalf("the connection stays open after %q", data)
	}
	return string(c.unread) + string(data)
}

func (c *conn) do(command string) string {
	c.t.Helper()
	c.send(command)
	return c.read()
}

// expect checks that a reply begins with want.
func (c *conn) expect(command, want string) {
	c.t.Helper()
	if got := c.do(command); !strings.HasPrefix(got, want) {
		c.t.Fatalf("%.100s: got %.200q, want %.200q", command, got, want)
	}
}

func (c *conn) await(command, want string) {
	c.t.Helper()
	testkit.Eventually(c.t, command+" gives "+want, func() bool { return strings.Contains(c.do(command), want) })
}

const (
	ok   = "+OK\r\n"
	null = "$-1\r\n"
)

func bulk(text string) string { return string(resp.Value{Type: resp.Bulk, Text: text}.Append(nil)) }

// calls returns how often the server has run a command.
func (c *conn) calls(command string) int {
	c.t.Helper()
	match := regexp.MustCompile(`cmdstat_` + command + `:calls=(\d+)`).FindStringSubmatch(c.do("INFO commandstats"))
	if match == nil {
		return 0
	}
	n, _ := strconv.Atoi(match[1])
	return n
}
