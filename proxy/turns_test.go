package proxy_test

import (
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/proxy"
)

// In these tests, instances take turns to read, increment and write the key a, each through its own proxy.
// What passes the turn on is under the tag {b}, which in a cluster is on another node.
const (
	instances = 3
	turns     = 45
)

// A pool is an instance's connections. Each command takes the one that has been idle longest.
type pool map[string]chan *conn // by the key, or the tag, that they are for

func newPool(t *testing.T, p *running) pool {
	const size = 4
	connections := pool{}
	for _, key := range []string{"a", "b"} {
		address := p.Address()
		if words := strings.Fields(dial(t, address).do("EXISTS " + key)); words[0] == "-MOVED" {
			address = words[2]
		}
		connections[key] = make(chan *conn, size)
		for range size {
			connections[key] <- dial(t, address)
		}
	}
	return connections
}

// do sends commands in one pipeline to the node of key, and returns the replies.
func (p pool) do(key string, commands ...string) []string {
	c := <-p[key]
	defer func() { p[key] <- c }()
	c.send(commands...)
	replies := make([]string, len(commands))
	for i := range replies {
		replies[i] = c.read()
	}
	return replies
}

// An instance is one copy of the application.
type instance struct {
	pool
	number     int
	subscriber *conn
}

// A guard is a way to pass the turn on.
type guard struct {
	// take tries once to get the turn. It returns the reply to GET a, if it has read that too.
	take func(in instance) (won bool, read string)
	give func(in instance)
}

// simpleGuard takes the turn with a command whose reply then has this text in it.
func simpleGuard(take, success, give string) guard {
	return guard{
		take: func(in instance) (bool, string) { return strings.Contains(in.do("b", take)[0], success), "" },
		give: func(in instance) { in.do("b", give) },
	}
}

func guards() map[string]guard {
	return map[string]guard{
		"lock":         simpleGuard("SET {b}lock 1 NX", ok, "DEL {b}lock"),
		"script":       simpleGuard("EVAL return_redis.call('setnx',KEYS[1],1) 1 {b}script", ":1", "DEL {b}script"),
		"queue":        simpleGuard("LPOP {b}queue", "turn", "RPUSH {b}queue turn"),
		"blocking pop": simpleGuard("BLPOP {b}jobs 0.1", "turn", "RPUSH {b}jobs turn"),
		"sorted set":   simpleGuard("ZREM {b}due turn", ":1", "ZADD {b}due 1 turn"),
		"stream":       simpleGuard("XREADGROUP GROUP g c STREAMS {b}stream >", "turn", "XADD {b}stream * turn 1"),
		"lock in a pipeline": {
			take: func(in instance) (bool, string) {
				replies := in.do("a", "SET {a}lock 1 NX", "GET a")
				return replies[0] == ok, replies[1]
			},
			give: func(in instance) { in.do("a", "DEL {a}lock") },
		},
		"lock in a transaction": {
			take: func(in instance) (bool, string) {
				return in.do("b", "MULTI", "SETNX {b}multi 1", "EXEC")[2] == "*1\r\n:1\r\n", ""
			},
			give: func(in instance) { in.do("b", "DEL {b}multi") },
		},
		"message": {
			take: func(in instance) (bool, string) {
				message, _ := in.subscriber.tryRead(100 * time.Millisecond)
				return strings.Contains(message, "turn"), ""
			},
			give: func(in instance) { in.do("b", fmt.Sprint("PUBLISH ", (in.number+1)%instances, " turn")) },
		},
	}
}

func TestTurnsSeeAllEarlierWrites(t *testing.T) {
	t.Parallel()
	seed, _ := strconv.ParseUint(os.Getenv("RAPID_SEED"), 10, 64)
	lateLine := func(t *testing.T, target string, stream int) *delayLine {
		line := startDelayLine(t, target)
		line.delayAtRandom(rand.New(rand.NewPCG(seed, uint64(stream))))
		return line
	}

	t.Run("standalone", func(t *testing.T) {
		t.Parallel()
		takeTurnsWithEachGuard(t, lateLine(t, testkit.StartRedis(t).Address, 0).address)
	})
	t.Run("cluster", func(t *testing.T) {
		t.Parallel()
		nodes := startCluster(t)
		var entry string
		for i, n := range nodes[:3] {
			entry = lateLine(t, n.Address, i).address
			_, port, _ := net.SplitHostPort(entry)
			n.admin.expect("CONFIG SET cluster-announce-port "+port, ok)
			for _, other := range nodes[:3] {
				other.admin.await("CLUSTER NODES", entry+"@")
			}
		}
		takeTurnsWithEachGuard(t, entry)
	})
}

// takeTurnsWithEachGuard tries one guard at a time, as the hand-overs of one would cover for another.
func takeTurnsWithEachGuard(t *testing.T, redis string) {
	etcd := startEtcd(t)
	var proxies []*running
	var all []instance
	for i := range instances {
		p := start(t, etcd, proxy.Config{Redis: redis})
		in := instance{pool: newPool(t, p), number: i, subscriber: p.dial()}
		in.subscriber.do(fmt.Sprint("SUBSCRIBE ", i))
		proxies, all = append(proxies, p), append(all, in)
	}
	all[0].do("b", "XGROUP CREATE {b}stream g $ MKSTREAM")

	served := func() (sum float64) {
		for _, p := range proxies {
			sum += p.served()
		}
		return sum
	}
	for name, g := range guards() {
		before := served()
		if stale := takeTurns(t, all, g); stale > 0 {
			t.Errorf("with a %s, %d of %d turns read an old value", name, stale, turns)
		}
		if served() == before {
			t.Errorf("with a %s, nothing was served from memory, which shows nothing", name)
		}
	}
}

// takeTurns returns how many turns did not read what the turn before had written.
func takeTurns(t *testing.T, all []instance, g guard) int64 {
	var version, stale atomic.Int64
	going := func() bool { return version.Load() < turns && !t.Failed() }
	all[0].do("a", "SET a 0")
	for _, in := range all { // every instance starts with the value in memory
		for range 20 {
			in.do("a", "GET a")
		}
	}
	g.give(all[0])

	var running sync.WaitGroup
	for _, in := range all {
		running.Go(func() { // readers without the turn keep the key in the cache
			for ; going(); time.Sleep(time.Millisecond) {
				in.do("a", "GET a")
			}
		})
		running.Go(func() {
			for ; going(); time.Sleep(time.Millisecond) {
				won, read := g.take(in)
				if !won {
					continue
				}
				if read == "" {
					read = in.do("a", "GET a")[0]
				}
				if read != bulk(fmt.Sprint(version.Load())) {
					stale.Add(1)
				}
				in.do("a", fmt.Sprint("SET a ", version.Load()+1))
				if version.Add(1) < turns {
					g.give(in)
				}
			}
		})
	}
	running.Wait()
	return stale.Load()
}
