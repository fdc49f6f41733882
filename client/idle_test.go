package client

import (
	"fmt"
	"log/slog"
	"runtime"
	"testing"
	"time"

	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/test/cluster"
	"github.com/hotkey/hotkey/worker"
)

// BenchmarkIdle gives the share of a core that this process takes, with its etcd and worker,
// while a client holds 200,000 hot keys that nobody uses. An op is a second.
func BenchmarkIdle(b *testing.B) {
	etcd := testkit.StartEtcd(b)
	etcd.Put("/jd/rules/shop", "["+cluster.Rule("k", 2, 10, 600)+"]")
	cluster.Start(b, etcd, worker.Config{})
	c, err := New(b.Context(), Config{App: "shop", Endpoints: []string{etcd.URL}, Logger: slog.New(slog.DiscardHandler)})
	testkit.Must(b, err)
	defer c.Close()
	testkit.Must(b, c.WaitReady(b.Context()))
	for i := range 200_000 {
		c.core().ForceHot(fmt.Sprint("k", i))
	}
	runtime.GC()

	before := cpuTime(b)
	for b.Loop() {
		time.Sleep(time.Second)
	}
	b.ReportMetric(100*float64(cpuTime(b)-before)/float64(b.Elapsed()), "%core")
	b.ReportMetric(float64(c.Stats().HotKeys), "hot-keys")
}
