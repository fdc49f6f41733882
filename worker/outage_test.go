package worker_test

import (
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/test/cluster"
	"github.com/hotkey/hotkey/worker"
)

func registeredAgain(t *testing.T, etcd *testkit.Etcd) {
	t.Helper()
	testkit.Within(t, 15*time.Second, "the worker is registered", func() bool { return len(etcd.List("/jd/workers/")) == 1 })
}

func TestWaitsForEtcd(t *testing.T) {
	t.Parallel()
	etcd := testkit.StartEtcd(t)
	etcd.Stop()
	w := cluster.Launch(t, etcd, worker.Config{})
	w.Log.Await(t, "connection refused")
	alive, _ := testkit.Get(t, "http://"+w.HTTPAddress()+"/healthz")
	ready, why := testkit.Get(t, "http://"+w.HTTPAddress()+"/readyz")
	if alive != http.StatusOK || ready != http.StatusServiceUnavailable || !strings.Contains(why, "waiting for etcd") {
		t.Errorf("health %d, readiness %d: %s", alive, ready, why)
	}
	etcd.Start()
	registeredAgain(t, etcd)
	w.Await(1, "ready")
}

func TestWorksOnWhileEtcdIsDownAndWhenItReturnsEmpty(t *testing.T) {
	empty := t.TempDir()
	etcd, w := start(t, worker.Config{})
	p := w.Join("shop")
	etcd.Stop()
	testkit.Eventually(t, "staleness shows", func() bool { return w.Metric("etcd_stale_seconds") > 0 })
	p.Report(p.Key("k", 3))
	expect(t, p, "k")
	if status, body := testkit.Get(t, "http://"+w.HTTPAddress()+"/readyz"); status != http.StatusOK || !strings.Contains(body, "stale for") {
		t.Errorf("readiness %d: %s", status, body)
	}

	etcd.Dir = empty
	etcd.Start()
	registeredAgain(t, etcd)
	etcd.Put("/jd/rules/shop", strings.Replace(shopRules(), "[", "["+cluster.Rule("new", 1, 1, 60)+",", 1))
	w.Await(3, "rules")
	w.Await(0, "etcd_stale_seconds")
	p.Report(p.Key("new", 1))
	expect(t, p, "new")
}

func TestRegistersAgainAfterItsLeaseRanOut(t *testing.T) {
	t.Parallel()
	etcd := testkit.StartEtcd(t)
	etcd.Put("/jd/rules/shop", shopRules())
	proxy := testkit.StartProxy(t, strings.TrimPrefix(etcd.URL, "http://"))
	w := cluster.Start(t, etcd, worker.Config{Etcd: clientv3.Config{Endpoints: []string{proxy.Address}}})
	p := w.Join("shop")
	proxy.Partition()
	testkit.Eventually(t, "the lease has run out", func() bool { return len(etcd.List("/jd/workers/")) == 0 })
	w.Await(0, "registered")
	if _, body := testkit.Get(t, "http://"+w.HTTPAddress()+"/readyz"); !strings.Contains(body, "not listed") {
		t.Errorf("readiness: %s", body)
	}
	p.Report(p.Key("k", 3))
	expect(t, p, "k")
	proxy.Heal()
	registeredAgain(t, etcd)
}

func TestLeavesEtcdFirstAndServesOn(t *testing.T) {
	etcd, w := start(t, worker.Config{Limits: worker.Limits{DrainTimeout: time.Minute}})
	p := w.Join("shop")
	go w.Stop()
	testkit.Eventually(t, "the worker has left etcd", func() bool {
		p.Report(p.Key("other", 1))
		return len(etcd.List("/jd/workers/")) == 0
	})
	p.Report(p.Key("k-last", 3))
	if got := p.Pushed().GetKey(); got != "k-last" {
		t.Errorf("pushed %q", got)
	}
	if reason := p.Refusal(); reason != "" { // it goes once the reports stop
		t.Errorf("closed with %q", reason)
	}
}

// joinTracking connects as a client that tracks drops.
func joinTracking(t *testing.T, address string) *testkit.Peer {
	p := testkit.Dial(t, address, "shop")
	hello := proto.NewEnvelope(proto.Type_HELLO, "shop")
	hello.Tracking = new(proto.Tracking)
	p.Send(hello)
	p.Sync()
	return p
}

func TestIsUnsureWithoutEtcdAndBeforeItsListingEnds(t *testing.T) {
	etcd, w := start(t, worker.Config{Limits: worker.Limits{DrainTimeout: time.Minute}})
	p := joinTracking(t, w.Address())
	isSure := func() bool {
		p.Send(proto.NewEnvelope(proto.Type_PING, "shop"))
		return p.Read().GetStatus().GetListed()
	}
	testkit.Eventually(t, "the worker is sure", isSure)

	etcd.Stop()
	testkit.Eventually(t, "staleness shows", func() bool { return w.Metric("etcd_stale_seconds") > 0 })
	if isSure() {
		t.Error("the worker is sure, although it cannot know the roster")
	}
	etcd.Start()
	testkit.Eventually(t, "the worker is sure again", isSure)

	java := w.Join("shop")
	go w.Stop()
	testkit.Eventually(t, "the worker has left etcd", func() bool {
		java.Report(java.Key("other", 1)) // This keeps the worker draining.
		return len(etcd.List("/jd/workers/")) == 0
	})
	if isSure() {
		t.Error("the worker is sure after its listing has ended")
	}
}

func TestSaysGoodbyeAmidRemovalsThroughEtcd(t *testing.T) {
	etcd, w := start(t, worker.Config{})
	p := joinTracking(t, w.Address())

	// They come so fast that the push queue is never empty for long.
	var removing sync.WaitGroup
	t.Cleanup(removing.Wait)
	for range 4 {
		removing.Go(func() {
			for t.Context().Err() == nil {
				_, _ = etcd.Client.Put(t.Context(), "/jd/hotkeys/shop/k", "#[DELETE]#") // fails when the test ends
			}
		})
	}
	p.Pushed()

	go w.Stop()
	for e := p.Read(); !e.GetGoodbye(); e = p.Read() {
		if e == nil {
			t.Fatal("the worker stopped without a goodbye, which costs its clients values")
		}
	}
}

func TestRelaysOnlyTheAppsOwnRosterAndAtLastWithItsGoodbye(t *testing.T) {
	etcd, w := start(t, worker.Config{})
	p := joinTracking(t, w.Address())
	relayed := func() *proto.Roster {
		p.Send(proto.NewEnvelope(proto.Type_PING, "shop"))
		return p.Read().GetStatus().GetRoster()
	}
	etcd.Put("/jd/workers/default/first", "127.0.0.1:1")
	testkit.Eventually(t, "the new worker is relayed", func() bool { return len(relayed().GetWorkers()) == 2 })

	etcd.Put("/jd/workers/other/name", "127.0.0.1:2")
	other := testkit.Dial(t, w.Address(), "other")
	hello := proto.NewEnvelope(proto.Type_HELLO, "other")
	hello.Tracking = new(proto.Tracking)
	other.Send(hello)
	testkit.Eventually(t, "the other app is told of its worker", func() bool {
		other.Send(proto.NewEnvelope(proto.Type_PING, "other"))
		return len(other.Read().GetStatus().GetRoster().GetWorkers()) == 1
	})
	if roster := relayed(); roster != nil {
		t.Errorf("another app's worker has changed the roster to %v", roster)
	}

	witness := joinTracking(t, w.Address())
	etcd.Put("/jd/workers/default/second", "127.0.0.1:3")
	testkit.Eventually(t, "the worker knows of one more", func() bool {
		witness.Send(proto.NewEnvelope(proto.Type_PING, "shop"))
		return len(witness.Read().GetStatus().GetRoster().GetWorkers()) == 3
	})
	go w.Stop()
	e := p.Read()
	for e != nil && !e.GetGoodbye() {
		e = p.Read()
	}
	if got := e.GetStatus().GetRoster().GetWorkers(); len(got) < 2 {
		t.Errorf("the goodbye lists %v", got)
	}
}
