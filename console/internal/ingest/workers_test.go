package ingest

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"sync"
	"testing"
	"time"

	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/serve"
	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/internal/top"
	"github.com/hotkey/hotkey/test/cluster"
	"github.com/hotkey/hotkey/worker"
)

// inBackground runs task until the test ends.
func inBackground(t *testing.T, task func(context.Context)) {
	var running sync.WaitGroup
	running.Go(func() { task(t.Context()) })
	t.Cleanup(running.Wait)
}

// sendTraffic uses the keys sku0 to sku7 until the test ends, each twice as often as the one before.
func sendTraffic(t *testing.T, etcd *testkit.Etcd) {
	c, err := client.New(t.Context(), client.Config{
		App:       "shop",
		Instance:  "web-1",
		Endpoints: []string{etcd.URL},
		Logger:    slog.New(slog.DiscardHandler),
	})
	testkit.Must(t, err)
	t.Cleanup(func() { _ = c.Close() })

	inBackground(t, func(ctx context.Context) {
		for ctx.Err() == nil {
			for i := range 8 {
				for range 1 << i {
					c.IsHot(fmt.Sprint("sku", i))
				}
			}
			time.Sleep(20 * time.Millisecond)
		}
	})
}

func TestRealWorkersAreRankedAndRecorded(t *testing.T) {
	listener, err := serve.Listen("--listen", "127.0.0.1:0", nil, func(net.Addr) {})
	testkit.Must(t, err)
	etcd := testkit.StartEtcd(t)
	etcd.Put(registry.Rules.Key("shop", ""), "["+cluster.Rule("sku", 1, 500, 60)+"]")
	etcd.Put(registry.Consoles.Key("test", ""), listener.Addr().String())

	r := newReceiver(openStore(t))
	inBackground(t, func(ctx context.Context) { r.Run(ctx, listener) })

	first := cluster.Start(t, etcd, worker.Config{})
	second := cluster.Start(t, etcd, worker.Config{})
	workers := []string{first.Address(), second.Address()}
	rank := func(q top.Query) top.List { return r.Rank(t.Context(), "shop", q, workers) }
	inBackground(t, func(ctx context.Context) {
		r.RecordTop(ctx, func() []string { return []string{"shop"} }, func(string) []string { return workers })
	})
	sendTraffic(t, etcd)

	testkit.Eventually(t, "both workers' keys are ranked in order", func() bool {
		list := rank(top.Query{Limit: 10})
		return !list.Partial && len(list.Keys) == 8 && list.Keys[0].Key == "sku7" && list.Keys[7].Key == "sku0"
	})
	testkit.Eventually(t, "a key's sender is named", func() bool {
		keys := rank(top.Query{Key: "sku7", Limit: 1}).Keys
		return len(keys) == 1 && len(keys[0].Senders) == 1 && keys[0].Senders[0].Name == "web-1"
	})
	testkit.Eventually(t, "the keys are recorded", func() bool {
		minute, err := r.store.TopAt(t.Context(), "shop", time.Now())
		return err == nil && len(minute.Keys) == 8 && minute.Keys[0].Key == "sku7"
	})

	second.Stop()
	testkit.Eventually(t, "the stopped worker is missing", func() bool {
		missing := rank(top.Query{Limit: 10}).Missing
		return len(missing) == 1 && missing[0].Worker == second.Address()
	})
}
