package proxy_test

import (
	"strings"
	"testing"

	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/proxy"
)

// Invalidations are held back, so only the hand-over can make the proxy see the write.
func TestNoReadIsOlderThanAHandover(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		setUp   []string // by the taker
		give    string   // straight to Redis, after the write
		take    []string
		replies int // that the taker reads; one for each command by default
	}{
		"lock that returns the holder": {take: []string{"SET lock 1 NX GET"}},
		"optimistic transaction":       {setUp: []string{"WATCH x", "MULTI", "SET x 1"}, take: []string{"EXEC"}},
		"watch":                        {take: []string{"WATCH k"}},
		"pop in a transaction":         {setUp: []string{"MULTI", "LRANGE q 0 9", "LTRIM q 10 -1"}, take: []string{"EXEC"}},
		"script that returns null":     {take: []string{"EVAL return_nil 0"}},
		"message in RESP2":             {setUp: []string{"SUBSCRIBE c"}, give: "PUBLISH c go", replies: 1},
		"message in RESP3":             {setUp: []string{"HELLO 3", "SUBSCRIBE c"}, give: "PUBLISH c go", replies: 1},
		"client's own invalidation":    {setUp: []string{"HELLO 3", "CLIENT TRACKING ON", "GET k"}, replies: 1},
	} {
		for kind, options := range map[string][]string{"tracked": nil, "untracked": {"--rename-command", "HELLO", ""}} {
			if options != nil && len(c.setUp) > 0 && c.setUp[0] == "HELLO 3" {
				continue
			}
			t.Run(name+"/"+kind, func(t *testing.T) {
				t.Parallel()
				redis := testkit.StartRedis(t, options...)
				line := startDelayLine(t, redis.Address)
				p := start(t, startEtcd(t), proxy.Config{Redis: line.address})
				direct, taker, reader := dial(t, redis.Address), p.dial(), p.dial()
				for _, command := range c.setUp {
					taker.do(command)
				}
				p.awaitCached(reader, "GET k", null)

				defer line.hold()()
				direct.expect("SET k 1", ok)
				if c.give != "" {
					direct.do(c.give)
				}
				taker.send(c.take...)
				for range max(c.replies, len(c.take)) {
					taker.read()
				}
				reader.expect("GET k", bulk("1"))
			})
		}
	}
}

func TestWhatCostsAReadARoundTrip(t *testing.T) {
	t.Parallel()
	redis, p := startPair(t)
	c, direct := p.dial(), dial(t, redis.Address)
	c.expect("SET held 1", ok)

	const rounds = 200
	for _, row := range []struct {
		before []string
		key    string
		waits  bool
	}{
		{before: []string{"SET x 1", "INCR n", "HSET h f v", "RPUSH l x", "DEL l", "EXPIRE x 99", "PUBLISH c m"}, key: "k"},
		{before: []string{"SET held 2 NX", "SETNX held 2", "LPOP empty", "ZREM none m"}, key: "k"},
		{before: []string{"MULTI", "INCR n", "EXEC"}, key: "k"},
		{before: []string{"SET lock 1 NX", "DEL lock"}, key: "k", waits: true},
		{before: []string{"EVAL return_1 0"}, key: "k", waits: true},
		{before: []string{"SET lock 1 NX", "DEL lock", "EVAL return_1 0"}, key: "d"},
	} {
		read := "GET " + row.key
		p.awaitCached(c, read, null)
		confirmed, trips := p.metric("commands_total", `source="confirmed"`), direct.calls("pttl")+direct.calls("get")
		for range rounds {
			for _, command := range row.before {
				c.do(command)
			}
			c.expect(read, null)
		}
		confirmed = p.metric("commands_total", `source="confirmed"`) - confirmed
		trips = direct.calls("pttl") + direct.calls("get") - trips

		free := confirmed < rounds/10 && trips < rounds/10
		paid := confirmed > rounds*9/10 && trips > rounds*9/10
		if (row.waits && !paid) || (!row.waits && !free) {
			t.Errorf("after %q, %d times %s made %d trips, and %v counted as confirmed", row.before, rounds, read, trips, confirmed)
		}
	}
}

func TestARelaxedKeyIsDroppedByWritesThatNameIt(t *testing.T) {
	t.Parallel()
	redis := testkit.StartRedis(t)
	line := startDelayLine(t, redis.Address)
	p := start(t, startEtcd(t), proxy.Config{Redis: line.address})
	c := p.dial()

	for _, write := range []string{
		"DEL d", "EVAL redis.call('del',KEYS[1]) 1 d", "FLUSHDB", "SORT none STORE d", "DEL " + strings.Repeat("x ", 9000) + "d",
	} {
		for _, pipelined := range []bool{false, true} {
			c.expect("SET d 1", ok)
			p.awaitCached(c, "GET d", bulk("1"))
			release := line.hold()
			if pipelined {
				c.send(write, "GET d")
				c.read()
			} else {
				c.do(write)
				c.send("GET d")
			}
			if got := c.read(); got != null {
				t.Errorf("after %.40s, pipelined %v, the key is %q", write, pipelined, got)
			}
			release()
		}
	}
}
