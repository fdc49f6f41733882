package client_test

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/test/cluster"
	"github.com/hotkey/hotkey/worker"
)

func TestAFleetAddsUpWithJavaClients(t *testing.T) {
	t.Parallel()
	s := openShop(t, 3)
	changes := make(chan client.Change, 100)
	a := s.instance(client.Config{})
	b := s.instance(client.Config{OnChange: func(c client.Change) { changes <- c }})
	for _, key := range []string{"k1", "k2", "k商品😀"} {
		java := s.workers[proto.Shard(key, 3)].Join("shop")
		java.Report(java.Key(key, 4))
		a.Use(key, 5, client.RedisKey)
		a.Use(key, 9, client.Other)
		a.Use(key, -5, client.RedisKey)
		b.IsHot(key)
		if got := <-changes; got != (client.Change{Key: key, Hot: true}) {
			t.Fatalf("got %+v", got)
		}
		a.await(key, true)
	}

	a.IsHot("k1")
	a.IsHot("no rule")
	want := client.Stats{
		App:       "shop",
		Uses:      43,
		HotHits:   1,
		HotKeys:   3,
		Rules:     1,
		Ready:     true,
		Workers:   3,
		Connected: 3,
	}
	if got := a.Stats(); got != want {
		t.Errorf("got %+v", got)
	}

	late := s.instance(client.Config{})
	if late.Stats().HotKeys != 3 {
		t.Errorf("a late joiner has %+v", late.Stats())
	}

	testkit.Eventually(t, "hit counts reach etcd", func() bool {
		entries, err := registry.Borrow(s.etcd.Client).Read(t.Context(), registry.HitCounts.Of("shop"))
		var sum registry.Hits
		for _, e := range entries {
			for _, hits := range e.Hits() {
				sum = sum.Plus(hits)
			}
		}
		return err == nil && sum == registry.Hits{Hot: 1, Total: 46}
	})
}

func TestInvalidateAndRemove(t *testing.T) {
	t.Parallel()
	s := openShop(t, 2)
	writer := s.instance(client.Config{})
	reader := s.instance(client.Config{})
	writer.makeHot("k")
	reader.await("k", true)
	for value := int64(1); value <= 50; value++ {
		writer.get()
		reader.get()
		s.value.Store(value)
		testkit.Must(t, writer.Invalidate(t.Context(), "k"))
		if got := writer.get(); got != value {
			t.Fatalf("the writer read %d after writing %d", got, value)
		}
		testkit.Eventually(t, "the reader sees the write", func() bool { return reader.get() == value })
		if !reader.Peek("k") || !writer.Peek("k") {
			t.Fatal("the key cooled")
		}
	}

	testkit.Must(t, writer.Remove(t.Context(), "k"))
	if writer.Peek("k") {
		t.Error("the key is still hot where it was removed")
	}
	reader.await("k", false)
	if s.instance(client.Config{}).Peek("k") {
		t.Error("a late joiner is told of a removed key")
	}
}

func TestPinsAndRemovalsThroughEtcd(t *testing.T) {
	t.Parallel()
	s := openShop(t, 1)
	s.etcd.Put("/jd/hotkeys/shop/k/pinned", "1")
	a := s.instance(client.Config{})
	b := s.instance(client.Config{})
	if !a.Peek("k/pinned") {
		t.Error("a pin is not in force at the start")
	}
	a.makeHot("k")
	testkit.Must(t, registry.Borrow(s.etcd.Client).Remove(t.Context(), "shop", "k"))
	a.await("k", false)

	rules := s.etcd.List("/jd/rules/")["/jd/rules/shop"]
	s.etcd.Delete("/jd/rules/shop")
	a.await("k/pinned", false)
	s.etcd.Put("/jd/rules/shop", rules)
	a.await("k/pinned", true)

	testkit.Must(t, a.Remove(t.Context(), "k/pinned"))
	b.await("k/pinned", false)
	if len(s.etcd.List("/jd/hotkeys/")) > 0 {
		t.Error("the pin is still in etcd")
	}
}

func TestRemoveDeletesAPinThatTheClientHasYetToRead(t *testing.T) {
	t.Parallel()
	s := openShop(t, 1)
	s.etcd.Put("/jd/hotkeys/shop/k", "1")
	testkit.Must(t, s.launch(client.Config{}).Remove(t.Context(), "k"))
	if pins := s.etcd.List("/jd/hotkeys/"); len(pins) > 0 {
		t.Errorf("etcd still has %v", pins)
	}
}

func TestAnyStringIsAKey(t *testing.T) {
	t.Parallel()
	s := openShop(t, 2)
	s.etcd.Put("/jd/rules/shop", `[{"key":"*","interval":60,"threshold":10,"duration":60}]`)
	for _, w := range s.workers {
		testkit.Eventually(t, "the rules are in force", func() bool {
			return strings.Count(w.Log.String(), "rules in force") == 2
		})
	}
	in := s.instance(client.Config{})

	huge := strings.Repeat("k", 5<<20)
	keys := []string{
		"k\xff\xfe",
		"k" + proto.Delimiter,
		proto.Delimiter[1:] + strings.Repeat("k", 30),
		"k\x00\uFDD0",
		"k",
	}
	neverHot := []string{"", huge, strings.Repeat("\xff", 4000)}
	for _, key := range slices.Concat(neverHot, keys) {
		in.Use(key, 10, client.RedisKey)
	}
	for _, key := range keys {
		in.await(key, true)
		testkit.Must(t, in.Remove(t.Context(), key))
	}
	testkit.Must(t, in.Invalidate(t.Context(), huge))
	if in.cache.ForceSet(huge, 1) {
		t.Error("ForceSet took a key that is too long")
	}
	if dropped := in.Stats().DroppedUses; dropped != 20 {
		t.Errorf("%d uses were dropped, want the 20 of the two long keys", dropped)
	}
}

func TestOnlyADeadWorkersShareMoves(t *testing.T) {
	t.Parallel()
	s := openShop(t, 2)
	s.etcd.Put("/jd/workers/default/dead", "127.0.0.1:1") // sorts first
	in := s.instance(client.Config{})
	var keys []string
	for i := range 60 {
		keys = append(keys, fmt.Sprint("k", i))
		in.Use(keys[i], 10, client.RedisKey)
	}
	for _, key := range keys {
		in.await(key, true)
	}
	for i, w := range s.workers {
		_, listed := testkit.Get(t, "http://"+w.HTTPAddress()+"/hotkeys")
		taken := 0
		for _, key := range keys {
			has := strings.Contains(listed, `"`+key+`"`)
			owner := proto.Shard(key, 3) // 0 is the dead worker
			if owner != 0 && has != (owner == i+1) {
				t.Errorf("%s has moved", key)
			} else if owner == 0 && has {
				taken++
			}
		}
		if taken == 0 {
			t.Errorf("worker %d took none of the dead one's keys", i+1)
		}
	}
}

func TestPrefersDedicatedWorkers(t *testing.T) {
	t.Parallel()
	s := openShop(t, 2)
	in := s.instance(client.Config{})
	dedicated := cluster.Start(t, s.etcd, worker.Config{Group: "shop"})
	dedicated.Await(1, "clients")
	in.awaitWorkers(1, 1)
	in.makeHot("k1")
	dedicated.Await(1, "hot_keys")
	dedicated.Stop()
	in.awaitWorkers(2, 2)
	in.makeHot("k2")
}

func TestASilentWorkerCostsValuesButNoWaiting(t *testing.T) {
	t.Parallel()
	s := openShop(t, 0)
	address := testkit.FreeAddress(t)
	proxy := testkit.StartProxy(t, address)
	cluster.Start(t, s.etcd, worker.Config{Listen: address, Advertise: proxy.Address})
	in := s.instance(client.Config{})
	in.makeHot("k")
	in.get()

	proxy.Partition()
	s.value.Store(1) // and its invalidation is lost
	if got := in.get(); got != 0 {
		t.Fatalf("the value was not cached: %d", got)
	}
	in.awaitWorkers(1, 0)
	testkit.Eventually(t, "the value is dropped", func() bool { return in.get() == 1 })
	err := in.Invalidate(t.Context(), "k")
	if err == nil || !in.Peek("k") {
		t.Errorf("without a worker, Invalidate = %v and the key is hot: %v", err, in.Peek("k"))
	}
	in.get()
	s.value.Store(2) // this one is lost while it is disconnected
	proxy.Heal()
	testkit.Eventually(t, "the value is dropped again", func() bool { return in.get() == 2 })
}

func TestStartsWithoutEtcdAndKeepsWorkersThatEtcdLoses(t *testing.T) {
	t.Parallel()
	s := openShop(t, 0)
	s.etcd.Stop()
	in := s.launch(client.Config{})
	ctx, cancel := context.WithTimeout(t.Context(), 10*time.Millisecond)
	defer cancel()
	err := in.WaitReady(ctx)
	if !errors.Is(err, context.DeadlineExceeded) || !strings.Contains(err.Error(), "etcd") {
		t.Errorf("WaitReady = %v", err)
	}
	if in.IsHot("k") || in.get() != 0 {
		t.Error("without etcd, a key must be cold and its value loaded")
	}

	s.etcd.Start()
	w := cluster.Start(t, s.etcd, worker.Config{})
	s.etcd.Delete("/jd/workers/default/" + w.Address())
	s.etcd.Put("/jd/workers/default/lapses", w.Address())
	in.waitReady()

	s.etcd.Delete("/jd/workers/default/lapses")
	s.etcd.Put("/jd/hotkeys/shop/k-after", "1")
	in.await("k-after", true)
	s.etcd.Stop()
	testkit.Eventually(t, "staleness shows", func() bool { return in.Stats().EtcdStale > 0 })
	in.makeHot("k")
	if n := w.Metric("disconnects_total"); n != 0 {
		t.Errorf("%v connections were dropped", n)
	}
}

func TestAWrongTokenIsExplained(t *testing.T) {
	t.Parallel()
	s := openShop(t, 0)
	testkit.Must(t, registry.Borrow(s.etcd.Client).SetToken(t.Context(), "shop", "a sufficiently long token", false))
	cluster.Start(t, s.etcd, worker.Config{})
	s.instance(client.Config{Token: "a sufficiently long token"}).makeHot("k")
	in := s.launch(client.Config{Token: "wrong"})
	expired, cancel := context.WithCancel(t.Context())
	cancel()
	testkit.Eventually(t, "WaitReady names the cause", func() bool {
		return strings.Contains(in.WaitReady(expired).Error(), "bad_token")
	})
}

func TestMembershipChangesAndCloseLeaveNoGoroutine(t *testing.T) {
	s := openShop(t, 1)
	s.workers[0].Metric("connections") // the answer shows that the worker's goroutines have all started
	before := goleak.IgnoreCurrent()
	in := s.instance(client.Config{OnChange: func(client.Change) {}})
	in.makeHot("k")
	in.get()
	for i := range 20 {
		s.etcd.Put("/jd/workers/default/other", fmt.Sprintf("127.0.0.%d:1", i+2))
		in.awaitWorkers(2, 1)
		s.etcd.Delete("/jd/workers/default/other")
		in.awaitWorkers(1, 1)
	}
	testkit.Eventually(t, "only the live worker has a goroutine", func() bool {
		return strings.Count(stacks(), "link.(*peer).keepConnected(") == 1
	})

	testkit.Must(t, in.Close())
	goleak.VerifyNone(t, before)
	if in.IsHot("k") || in.get() != 0 {
		t.Error("a closed client must be cold")
	}
	if err := in.Invalidate(t.Context(), "k"); !errors.Is(err, client.ErrClosed) {
		t.Errorf("after Close, Invalidate = %v", err)
	}
}

func stacks() string {
	buf := make([]byte, 4<<20)
	return string(buf[:runtime.Stack(buf, true)])
}

func TestBadConfig(t *testing.T) {
	endpoints := []string{"127.0.0.1:1"}
	configs := map[string]client.Config{
		"Config.App":         {Endpoints: endpoints},
		"no etcd endpoint":   {App: "shop"},
		"Config.ReportEvery": {App: "shop", Endpoints: endpoints, ReportEvery: 50},
		"Config.MaxHotKeys":  {App: "shop", Endpoints: endpoints, MaxHotKeys: -1},
	}
	for want, config := range configs {
		if _, err := client.New(t.Context(), config); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestImportsStayLight(t *testing.T) {
	deps, err := exec.CommandContext(t.Context(), "go", "list", "-deps", ".").Output()
	testkit.Must(t, err)
	heavyPackage := regexp.MustCompile(`.*(gnet|etcd/server|sqlite|cobra|prometheus/client_golang).*`)
	if heavy := heavyPackage.FindAll(deps, -1); len(heavy) > 0 {
		t.Errorf("the client pulls in %s", heavy)
	}
}
