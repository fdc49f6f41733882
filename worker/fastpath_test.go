package worker

import (
	"fmt"
	"math/rand/v2"
	"net"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/worker/internal/delay"
)

const unreachable = `[{"key":"sku__","prefix":true,"interval":2,"threshold":2147483647,"duration":60}]`

// reportStream returns n full reports for app shop.
func reportStream(n, perFrame int, next func() uint64) (stream []byte) {
	batch := proto.NewBatch(proto.Type_REPORT, "shop")
	r := proto.Record{ID: make([]byte, 32), App: []byte("shop"), Time: time.Now().UnixMilli(), Count: 1}
	for i := range n {
		r.Key = fmt.Appendf(r.Key[:0], "sku__%09d", next())
		batch.Add(&r)
		if i%perFrame == perFrame-1 {
			stream = append(stream, batch.Take()...)
		}
	}
	return stream
}

// joinedConn returns a connection of app shop that has no socket, and is never written to.
func joinedConn(w *Worker) *conn {
	a, _ := w.apps.join("shop", "")
	return &conn{peer: &net.TCPAddr{}, app: a}
}

// play passes a stream through a loop in the pieces that a socket would deliver.
// Time passes as it would at about 15M reports a second, and none of them is late.
func play(l *loop, c *conn, stream []byte) {
	for piece := range slices.Chunk(stream, readSize) {
		c.delay = delay.Filter{}
		l.consume(c, piece, l.read.now+250*time.Microsecond)
	}
}

func TestReadingAndCountingAllocatesNothing(t *testing.T) {
	w := idleWorker(t, Limits{Loops: 2}, unreachable)
	c := joinedConn(w)
	stream := reportStream(10_000, 100, func() uint64 { return rand.Uint64N(5000) })
	for range 89 { // until the keys have wide windows, and the lists of pages have grown
		play(w.loops[0], c, stream)
	}
	if allocations := testing.AllocsPerRun(10, func() { play(w.loops[0], c, stream) }); allocations != 0 {
		t.Errorf("10,000 reports take %v allocations", allocations)
	}
	if got := c.app.policy.Load().stats.outcome(counted); got != 1_000_000 {
		t.Errorf("%d reports were counted", got)
	}
}

// BenchmarkLoops is the fast path without sockets. An op is one report, so
// with two loops the time should halve.
func BenchmarkLoops(b *testing.B) {
	const reports = 2_000_000
	random := rand.New(rand.NewPCG(1, 2))
	for _, workload := range []struct {
		name     string
		perFrame int
		next     func() uint64
	}{
		{"zipf", 100, rand.NewZipf(random, 1.01, 1, 1e6-1).Uint64},
		{"uniform", 100, func() uint64 { return random.Uint64N(1e6) }},
		{"single", 1, rand.NewZipf(random, 1.01, 1, 1e6-1).Uint64},
		{"few", 100, func() uint64 { return random.Uint64N(4) }},
	} {
		for _, loops := range []int{1, 2} {
			var streams [][]byte
			b.Run(fmt.Sprintf("%s/loops=%d", workload.name, loops), func(b *testing.B) {
				for len(streams) < loops {
					streams = append(streams, reportStream(reports, workload.perFrame, workload.next))
				}
				w := idleWorker(b, Limits{Loops: loops}, unreachable)
				run := func(n int) {
					var running sync.WaitGroup
					for i, l := range w.loops {
						running.Go(func() {
							for left := n; left > 0; left -= reports {
								play(l, joinedConn(w), streams[i][:min(left, reports)*len(streams[i])/reports])
							}
						})
					}
					running.Wait()
				}
				run(reports) // grows the tables
				b.ResetTimer()
				run(b.N / loops)
			})
		}
	}
}
