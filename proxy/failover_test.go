package proxy_test

import (
	"context"
	"fmt"
	"net"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/proxy"
	"github.com/hotkey/hotkey/proxy/internal/resp"
)

// A clusterNode is a server, and a connection straight to it.
type clusterNode struct {
	*testkit.Redis
	admin *conn
	id    string
}

func (c *conn) value(command string) resp.Value {
	c.t.Helper()
	v, err := resp.Parse(c.do(command))
	testkit.Must(c.t, err)
	return v
}

// startCluster starts three masters, and last a replica of the second. The keys b, k and a are on the masters in that order.
func startCluster(t *testing.T) []clusterNode {
	var nodes []clusterNode
	for _, slots := range []string{"0 5460", "5461 10922", "10923 16383", ""} {
		_, bus, _ := net.SplitHostPort(testkit.FreeAddress(t))
		redis := testkit.StartRedis(t, "--cluster-enabled", "yes", "--cluster-port", bus,
			"--cluster-node-timeout", "2000", "--repl-diskless-sync-delay", "0", "--cluster-announce-hostname", "localhost")
		n := clusterNode{Redis: redis, admin: dial(t, redis.Address)}
		n.id = n.admin.value("CLUSTER MYID").Text
		if slots != "" {
			n.admin.expect("CLUSTER ADDSLOTSRANGE "+slots, ok)
		}
		for _, other := range nodes {
			other.admin.expect("CLUSTER MEET 127.0.0.1 "+redis.Port+" "+bus, ok)
		}
		nodes = append(nodes, n)
	}

	replica := nodes[3]
	replica.admin.await("CLUSTER REPLICATE "+nodes[1].id, ok)
	replica.admin.await("INFO replication", "master_link_status:up")
	for _, n := range nodes {
		n.admin.await("CLUSTER INFO", "cluster_state:ok")
		n.admin.await("CLUSTER REPLICAS "+nodes[1].id, replica.id)
	}
	return nodes
}

func expectNoRealPort(t *testing.T, nodes []clusterNode, what, text string) {
	t.Helper()
	for _, n := range nodes {
		if strings.Contains(text, ":"+n.Port+"@") || strings.Contains(text, ":"+n.Port+"\r") {
			t.Errorf("%s shows the real port %s:\n%s", what, n.Port, text)
		}
	}
}

func TestEveryAddressOfAClusterIsRewritten(t *testing.T) {
	t.Parallel()
	nodes := startCluster(t)
	admin := nodes[0].admin
	p := start(t, startEtcd(t), proxy.Config{Redis: nodes[0].URL()})

	for _, setUp := range [][]string{{}, {"HELLO 3"}, {"HELLO 3", "SUBSCRIBE x"}, {"MULTI"}} {
		for _, command := range []string{"GET a", "CLUSTER SLOTS", "CLUSTER SHARDS", "CLUSTER NODES", "CLUSTER REPLICAS " + nodes[1].id} {
			c := p.dial()
			for _, step := range setUp {
				c.do(step)
			}
			reply := c.do(command)
			if reply == "+QUEUED\r\n" {
				reply = c.do("EXEC")
			}
			if !strings.Contains(reply, "127.0.0.1") {
				t.Errorf("%s after %q has no address: %q", command, setUp, reply)
			}
			expectNoRealPort(t, nodes, fmt.Sprint(command, " after ", setUp), reply)
		}
	}

	for _, endpoint := range []string{"ip", "hostname", "unknown-endpoint"} {
		admin.expect("CONFIG SET cluster-preferred-endpoint-type "+endpoint, ok)
		c := p.dial()
		for _, slots := range c.value("CLUSTER SLOTS").Items {
			node := slots.At(2)
			if got := dial(t, node.At(0).Text+":"+node.At(1).Text).value("CLUSTER MYID").Text; got != node.At(2).Text {
				t.Errorf("with %s, the port of %s leads to %s", endpoint, node.At(2).Text, got)
			}
		}
		expectNoRealPort(t, nodes, endpoint, c.do("CLUSTER SLOTS")+c.do("CLUSTER SHARDS")+c.do("GET a"))
	}

	admin.do("CLIENT KILL TYPE normal SKIPME yes") // losing its own connection is no reason for the proxy to turn elsewhere
	p.dial().expect("CLUSTER MYID", bulk(nodes[0].id))

	forged := "MOVED 1 " + testkit.FreeAddress(t)
	p.dial().expect("EVAL return_{err='"+strings.ReplaceAll(forged, " ", "_")+"'} 0", "-"+forged)
}

func TestAClusterClientThroughReshardingAndFailover(t *testing.T) {
	t.Parallel()
	nodes := startCluster(t)
	p := start(t, startEtcd(t), proxy.Config{Redis: nodes[0].URL()})
	db := goredis.NewClusterClient(&goredis.ClusterOptions{
		Addrs:                      []string{p.Address()},
		ClusterStateReloadInterval: 100 * time.Millisecond,
		Dialer: func(ctx context.Context, network, address string) (net.Conn, error) {
			expectNoRealPort(t, nodes, "the client's dialling", address+"\r")
			return new(net.Dialer).DialContext(ctx, network, address)
		},
	})
	defer func() { _ = db.Close() }()

	version := 0
	readAndWrite := func(key string) {
		t.Helper()
		version++
		testkit.Eventually(t, key+" can be written", func() bool { return db.Set(t.Context(), key, version, 0).Err() == nil })
		for range 5 {
			if got, err := db.Get(t.Context(), key).Int(); got != version {
				t.Fatalf("%s is %d, %v; want %d", key, got, err, version)
			}
		}
	}
	awaitCached := func(key string) {
		t.Helper()
		before := p.served()
		testkit.Eventually(t, key+" is served from memory", func() bool {
			readAndWrite(key)
			return p.served() > before
		})
	}
	for _, key := range []string{"a", "b", "k"} {
		awaitCached(key)
	}

	from, to := nodes[2], nodes[0]
	slot := from.admin.value("CLUSTER KEYSLOT a").Text
	to.admin.expect("CLUSTER SETSLOT "+slot+" IMPORTING "+from.id, ok)
	from.admin.expect("CLUSTER SETSLOT "+slot+" MIGRATING "+to.id, ok)
	awaitCached("a")
	from.admin.expect("MIGRATE 127.0.0.1 "+to.Port+" a 0 5000", ok)
	readAndWrite("a") // through ASK
	for _, n := range []clusterNode{to, from, nodes[1]} {
		n.admin.expect("CLUSTER SETSLOT "+slot+" NODE "+to.id, ok)
	}
	awaitCached("a")
	to.admin.expect("SET a direct", ok)
	testkit.Eventually(t, "a write to the new node is seen", func() bool { return db.Get(t.Context(), "a").Val() == "direct" })

	nodes[1].Kill()
	awaitCached("k")
	nodes[3].admin.expect("GET k", bulk(strconv.Itoa(version)))

	nodes[0].Kill()
	testkit.Eventually(t, "the proxy's own port leads to another node", func() bool {
		c := p.dial()
		c.send("PING")
		reply, _ := c.tryRead(testkit.Timeout)
		return reply == "+PONG\r\n"
	})
}

// nodeAddress returns the proxy's port for the master of the first slots.
func nodeAddress(c *conn) string {
	for _, slots := range c.value("CLUSTER SLOTS").Items {
		if slots.At(0).Int() == 0 {
			return slots.At(2).At(0).Text + ":" + slots.At(2).At(1).Text
		}
	}
	c.t.Fatal("no node has slot 0")
	return ""
}

func TestANodeKeepsItsPortThroughARestart(t *testing.T) {
	t.Parallel()
	nodes := startCluster(t)
	etcd := startEtcd(t)
	config := proxy.Config{Redis: nodes[1].URL(), Listen: testkit.FreeAddress(t)}
	p := start(t, etcd, config)
	address := nodeAddress(p.dial())

	p.stop()
	start(t, etcd, config)
	dial(t, address).expect("CLUSTER MYID", bulk(nodes[0].id))
}

// Without tracking, nothing but the proxy itself can tell one port of a write through the other.
func TestAWriteThroughOnePortOfANodeIsSeenThroughTheOther(t *testing.T) {
	t.Parallel()
	nodes := startCluster(t)
	nodes[0].admin.expect("ACL SETUSER default -client|tracking", ok)
	p := start(t, startEtcd(t), proxy.Config{Redis: nodes[0].URL()})
	entry := p.dial()
	own := dial(t, nodeAddress(entry))

	for _, pair := range [][2]*conn{{entry, own}, {own, entry}} {
		writer, reader := pair[0], pair[1]
		for _, write := range []string{"FLUSHALL", "EVAL redis.call('del','b') 1 {b}other"} {
			writer.expect("SET b 1", ok)
			p.awaitCached(reader, "GET b", bulk("1"))
			writer.do(write)
			reader.expect("GET b", null)
		}
	}
}

func TestAKeyThatIsCreatedAfterItsSlotMovedIsSeen(t *testing.T) {
	t.Parallel()
	nodes := startCluster(t)
	p := start(t, startEtcd(t), proxy.Config{Redis: nodes[0].URL()})
	c := p.dial()
	p.awaitCached(c, "GET b", null)

	slot := c.value("CLUSTER KEYSLOT b").Text
	for _, n := range []clusterNode{nodes[1], nodes[0]} {
		n.admin.expect("CLUSTER SETSLOT "+slot+" NODE "+nodes[1].id, ok)
	}
	c.await("GET b", "-MOVED")
}

func TestSentinelFailover(t *testing.T) {
	t.Parallel()
	master := testkit.StartRedis(t, "--repl-diskless-sync-delay", "0")
	replica := testkit.StartRedis(t, "--replicaof", "127.0.0.1", master.Port)
	promoted := dial(t, replica.Address)
	promoted.await("INFO replication", "master_link_status:up")

	config := "requirepass secret\nsentinel monitor cache 127.0.0.1 " + master.Port + " 1\n"
	sentinel := testkit.StartRedisWith(t, config+"sentinel down-after-milliseconds cache 2000\n", "--sentinel")
	// This one never hears of the failover, and must not be believed.
	outdated := testkit.StartRedisWith(t, config+"sentinel auth-pass cache wrong\nsentinel auth-user cache nobody\n"+
		"sentinel down-after-milliseconds cache 9999999\nsentinel rename-command cache SUBSCRIBE NOTHING\n"+
		"sentinel rename-command cache PUBLISH NOTHING\nsentinel rename-command cache SLAVEOF NOTHING\n", "--sentinel")

	p := start(t, startEtcd(t), proxy.Config{
		Sentinels:        []string{testkit.FreeAddress(t), outdated.Address, sentinel.Address},
		SentinelMaster:   "cache",
		SentinelPassword: "secret",
	})
	c := p.dial()
	c.expect("SET k 1", ok)
	p.awaitCached(c, "GET k", bulk("1"))
	promoted.await("GET k", bulk("1"))

	master.Signal(syscall.SIGSTOP) // so it closes no connection itself
	if got := c.rest(); got != "" {
		t.Errorf("the connection to the old master got %q", got)
	}
	c = p.dial()
	c.expect("SET k 2", ok)
	p.awaitCached(c, "GET k", bulk("2"))
	dial(t, replica.Address).expect("GET k", bulk("2"))

	asker := dial(t, outdated.Address)
	asker.expect("AUTH secret", ok)
	asker.await("SENTINEL GET-MASTER-ADDR-BY-NAME cache", master.Port)
}
