package proxy_test

import (
	"fmt"
	"runtime"
	"strings"
	"testing"

	"github.com/hotkey/hotkey/internal/testkit"
)

// It is not parallel, as it measures the process's memory.
func TestIdleConnectionsHoldLittle(t *testing.T) {
	_, p := startPair(t)
	const clients, limitEach = 200, 24 << 10
	value := strings.Repeat("v", 100_000)
	large := []string{"SET k " + value, "GET k", "GET k", "MGET " + strings.Repeat("some-long-key ", 5000)}
	for range 300 {
		large = append(large, "INCR n")
	}

	before := liveHeap()
	for range clients {
		c := p.dial()
		c.send(large...)
		for range large {
			c.read()
		}
		c.unread = nil
	}
	testkit.Eventually(t, "all buffers are back", func() bool { return p.metric("buffer_bytes") == 0 })
	liveHeap() // a pool's spare buffers last for two collections
	if each := (liveHeap() - before) / clients; each > limitEach {
		t.Errorf("each idle connection holds %d bytes", each)
	}
}

func TestClientsThatDoNotReadShareALargeReply(t *testing.T) {
	t.Parallel()
	_, p := startPair(t)
	const clients = 10
	c := p.dial()
	c.expect("SETRANGE k 999999 x", ":1000000")
	p.awaitCached(c, "GET k", "$1000000")

	const reads = 10 // more than the kernel takes for a client
	before := p.metric("commands_total")
	for range clients {
		p.dial().write(strings.Repeat(encode("GET k"), reads))
	}
	testkit.Eventually(t, "all reads are taken", func() bool { return p.metric("commands_total") == before+clients*reads })
	if held := p.metric("buffer_bytes"); held > clients*300_000 {
		t.Errorf("each client holds %v bytes", held/clients)
	}
}

func liveHeap() int64 {
	runtime.GC()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

// It is not parallel, as it measures the process's memory.
func TestLargeValuesAndSlowClientsTakeLittleMemory(t *testing.T) {
	redis, p := startPair(t)
	direct := dial(t, redis.Address)
	const size, limit = 96 << 20, 16 << 20
	megabyte := strings.Repeat("v", 1<<20)
	before := liveHeap()
	check := func(when string) {
		t.Helper()
		if grown := liveHeap() - before; grown > limit {
			t.Errorf("%s, the heap has grown by %d MiB", when, grown>>20)
		}
	}

	c := p.dial()
	c.write(fmt.Sprintf("*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$%d\r\n", size))
	for range size >> 20 {
		c.write(megabyte)
	}
	check("with a large value nearly written")
	c.write("\r\n")
	c.read()

	c.send("GET k")
	testkit.Eventually(t, "Redis has run the read", func() bool { return direct.calls("get") == 1 })
	hoarder := p.dial()
	hoarder.expect("SET a "+megabyte[:100_000], ok)
	p.awaitCached(hoarder, "GET a", "$100000")
	hoarder.write(strings.Repeat(encode("GET a"), 1000) + encode("SET done 1"))
	direct.await("GET done", bulk("1"))
	check("with two clients that do not read")

	p.awaitCached(p.dial(), "GET a", "$100000")
	if got := len(c.read()); got != size+len(fmt.Sprintf("$%d\r\n\r\n", size)) {
		t.Errorf("the large value came back as %d bytes", got)
	}
}
