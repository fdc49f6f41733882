package proxy_test

import (
	"crypto/tls"
	"net"
	"os"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/proxy"
)

// Behind a load balancer, not even the IP tells the two servers apart.
func TestTheCacheMovesWithTheAddress(t *testing.T) {
	t.Parallel()
	old, next := testkit.StartRedis(t), testkit.StartRedis(t)
	balancer := startDelayLine(t, old.Address)
	p := start(t, startEtcd(t), proxy.Config{Redis: balancer.address})
	pooled := p.dial()
	pooled.expect("SET k old", ok)
	p.awaitCached(pooled, "GET k", bulk("old"))

	balancer.switchTo(next.Address)
	c := p.dial()
	for i := range 50 {
		c.expect("SET k "+strconv.Itoa(i), ok)
		for range 3 {
			pooled.expect("GET k", bulk("old"))
		}
		c.expect("GET k", bulk(strconv.Itoa(i)))
	}

	p.awaitCached(c, "GET k", bulk("49"))
	pooled.expect("GET k", bulk("old"))
	dial(t, next.Address).expect("SET k direct", ok)
	c.await("GET k", bulk("direct"))
}

// startLoneNode starts a cluster of one node that prefers its host name, localhost.
func startLoneNode(t *testing.T, options ...string) (*testkit.Redis, *conn) {
	_, bus, _ := net.SplitHostPort(testkit.FreeAddress(t))
	redis := testkit.StartRedis(t, append(options, "--cluster-enabled", "yes", "--cluster-port", bus,
		"--cluster-announce-hostname", "localhost", "--cluster-preferred-endpoint-type", "hostname")...)
	admin := dial(t, redis.Address)
	admin.expect("CLUSTER ADDSLOTSRANGE 0 16383", ok)
	admin.await("CLUSTER INFO", "cluster_state:ok")
	return redis, admin
}

// answers says whether a new connection gets a reply.
func answers(t *testing.T, address string) bool {
	c := dial(t, address)
	defer func() { _ = c.Close() }()
	_, _ = c.Write([]byte(encode("PING"))) // a failure shows in the read
	reply, _ := c.tryRead(testkit.Timeout)
	return reply == "+PONG\r\n"
}

// The node listens on 127.0.0.1 alone, so the IP that it announces is as good as one that it has left.
func TestANodeIsReachedByTheNameThatItsClusterPrefers(t *testing.T) {
	t.Parallel()
	redis, _ := startLoneNode(t, "--cluster-announce-ip", "127.0.0.9")
	p := start(t, startEtcd(t), proxy.Config{Redis: redis.URL()})
	if !answers(t, nodeAddress(p.dial())) {
		t.Error("the node's port leads nowhere")
	}
}

func TestWithoutClusterSlotsANewIPIsStillFound(t *testing.T) {
	t.Parallel()
	redis, admin := startLoneNode(t, "--cluster-announce-ip", "127.0.0.9")
	admin.expect("ACL SETUSER narrow on >secret ~* +@all -cluster|slots", ok)
	p := start(t, startEtcd(t), proxy.Config{Redis: "redis://narrow:secret@" + redis.Address})
	c := p.dial()
	before := nodeAddress(c)

	admin.expect("CONFIG SET cluster-announce-ip 127.0.0.1", ok)
	testkit.Eventually(t, "the node has another port", func() bool { return nodeAddress(c) != before })
	if !answers(t, nodeAddress(c)) {
		t.Error("the new port leads nowhere")
	}
}

func TestSeedsStandInForTheEntry(t *testing.T) {
	t.Parallel()
	nodes := startCluster(t)
	etcd := startEtcd(t)
	stranger := testkit.StartRedis(t) // not of a cluster, so no client may be led to it
	config := proxy.Config{
		Redis:  nodes[3].URL(),
		Seeds:  []string{testkit.FreeAddress(t), stranger.Address, nodes[1].Address},
		Listen: testkit.FreeAddress(t),
	}
	p := start(t, etcd, config)
	known := nodeAddress(p.dial())
	p.stop()

	nodes[3].Kill()
	p = launch(t, etcd.URL, config)
	if got := nodeAddress(p.dial()); got != known {
		t.Errorf("the first node is at %s, and was at %s", got, known)
	}
	dial(t, known).expect("CLUSTER MYID", bulk(nodes[0].id))
}

func TestAnotherKeyDoesNotConfirmOneWhoseSlotHasMoved(t *testing.T) {
	t.Parallel()
	nodes := startCluster(t)
	p := start(t, startEtcd(t), proxy.Config{Redis: nodes[1].URL()})
	c := p.dial()
	c.expect("SET k 1", ok)
	p.awaitCached(c, "GET k", bulk("1"))
	p.awaitCached(c, "GET c", null)

	slot := c.value("CLUSTER KEYSLOT c").Text
	for _, n := range nodes[:2] {
		n.admin.expect("CLUSTER SETSLOT "+slot+" NODE "+nodes[0].id, ok)
	}
	c.expect("SET {k}lock 1 NX", ok)
	c.expect("GET k", bulk("1"))
	c.expect("GET c", "-MOVED")
}

// expectRefusalSoon checks that no read which begins 2 s after Redis refuses it is served.
func expectRefusalSoon(t *testing.T, c, direct *conn, read, refusal string) {
	t.Helper()
	testkit.Eventually(t, "Redis refuses", func() bool {
		c.do(read)
		return strings.HasPrefix(direct.do(read), refusal)
	})
	refused := time.Now()
	testkit.Eventually(t, "the proxy refuses", func() bool {
		asked := time.Since(refused)
		served := !strings.HasPrefix(c.do(read), refusal)
		if served && asked > 2*time.Second {
			t.Fatalf("%s was served %v after Redis answered %s", read, asked, refusal)
		}
		return !served
	})
}

func TestAReadThatRedisWouldRefuseIsNotServed(t *testing.T) {
	t.Parallel()
	t.Run("a replica without its master", func(t *testing.T) {
		t.Parallel()
		redis, p := startPair(t, "--replica-serve-stale-data", "no")
		c, direct := p.dial(), dial(t, redis.Address)
		p.awaitCached(c, "GET k", null)
		direct.expect("REPLICAOF "+strings.Replace(testkit.FreeAddress(t), ":", " ", 1), ok)
		expectRefusalSoon(t, c, direct, "GET k", "-MASTERDOWN")
	})

	t.Run("a cluster", func(t *testing.T) {
		t.Parallel()
		nodes := startCluster(t)
		etcd := startEtcd(t)
		first, second := start(t, etcd, proxy.Config{Redis: nodes[0].URL()}), start(t, etcd, proxy.Config{Redis: nodes[1].URL()})

		c := second.dial()
		c.expect("SET k 1", ok)
		second.awaitCached(c, "GET k", bulk("1"))
		nodes[3].admin.expect("CLUSTER FAILOVER", ok)
		expectRefusalSoon(t, c, nodes[1].admin, "GET k", "-MOVED")
		c.expect("READONLY", ok)
		second.awaitCached(c, "GET k", bulk("1"))

		c = first.dial()
		c.expect("SET b 1", ok)
		first.awaitCached(c, "GET b", bulk("1"))
		for _, n := range nodes[1:] {
			n.Signal(syscall.SIGSTOP)
		}
		expectRefusalSoon(t, c, nodes[0].admin, "GET b", "-CLUSTERDOWN")
	})
}

// startTLSRedis returns a server, the URL of its port for TLS, and what a client needs for that.
func startTLSRedis(t *testing.T) (*testkit.Redis, string, *tls.Config) {
	cert, key, pool := testkit.Certificate(t)
	pair, err := tls.LoadX509KeyPair(cert, key)
	testkit.Must(t, err)
	address := testkit.FreeAddress(t)
	_, port, _ := net.SplitHostPort(address)
	redis := testkit.StartRedis(t, "--tls-port", port, "--tls-cert-file", cert, "--tls-key-file", key, "--tls-ca-cert-file", cert)
	return redis, "rediss://" + address, &tls.Config{RootCAs: pool, Certificates: []tls.Certificate{pair}}
}

// A frozen server does not finish TLS's handshake, so connecting hangs as it does in an outage.
func TestWhatAClientHasGivenUpOnIsNeverSent(t *testing.T) {
	t.Parallel()
	redis, url, secure := startTLSRedis(t)
	p := start(t, startEtcd(t), proxy.Config{Redis: url, RedisTLS: secure})
	redis.Signal(syscall.SIGSTOP)

	patient := p.dial()
	patient.send("INCR patient")
	c := p.dial()
	c.send("INCR abandoned")
	if _, err := c.tryRead(time.Second); !os.IsTimeout(err) {
		t.Fatalf("the client did not time out, but got %v", err)
	}
	testkit.Must(t, c.Close())
	p.log.Await(t, "its commands are discarded")

	redis.Signal(syscall.SIGCONT)
	if got := patient.read(); got != ":1\r\n" {
		t.Errorf("the client that waited got %q", got)
	}
	patient.expect("EXISTS abandoned", ":0")
}

func TestAClientMaySendAndCloseAtOnce(t *testing.T) {
	t.Parallel()
	redis, url, secure := startTLSRedis(t)
	p := start(t, startEtcd(t), proxy.Config{Redis: url, RedisTLS: secure})

	// On a machine so busy that this looks like an outage, the command is rightly discarded.
	testkit.Eventually(t, "a command outlasts a slow handshake", func() bool {
		redis.Signal(syscall.SIGSTOP)
		c := p.dial()
		c.send("SET sent 1")
		testkit.Must(t, c.Conn.(*net.TCPConn).CloseWrite())
		_, _ = c.tryRead(100 * time.Millisecond) // nothing can come yet
		redis.Signal(syscall.SIGCONT)
		return c.rest() == ok
	})
}

func TestTheLinkUsesANewPasswordOrElseTheLastGoodOne(t *testing.T) {
	t.Parallel()
	redis := testkit.StartRedis(t, "--requirepass", "first")
	var password atomic.Pointer[string]
	password.Store(new("first"))
	p := start(t, startEtcd(t), proxy.Config{Redis: redis.URL(), GetRedisPassword: func() string { return *password.Load() }})

	admin := dial(t, redis.Address)
	admin.expect("AUTH first", ok)
	admin.expect("CONFIG SET requirepass second", ok)
	admin.expect("CLIENT KILL TYPE normal", ":1")
	password.Store(new("second"))

	c := p.dial()
	c.expect("AUTH second", ok)
	p.awaitCached(c, "GET k", null)

	password.Store(new("thi"))
	admin.expect("CLIENT KILL TYPE normal", ":2")
	c = p.dial()
	c.expect("AUTH second", ok)
	p.awaitCached(c, "GET k", null)
	p.log.Await(t, "refuses the new password")
}
