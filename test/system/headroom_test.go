package system

import (
	"fmt"
	"io"
	"net"
	"testing"
	"time"

	"github.com/hotkey/hotkey/internal/link"
	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/test/cluster"
)

// BenchmarkHeadroom gives a worker's peak memory on top of its counters, with all its default limits reached
// at once. An op is one round of that load. It needs "ulimit -n" to allow 16,500 connections.
func BenchmarkHeadroom(b *testing.B) {
	const apps, busyApps, connections = 100, 4, 16_000
	etcd := testkit.StartEtcd(b)
	for i := range apps {
		etcd.Put(fmt.Sprint("/jd/rules/app", i), "["+cluster.Rule("cold", 60, 100, 60)+","+cluster.Rule("hot", 60, 1, 600)+"]")
	}
	w := startWorker(b, etcd.URL)
	for i := range connections {
		testkit.Join(b, w.Address, fmt.Sprint("app", busyApps+i%1000)) // Most of these apps have no rules.
	}

	var senders []*testkit.Peer
	for i := range apps {
		p := testkit.Join(b, w.Address, fmt.Sprint("app", i))
		testkit.Must(b, p.SetDeadline(time.Time{}))
		go func() { _, _ = io.Copy(io.Discard, p.Conn) }()
		senders = append(senders, p)
	}

	var peak float64
	for round := 0; b.Loop(); round++ {
		for _, p := range senders {
			sendKeys(p, fmt.Sprintf("cold%d/", round), 20_000)
		}
		for _, p := range senders[:busyApps] {
			pressBuffers(b, w.Address, p.App)
			sendKeys(p, fmt.Sprintf("hot%d/%0200d", round, 0), 20_000)
			for i := range 2000 {
				_, _ = p.Write(link.Drop{Key: fmt.Sprintf("hot%d/%02000d", round, i), Invalidate: true}.Frame(p.App))
			}
			peak = max(peak, w.Metric("process_resident_memory_bytes")-w.Metric("hotkey_counter_memory_bytes"))
		}
	}
	b.ReportMetric(peak/(1<<20), "headroom-MiB")
	b.ReportMetric(w.Metric("hotkey_counter_memory_bytes")/(1<<20), "counter-MiB")
	b.ReportMetric(w.Metric("hotkey_disconnects_total", "buffer_budget"), "over-buffer-budget")
	b.ReportMetric(w.Metric("hotkey_pushes_unremembered_total"), "over-hot-memory")
}

// sendKeys reports n keys once each. The worker may have closed the connection for falling behind.
func sendKeys(p *testkit.Peer, prefix string, n int) {
	var batch proto.PackedBatch
	for i := range n {
		batch.Add(&proto.Record{Key: fmt.Append(nil, prefix, i), Count: 1})
	}
	_, _ = p.Write(batch.Flush())
}

// pressBuffers adds connections that stop half way through a large frame, and never read their pushes.
func pressBuffers(b *testing.B, address, app string) {
	hello := testkit.Frame(b, proto.NewEnvelope(proto.Type_HELLO, app))
	ping := testkit.Frame(b, proto.NewEnvelope(proto.Type_PING, app))
	halfFrame := append([]byte("\x22\x80\x80\xc0\x01"), make([]byte, 2<<20)...)
	for range 3 {
		socket, err := net.Dial("tcp", address)
		testkit.Must(b, err)
		b.Cleanup(func() { _ = socket.Close() })
		_, _ = (&net.Buffers{hello, ping, halfFrame}).WriteTo(socket)
	}
}
