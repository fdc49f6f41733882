package proxy_test

import (
	"fmt"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/proxy"
	"github.com/hotkey/hotkey/test/cluster"
	"github.com/hotkey/hotkey/worker"
)

func TestRedisSeesFewReadsOfAHotKey(t *testing.T) {
	t.Parallel()
	redis, p := startPair(t)
	direct := dial(t, redis.Address)
	for name, read := range map[string]func(){
		"one by one": func() {
			c := p.dial()
			for range 5000 {
				c.expect("GET k", bulk("1"))
			}
		},
		"in one pipeline with cold keys": func() {
			c := p.dial()
			c.write(strings.Repeat(encode("GET k", "STRLEN cold"), 5000))
			for range 5000 {
				if got := c.read() + c.read(); got != bulk("1")+":0\r\n" {
					t.Fatalf("got %q", got)
				}
			}
		},
		"on fifty new connections at once": func() {
			var readers sync.WaitGroup
			for range 50 {
				c := p.dial()
				readers.Go(func() {
					for range 100 {
						c.expect("GET k", bulk("1"))
					}
				})
			}
			readers.Wait()
		},
		"between scripts that write other keys": func() {
			c := p.dial()
			for range 500 {
				c.expect("EVAL return_redis.call('incr','n') 0", ":")
				c.expect("GET k", bulk("1"))
			}
		},
	} {
		p.dial().expect("SET k 1", ok)
		before := direct.calls("get")
		read()
		if seen := direct.calls("get") - before; seen > 5 {
			t.Errorf("%s: Redis saw %d reads", name, seen)
		}
	}
	if hits := testkit.Metric(t, p.HTTPAddress(), "hotkey_client_cache_hits_total"); hits != p.served() {
		t.Errorf("%v reads were served, but the workers are told of %v", p.served(), hits)
	}
}

// Invalidations are held back, so that it is not luck with tracking that passes this test.
func TestAnAnsweredWriteIsSeenAtOnce(t *testing.T) {
	t.Parallel()
	redis := testkit.StartRedis(t, "--rename-command", "SETRANGE", "PATCH")
	line := startDelayLine(t, redis.Address)
	p := start(t, startEtcd(t), proxy.Config{Redis: line.address})

	for name, c := range map[string]struct {
		setUp, write []string
		want         string
	}{
		"set":               {write: []string{"SET k 2"}, want: bulk("2")},
		"second key":        {write: []string{"MSET x 1 k 2"}, want: bulk("2")},
		"rename":            {setUp: []string{"SET x 2"}, write: []string{"RENAME x k"}, want: bulk("2")},
		"expiry":            {write: []string{"PEXPIREAT k 1"}, want: null},
		"from database 1":   {setUp: []string{"SELECT 1", "SET x 2"}, write: []string{"COPY x k DB 0 REPLACE"}, want: bulk("2")},
		"transaction":       {setUp: []string{"MULTI", "SET k 2"}, write: []string{"EXEC"}, want: bulk("2")},
		"undeclared key":    {write: []string{"EVAL redis.call('set','k',2) 0"}, want: bulk("2")},
		"script that fails": {write: []string{"EVAL redis.call('set','k',2);error() 0"}, want: bulk("2")},
		"script in multi":   {setUp: []string{"MULTI", "EVAL redis.call('set','k',2) 0"}, write: []string{"EXEC"}, want: bulk("2")},
		"sort and store":    {setUp: []string{"DEL x", "RPUSH x 1"}, write: []string{"SORT x STORE k"}, want: "-WRONGTYPE"},
		"flush":             {write: []string{"FLUSHDB ASYNC"}, want: null},
		"swap":              {write: []string{"SWAPDB 0 9"}, want: null},
		"renamed command":   {write: []string{"PATCH k 0 2"}, want: bulk("2")},
		"while subscribed":  {setUp: []string{"HELLO 3", "SUBSCRIBE x"}, write: []string{"SET k 2"}, want: bulk("2")},
		"unpaired in multi": {setUp: []string{"MULTI", "SET k 2", "SELECT 0"}, write: []string{"EXEC"}, want: bulk("2")},
		"without a reply":   {write: []string{"CLIENT REPLY OFF", "SET k 2", "CLIENT REPLY ON"}, want: bulk("2")},
		"among many keys":   {write: []string{"DEL " + strings.Repeat("x ", 9000) + "k"}, want: null},
	} {
		t.Run(name, func(t *testing.T) {
			reader, writer := dial(t, p.Address()), dial(t, p.Address())
			reader.expect("SET k 1", ok)
			for _, command := range c.setUp {
				writer.do(command)
			}
			p.awaitCached(reader, "GET k", bulk("1"))

			defer line.hold()()
			writer.send(c.write...)
			writer.read()
			reader.expect("GET k", c.want)
		})
	}
}

func TestReadsRacingWithWritesAreNeverOlder(t *testing.T) {
	t.Parallel()
	_, p := startPair(t)
	p.dial().expect("SET k 0", ok)
	var answered atomic.Int64
	var reads atomic.Int64
	const writes = 1500

	var readers sync.WaitGroup
	for range 4 {
		c := p.dial()
		readers.Go(func() {
			for least := int64(0); least < writes && !t.Failed(); least = answered.Load() {
				got, _ := strconv.ParseInt(strings.Split(c.do("GET k"), "\r\n")[1], 10, 64)
				if got < least {
					t.Errorf("read %d after %d was answered", got, least)
				}
				reads.Add(1)
			}
		})
	}

	writer := p.dial()
	ways := [][]string{{"INCR k"}, {"MULTI", "INCR k", "EXEC"}, {"EVAL return_redis.call('incr','k') 0"}}
	for i := range writes {
		for _, command := range ways[i%len(ways)] {
			writer.do(command)
		}
		answered.Add(1)
		for range i % 4 { // which leaves the readers time to fill the cache
			writer.do("PING")
		}
	}
	readers.Wait()
	if p.served() == 0 {
		t.Errorf("none of %d reads was answered from memory", reads.Load())
	}
}

func TestAReadDoesNotOvertakeItsConnectionsWrite(t *testing.T) {
	t.Parallel()
	redis, p := startPair(t)
	direct, writer, other := dial(t, redis.Address), p.dial(), p.dial()
	writer.expect("SET k 1", ok)

	direct.expect("CLIENT PAUSE 30000 WRITE", ok)
	writer.send("SET k 2")
	direct.await("INFO clients", "blocked_clients:1")
	p.awaitCached(other, "GET k", bulk("1"))
	commands := p.metric("commands_total")
	writer.send("GET k")
	testkit.Eventually(t, "the proxy has taken the read", func() bool { return p.metric("commands_total") > commands })

	direct.expect("CLIENT UNPAUSE", ok)
	if got := writer.read() + writer.read(); got != ok+bulk("2") {
		t.Errorf("got %q", got)
	}
}

func TestOtherWritersAreSeen(t *testing.T) {
	t.Parallel()
	redis, p := startPair(t)
	direct, c := dial(t, redis.Address), p.dial()
	c.expect("SELECT 3", ok)
	direct.expect("SELECT 3", ok)

	for _, write := range []string{"SET k 2", "FLUSHALL", "CLIENT KILL TYPE normal SKIPME yes"} {
		c.expect("SET k 1", ok)
		p.awaitCached(c, "GET k", bulk("1"))
		direct.do(write)
		if strings.HasPrefix(write, "CLIENT KILL") { // so nobody tells the proxy of the next write
			direct.expect("SET k 2", ok)
			c = p.dial()
			c.expect("SELECT 3", ok)
			p.awaitFollowing()
		}
		c.await("GET k", direct.do("GET k"))
	}
	p.awaitCached(c, "GET k", bulk("2"))
}

func TestASilentLinkServesNothingForLong(t *testing.T) {
	t.Parallel()
	redis := testkit.StartRedis(t)
	line := startDelayLine(t, redis.Address)
	p := start(t, startEtcd(t), proxy.Config{Redis: line.address})
	c := p.dial()
	c.expect("SET k 1", ok)
	p.awaitCached(c, "GET k", bulk("1"))

	release := line.hold()
	defer release()
	dial(t, redis.Address).expect("SET k 2", ok)
	written := time.Now()
	testkit.Eventually(t, "the write is seen", func() bool {
		asked := time.Since(written)
		stale := c.do("GET k") == bulk("1")
		if stale && asked > 2*time.Second {
			t.Fatalf("the old value was served after %v", asked)
		}
		return !stale
	})

	p.log.Await(t, "has not answered")
	release()
	p.awaitCached(c, "GET k", bulk("2"))
}

func TestAKeyIsNotServedPastItsExpiry(t *testing.T) {
	t.Parallel()
	redis, p := startPair(t, "--enable-debug-command", "yes")
	dial(t, redis.Address).expect("DEBUG SET-ACTIVE-EXPIRE 0", ok) // so Redis announces nothing
	c := p.dial()
	c.expect("SET k 1 PX 900", ok)
	expiry := time.Now().Add(902 * time.Millisecond)

	for {
		asked := time.Now()
		if c.do("MGET a k") == "*2\r\n"+null+null {
			break
		}
		if asked.After(expiry) {
			t.Fatalf("the key was served %v after its expiry", asked.Sub(expiry))
		}
	}
	if p.served() == 0 {
		t.Error("the key was never served from memory")
	}
}

func TestRepliesStayInTheirDatabaseAndProtocol(t *testing.T) {
	t.Parallel()
	_, p := startPair(t)
	c := p.dial()
	c.expect("HSET k f v", ":1")
	p.awaitCached(c, "HGETALL k", "*2\r\n")
	c.expect("HELLO 3", "%")
	p.awaitCached(c, "HGETALL k", "%1\r\n")
	c.expect("SELECT 1", ok)
	p.awaitCached(c, "HGETALL k", "%0\r\n")
	c.expect("HELLO 4", "-NOPROTO")
	c.expect("SELECT 99", "-ERR")
	p.awaitCached(c, "HGETALL k", "%0\r\n")
	c.expect("RESET", "+RESET")
	p.awaitCached(c, "HGETALL k", "*2\r\n")
}

func TestWatchReadsFromRedis(t *testing.T) {
	t.Parallel()
	redis := testkit.StartRedis(t)
	line := startDelayLine(t, redis.Address)
	p := start(t, startEtcd(t), proxy.Config{Redis: line.address})
	c := p.dial()
	p.awaitCached(c, "GET k", null)

	release := line.hold()
	defer release()
	dial(t, redis.Address).expect("SET k 1", ok)
	c.expect("WATCH k", ok)
	c.expect("GET k", bulk("1"))

	c.expect("MULTI", ok)
	c.expect("SET k 2", "+QUEUED")
	c.expect("EXEC", "*1")
	release()
	p.awaitCached(c, "GET k", bulk("2"))
}

func TestAKeyThatIsAlwaysWrittenCostsRedisLittleMore(t *testing.T) {
	t.Parallel()
	redis, p := startPair(t)
	c := p.dial()
	const rounds = 1500
	for i := range rounds {
		c.do("EVAL redis.call('incr',KEYS[1]) 1 k")
		c.expect("GET k", bulk(strconv.Itoa(i+1)))
	}
	direct := dial(t, redis.Address)
	if more := direct.calls("pttl") + direct.calls("ping"); more > rounds/2 {
		t.Errorf("%d reads cost %d more commands", rounds, more)
	}
	p.awaitCached(c, "GET k", bulk(strconv.Itoa(rounds)))
}

func TestAPipelineDoesNotWaitToWatchItsKeys(t *testing.T) {
	t.Parallel()
	_, p := startPair(t)
	c := p.dial()
	p.awaitCached(c, "GET k", null)

	// Had a read waited, its watch would have been answered, and it would have filled.
	fills := p.metric("fills_total")
	c.send("GET a", "GET b", "GET c", "GET d")
	if got := c.read() + c.read() + c.read() + c.read(); got != strings.Repeat(null, 4) || p.metric("fills_total") != fills {
		t.Errorf("got %q, with %v fills", got, p.metric("fills_total")-fills)
	}
	p.awaitCached(c, "GET d", null)
}

func TestMessagesToASubscriberThatOnceWroteDropNothing(t *testing.T) {
	t.Parallel()
	redis, p := startPair(t)
	subscriber, c := p.dial(), p.dial()
	for _, command := range []string{"HELLO 3", "SUBSCRIBE news", "FLUSHALL"} {
		subscriber.do(command)
	}
	p.awaitCached(c, "GET k", null)

	direct := dial(t, redis.Address)
	before := direct.calls("get")
	for range 300 {
		c.expect("PUBLISH news x", ":1")
		subscriber.read()
		c.expect("GET k", null)
	}
	if seen := direct.calls("get") - before; seen > 30 {
		t.Errorf("Redis saw %d of 300 reads", seen)
	}
}

func TestRedisSeesAServedKeyUsed(t *testing.T) {
	t.Parallel()
	for name, options := range map[string][]string{
		"with TOUCH": nil,
		"without it": {"--user", "default", "on", "nopass", "~*", "&*", "+@all", "-touch"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			redis, p := startPair(t, options...)
			c, direct := p.dial(), dial(t, redis.Address)
			c.expect("MSET k text unused text", ok) // small numbers would share one idle time
			p.awaitCached(c, "GET k", bulk("text"))

			idle := func(key string) int { return direct.value("OBJECT IDLETIME " + key).Int() }
			testkit.Eventually(t, "the unused key has been idle for 5 s", func() bool {
				c.expect("GET k", bulk("text"))
				return idle("unused") >= 5
			})
			c.expect("GET k", bulk("text"))
			if seconds := idle("k"); seconds > 3 {
				t.Errorf("Redis takes the hot key for idle since %d s", seconds)
			}
		})
	}
}

func TestTheCacheKeepsToItsLimits(t *testing.T) {
	t.Parallel()
	redis := testkit.StartRedis(t)
	const budget = 1 << 20
	p := start(t, startEtcd(t), proxy.Config{Redis: redis.URL(), MaxMemory: budget, MaxAge: time.Second})
	c, direct := p.dial(), dial(t, redis.Address)

	c.expect("SETRANGE k 2000000 x", ":2000001")
	for i := range 200 {
		c.expect(fmt.Sprintf("GETRANGE k %d %d", i, i+49_999), "$50000")
	}
	testkit.Eventually(t, "the cache is within its budget", func() bool { return p.metric("cache_bytes") <= budget })
	if fills := p.metric("fills_total"); fills < 100 {
		t.Errorf("only %v replies were offered to the cache", fills)
	}

	for range 5 {
		c.expect("GET k", "$2000001")
	}
	if seen := direct.calls("get"); seen != 5 {
		t.Errorf("Redis saw %d of 5 reads of a value that is too large", seen)
	}

	c.expect("SET a 1", ok)
	p.awaitCached(c, "GET a", bulk("1"))
	direct.expect("SWAPDB 0 1", ok) // which only the age of the reply can show
	c.await("GET a", null)
}

func TestAClientServedFromMemoryDoesNotLookIdle(t *testing.T) {
	t.Parallel()
	redis, p := startPair(t, "--timeout", "2")
	c := p.dial()
	p.awaitCached(c, "GET k", null)

	idle := dial(t, redis.Address)
	testkit.Eventually(t, "Redis has closed a younger connection as idle", func() bool {
		c.expect("GET k", null)
		_, err := idle.tryRead(time.Millisecond)
		return !strings.Contains(err.Error(), "timeout")
	})
	c.expect("PING", "+PONG")
}

func TestKeysTurnHotAndWorkersCanDropThem(t *testing.T) {
	t.Parallel()
	etcd := startEtcd(t)
	etcd.Put("/jd/rules/shop", "["+cluster.Rule("", 10, 20, 600)+"]")
	cluster.Start(t, etcd, worker.Config{})
	redis := testkit.StartRedis(t)
	p := start(t, etcd, proxy.Config{Redis: redis.URL()})
	hotkeys, err := client.New(t.Context(), client.Config{App: "shop", Endpoints: []string{etcd.URL}})
	testkit.Must(t, err)
	defer hotkeys.Close()

	c := p.dial()
	testkit.Eventually(t, "a key that is only written is hot", func() bool {
		c.do("DECR stock")
		return hotkeys.Peek("stock")
	})
	c.expect("SET page 1", ok)
	p.awaitCached(c, "GET page", bulk("1"))

	dial(t, redis.Address).expect("SWAPDB 0 1", ok)
	testkit.Must(t, hotkeys.Invalidate(t.Context(), "page"))
	c.await("GET page", null)
}

func TestWithoutTrackingWritesGoThroughTheWorkers(t *testing.T) {
	t.Parallel()
	for name, options := range map[string][]string{
		"no HELLO":  {"--rename-command", "HELLO", ""},
		"forbidden": {"--user", "default", "on", "nopass", "~*", "&*", "+@all", "-client|tracking"},
	} {
		t.Run(name, func(t *testing.T) {
			etcd := startEtcd(t)
			cluster.Start(t, etcd, worker.Config{})
			config := proxy.Config{Redis: testkit.StartRedis(t, options...).URL()}
			near, far := start(t, etcd, config), start(t, etcd, config)
			near.log.Await(t, "no CLIENT TRACKING")
			for _, p := range []*running{near, far} {
				testkit.Eventually(t, "the worker is connected", func() bool {
					return testkit.Metric(t, p.HTTPAddress(), "hotkey_client_workers_connected") == 1
				})
			}

			writer, reader := near.dial(), far.dial()
			old := null
			for i, write := range []string{"SET k 0", "EVAL redis.call('incr',KEYS[1]) 1 k"} {
				near.awaitCached(writer, "GET k", old)
				far.awaitCached(reader, "GET k", old)
				writer.do(write)
				old = bulk(strconv.Itoa(i))
				writer.expect("GET k", old)
				reader.await("GET k", old)
			}

			near.awaitCached(writer, "GET k", old)
			writer.do("EVAL redis.call('del','k') 0")
			writer.expect("GET k", null)

			// The key may have turned hot on the other proxy first.
			confirmed := func() float64 { return near.metric("announced_writes_total", `result="confirmed"`) }
			testkit.Eventually(t, "both writes are confirmed", func() bool { return confirmed() == 2 })
			writer.expect("SET late 1", ok)
			etcd.Put("/jd/hotkeys/shop/late", "1")
			testkit.Eventually(t, "the write of the cold key is sent", func() bool { return confirmed() == 3 })
		})
	}
}
