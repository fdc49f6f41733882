package client_test

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/test/cluster"
	"github.com/hotkey/hotkey/worker"
)

// A shop is a cluster in which ten uses make a key that starts with "k" hot.
type shop struct {
	t       testing.TB
	etcd    *testkit.Etcd
	workers []*cluster.Worker // in sharding order
	value   atomic.Int64      // in its database, for every key
}

func openShop(t testing.TB, workers int) *shop {
	t.Helper()
	s := &shop{t: t, etcd: testkit.StartEtcd(t)}
	s.etcd.Put("/jd/rules/shop", "["+cluster.Rule("k", 60, 10, 600)+"]")
	for range workers {
		s.workers = append(s.workers, cluster.Start(t, s.etcd, worker.Config{}))
	}
	slices.SortFunc(s.workers, func(a, b *cluster.Worker) int {
		return strings.Compare(a.Address(), b.Address())
	})
	return s
}

type instance struct {
	*client.Client
	shop  *shop
	cache *client.Cache[int64]
}

// launch starts an instance, and does not wait for it to be ready.
func (s *shop) launch(config client.Config) instance {
	s.t.Helper()
	config.App = "shop"
	config.Endpoints = []string{s.etcd.URL}
	config.Logger = slog.New(slog.DiscardHandler)
	c, err := client.New(s.t.Context(), config)
	testkit.Must(s.t, err)
	s.t.Cleanup(func() { _ = c.Close() })
	cache, err := client.NewCache(c, client.CacheConfig[int64]{})
	testkit.Must(s.t, err)
	return instance{Client: c, shop: s, cache: cache}
}

func (s *shop) instance(config client.Config) instance {
	s.t.Helper()
	in := s.launch(config)
	in.waitReady()
	return in
}

func (in instance) waitReady() {
	ctx, cancel := context.WithTimeout(context.Background(), testkit.Timeout)
	defer cancel()
	testkit.Must(in.shop.t, in.WaitReady(ctx))
}

// get reads the key "k" through the cache.
func (in instance) get() int64 {
	load := func(context.Context, string) (int64, error) { return in.shop.value.Load(), nil }
	value, err := in.cache.Get(context.Background(), "k", load)
	testkit.Must(in.shop.t, err)
	return value
}

func (in instance) await(key string, hot bool) {
	in.shop.t.Helper()
	testkit.Eventually(in.shop.t, fmt.Sprintf("hot(%.40q) is %v", key, hot), func() bool {
		return in.Peek(key) == hot
	})
}

// makeHot uses key up to its threshold, and waits for the push.
func (in instance) makeHot(key string) {
	in.shop.t.Helper()
	in.Use(key, 10, client.RedisKey)
	in.await(key, true)
}

func (in instance) awaitWorkers(listed, connected int) {
	in.shop.t.Helper()
	testkit.Eventually(in.shop.t, fmt.Sprintf("%d of %d workers are connected", connected, listed), func() bool {
		stats := in.Stats()
		return stats.Workers == listed && stats.Connected == connected
	})
}
