package proxy_test

import (
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"go.uber.org/goleak"

	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/proxy"
)

// Each conversation is sent whole, with k hot and cached, and must bring the bytes that Redis itself sends.
func TestConversationsAreAsWithRedis(t *testing.T) {
	t.Parallel()
	redis, p := startPair(t, "--enable-debug-command", "yes")
	get := encode("GET k")
	for name, conversation := range map[string]string{
		"inline":              "GET k\r\n\r\n  \nset k 'a b'\nget \"\\x6b\"\r\nGET k\r\n",
		"empty arrays":        get + "*0\r\n" + get + "*-1\r\n" + get + encode("SET k 2") + get,
		"unknown command":     get + encode("FROB k", "GET k", "GET", "GET k k"),
		"wrong type":          encode("LLEN k", "LLEN k", "GET k", "LLEN k"),
		"select":              encode("GET k", "SELECT 1", "GET k", "SELECT x", "GET k", "RESET", "GET k"),
		"transaction":         encode("GET k", "MULTI", "GET k", "SET k 2", "GET k", "EXEC", "GET k"),
		"failed transaction":  encode("MULTI", "SET k 2", "FROB", "EXEC", "GET k", "MULTI", "GET k", "DISCARD", "GET k"),
		"select in multi":     encode("MULTI", "SELECT 1", "EXEC", "GET k", "PING"),
		"subscription":        encode("GET k", "SUBSCRIBE x y", "GET k", "PING", "UNSUBSCRIBE x y", "GET k"),
		"replies off":         encode("GET k", "CLIENT REPLY OFF", "GET k", "SET k 2", "CLIENT REPLY ON", "GET k"),
		"reply skipped":       encode("CLIENT REPLY SKIP", "GET k", "PING", "GET k"),
		"quit":                encode("GET k", "QUIT", "GET k"),
		"script":              encode("GET k", "EVAL return_redis.call('set','k',2) 0", "GET k"),
		"forged redirection":  encode("EVAL return_{err='MOVED_1_127.0.0.1:1'} 0"),
		"bad length":          get + "*2\r\n$x\r\n" + get,
		"no dollar":           get + "*1\r\n+GET\r\n",
		"huge count":          get + "*99999999999\r\n",
		"open quote":          get + "GET \"k\r\n" + get,
		"lenient line ending": "*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$1\r\n2xx" + get,
		"half a command":      get + get[:10],
		"long key":            encode("GET "+strings.Repeat("k", 5000), "GET k"),
		"many arguments":      encode("MSET "+strings.Repeat("x 1 ", 9000)+"k 2", "GET k"),
	} {
		t.Run(name, func(t *testing.T) {
			play := func(address string) string {
				primer := dial(t, p.Address())
				primer.expect("SET k 1", ok)
				p.awaitCached(primer, "GET k", bulk("1"))

				c := dial(t, address)
				c.expect("PING", "+PONG")
				c.write(conversation)
				testkit.Must(t, c.Conn.(*net.TCPConn).CloseWrite())
				return c.rest()
			}
			got, want := play(p.Address()), play(redis.Address)
			if got != want || want == "" {
				t.Errorf("got\n%q, want\n%q", got, want)
			}
		})
	}
}

func TestMessagesAndPushesArrive(t *testing.T) {
	t.Parallel()
	_, p := startPair(t)
	other := p.dial()
	other.expect("SET k 1", ok)
	p.awaitCached(other, "GET k", bulk("1"))

	subscriber := p.dial()
	subscriber.expect("SUBSCRIBE news", "*3")
	tracking := p.dial()
	tracking.expect("HELLO 3", "%")
	p.awaitCached(tracking, "GET k", bulk("1"))
	tracking.expect("CLIENT TRACKING ON", ok)
	tracking.expect("GET k", bulk("1"))
	monitor := p.dial()
	monitor.expect("MONITOR", ok)
	blocked := p.dial()
	blocked.send("BLPOP a 0", "GET k")
	other.await("INFO clients", "blocked_clients:1")

	other.expect("PUBLISH news hello", ":1")
	other.expect("SET k 2", ok)
	other.expect("RPUSH a x", ":1")
	for _, c := range []struct {
		conn *conn
		want string
	}{
		{subscriber, "hello"},
		{tracking, "invalidate"},
		{monitor, `"`},
		{blocked, bulk("x")},
		{blocked, bulk("2")},
	} {
		if got := c.conn.read(); !strings.Contains(got, c.want) {
			t.Errorf("got %q, want %q in it", got, c.want)
		}
	}
}

func TestAReplicaCanSyncThroughIt(t *testing.T) {
	t.Parallel()
	_, p := startPair(t, "--repl-diskless-sync-delay", "0")
	c := p.dial()
	c.expect("SET k 1", ok)
	host, port, _ := net.SplitHostPort(p.Address())
	replica := dial(t, testkit.StartRedis(t, "--replicaof", host, port).Address)
	replica.await("GET k", bulk("1"))
	c.expect("SET k 2", ok)
	replica.await("GET k", bulk("2"))
}

func TestItRelaysWithoutEtcd(t *testing.T) {
	t.Parallel()
	p := launch(t, "http://"+testkit.FreeAddress(t), proxy.Config{Redis: testkit.StartRedis(t).URL()})
	c := p.dial()
	c.expect("SET k 1", ok)
	c.expect("GET k", bulk("1"))
	if status, text := testkit.Get(t, "http://"+p.HTTPAddress()+"/readyz"); status != http.StatusOK {
		t.Errorf("/readyz gives %d: %s", status, text)
	}
}

func TestWhenRedisGoesAwayAndReturns(t *testing.T) {
	t.Parallel()
	redis, p := startPair(t)
	c := p.dial()
	c.expect("SET k 1", ok)
	p.awaitCached(c, "GET k", bulk("1"))

	redis.Kill()
	late := p.dial()
	late.send("GET k")
	if got := c.rest() + late.rest(); got != "" {
		t.Errorf("got %q from a dead Redis", got)
	}

	redis.Start()
	p.awaitCached(p.dial(), "GET k", null)
}

// The client sends all before it reads anything, as redis-py does. The replies far exceed all buffers.
func TestAHugePipelineDoesNotDeadlock(t *testing.T) {
	t.Parallel()
	_, p := startPair(t)
	value := strings.Repeat("v", 500)
	c := p.dial()
	c.expect("SET k "+value, ok)
	p.awaitCached(c, "GET k", bulk(value))

	const rounds = 60_000
	padding := strings.Repeat("p", 200)
	c.write(strings.Repeat(encode("GET k", "INCR n"+padding), rounds) + encode("SET k new"))
	for i := range rounds {
		if got := c.read() + c.read(); got != bulk(value)+fmt.Sprintf(":%d\r\n", i+1) {
			t.Fatalf("round %d gave %.100q", i, got)
		}
	}
	c.read()
	p.dial().expect("GET k", bulk("new"))
}

// It is not parallel, as it counts the process's goroutines.
func TestNothingIsLeftAfterStopping(t *testing.T) {
	redis := testkit.StartRedis(t)
	before := goleak.IgnoreCurrent()
	p := launch(t, "http://"+testkit.FreeAddress(t), proxy.Config{Redis: redis.URL()})
	p.awaitFollowing()
	blocked := p.dial()
	blocked.expect("PING", "+PONG")
	blocked.send("BLPOP list 0")

	p.stop()
	blocked.rest()
	goleak.VerifyNone(t, before)
}

func TestAClientThatLeavesTakesItsConnectionToRedisAlong(t *testing.T) {
	t.Parallel()
	redis, p := startPair(t)
	for range 50 {
		c := p.dial()
		c.expect("PING", "+PONG")
		c.send("BLPOP list 0")
		testkit.Must(t, c.Close())
	}
	dial(t, redis.Address).await("INFO clients", "connected_clients:2\r") // this one, and the proxy's own
	testkit.Eventually(t, "the sessions have ended", func() bool { return p.metric("connections") == 0 })
}

func TestUnixSocket(t *testing.T) {
	t.Parallel()
	dir, err := os.MkdirTemp("", "hotkey") // a test's own directory can have too long a path
	testkit.Must(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	path, redisPath := filepath.Join(dir, "proxy"), filepath.Join(dir, "redis")

	leftBehind, err := net.ListenUnix("unix", &net.UnixAddr{Name: path})
	testkit.Must(t, err)
	leftBehind.SetUnlinkOnClose(false)
	testkit.Must(t, leftBehind.Close())

	testkit.StartRedis(t, "--unixsocket", redisPath)
	config := proxy.Config{Listen: "unix:" + path, Redis: "unix://" + redisPath}
	p := start(t, startEtcd(t), config)
	if _, err := proxy.New(config); err == nil || !strings.Contains(err.Error(), "--listen") {
		t.Errorf("a second proxy on the socket gave %v", err)
	}
	p.awaitCached(dial(t, path), "GET k", null)

	// On this kind of socket, the first reply to a client that has closed fails at once.
	for range 20 {
		c := dial(t, path)
		c.expect("PING", "+PONG")
		c.send("PING", "GET k", "INCR n")
		testkit.Must(t, c.Close())
	}
	dial(t, path).await("GET n", bulk("20"))
}

func TestConnectionsAreRefused(t *testing.T) {
	t.Parallel()
	redis := testkit.StartRedis(t)
	etcd := startEtcd(t)

	limited := start(t, etcd, proxy.Config{Redis: redis.URL(), MaxConnections: 1})
	limited.dial().expect("PING", "+PONG")
	if got := limited.dial().rest(); !strings.HasPrefix(got, "-ERR max number of clients") {
		t.Errorf("one client too many got %q", got)
	}

	guarded := launch(t, etcd.URL, proxy.Config{Redis: redis.URL(), Allow: []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")}})
	if got := guarded.dial().rest(); got != "" {
		t.Errorf("a stranger got %q", got)
	}
	guarded.log.Await(t, "outside --allow")
}

func TestBadConfigurationsAreExplainedWithoutThePassword(t *testing.T) {
	own := testkit.FreeAddress(t)
	for want, config := range map[string]proxy.Config{
		"give --redis":      {},
		"percent-encoded":   {Redis: "redis://:secret/x@127.0.0.1:1"},
		"USER:PASSWORD":     {Redis: "redis://:secret%zz@127.0.0.1:1"},
		"start the URL":     {Redis: "http://:secret@127.0.0.1:1"},
		"leave out all":     {Redis: "redis://127.0.0.1:1?password=secret"},
		"a port from 1":     {Redis: "127.0.0.1:99999"},
		"own address":       {Redis: "redis://:secret@" + own},
		"go together":       {Sentinels: []string{"redis://:secret@127.0.0.1:1"}},
		"--sentinel: write": {Sentinels: []string{"redis://:secret#@127.0.0.1:1"}, SentinelMaster: "m"},
		"must be positive":  {Redis: "127.0.0.1:1", MaxConnections: -1},
		"seed 2 as HOST":    {Seeds: []string{"127.0.0.1:1", "redis://:secret@127.0.0.1:1"}},
		"seed 1 as HOST":    {Seeds: []string{"127.0.0.1:99999", "127.0.0.1:1"}, Redis: "127.0.0.1:1"},
		"no sentinels":      {Seeds: []string{"127.0.0.1:1"}, Sentinels: []string{"127.0.0.1:1"}, SentinelMaster: "m"},
		"give a port":       {Redis: "127.0.0.1:1", FirstNodePort: 70_000},
	} {
		config.Listen = own
		_, err := proxy.New(config)
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "secret") {
			t.Errorf("got %v, want %q in it and no password", err, want)
		}
	}
}
