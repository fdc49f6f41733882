//go:build faults

package system

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/test/cluster"
	"github.com/hotkey/hotkey/test/internal/java"
	"github.com/hotkey/hotkey/test/internal/process"
	"github.com/hotkey/hotkey/worker"
)

const (
	// javaPinDuration is the duration of the keys that start with "pin".
	javaPinDuration = 4 * time.Second
	// javaCatchUps is longer than a worker takes over all its catch-ups of a silent Java client.
	javaCatchUps = 5 * time.Second
)

// startJavaShop returns an etcd in which one use makes a key of app "shop" hot: for a minute
// if it starts with "k", for 8 s with "busy", and for javaPinDuration with "pin". Those with "rare" stay cold.
func startJavaShop(t *testing.T) *testkit.Etcd {
	t.Helper()
	list := []string{
		cluster.Rule("k", 2, 1, 60),
		cluster.Rule("busy", 2, 1, 8),
		cluster.Rule("pin", 2, 1, int(javaPinDuration/time.Second)),
		cluster.Rule("rare", 2, 1_000_000, 60),
	}
	etcd := testkit.StartEtcd(t)
	etcd.Put("/jd/rules/shop", "["+strings.Join(list, ",")+"]")
	return etcd
}

// startJava returns a Java client of app "shop" that has its rules.
func startJava(t *testing.T, etcd *testkit.Etcd, config java.Config) *java.Client {
	t.Helper()
	config.App = "shop"
	j := java.Start(t, etcd, config)
	testkit.Eventually(t, "the Java client has its rules", j.HasRules)
	return j
}

func pinInShop(t *testing.T, etcd *testkit.Etcd, key string, ttl time.Duration) {
	t.Helper()
	r, err := registry.Open(etcd.Config())
	testkit.Must(t, err)
	defer r.Close()
	testkit.Must(t, r.Pin(t.Context(), "shop", key, ttl))
}

// repeatUntilStopped calls task every 20 ms, until stop is called or the test ends.
func repeatUntilStopped(t *testing.T, task func()) (stop func()) {
	stopping := make(chan struct{})
	var running sync.WaitGroup
	running.Go(func() {
		for {
			task()
			select {
			case <-stopping:
				return
			case <-time.After(20 * time.Millisecond):
			}
		}
	})

	stop = sync.OnceFunc(func() {
		close(stopping)
		running.Wait()
	})
	t.Cleanup(stop)
	return stop
}

// tenKeys returns enough keys for each of three workers to have some.
func tenKeys(prefix string) (keys []string) {
	for i := range 10 {
		keys = append(keys, fmt.Sprint(prefix, i))
	}
	return keys
}

// coldKeys asks isHot about every key, and returns those that are not hot.
func coldKeys(keys []string, isHot func(key string) bool) []string {
	return slices.DeleteFunc(slices.Clone(keys), isHot)
}

// markHotThrough reports keys to p's worker, and waits until that has pushed them.
func markHotThrough(p *testkit.Peer, keys ...string) {
	for _, key := range keys {
		p.Report(p.Key(key, 1))
		p.Until(key)
	}
}

// dropThrough sends p's worker a removal or an invalidation, and waits until that has pushed it.
func dropThrough(p *testkit.Peer, key string, change func(*proto.Key)) {
	drop := p.Key(key, 1)
	drop.Remove = new(true)
	change(drop)
	p.Report(drop)
	p.Until(key)
}

func asRemoval(*proto.Key) {}

// asInvalidation is that of a sender in which the key stays hot for hotFor.
func asInvalidation(hotFor time.Duration) func(*proto.Key) {
	return func(k *proto.Key) {
		k.Invalidate = new(true)
		k.Ttl = new(hotFor.Milliseconds())
	}
}

// Each numbered key is used once, and that makes it hot. So a report was lost if no worker pushed its key.
func TestARollingRestartLosesNoJavaReportsAndCoolsNoKey(t *testing.T) {
	t.Parallel()
	etcd := startJavaShop(t)
	var workers []*process.Worker
	var listeners []*testkit.Peer
	addWorker := func() {
		w := startWorker(t, etcd.URL)
		workers = append(workers, w)
		listeners = append(listeners, testkit.Join(t, w.Address, "shop"))
	}
	for range 3 {
		addWorker()
	}

	// The period is longer than the last release's drain, and three of them outlast the busy keys' duration.
	j := startJava(t, etcd, java.Config{ListEvery: 6250 * time.Millisecond})
	busy := tenKeys("busy")
	testkit.Eventually(t, "the busy keys are hot", func() bool { return len(coldKeys(busy, j.Use)) == 0 })

	used := 0
	cooled := map[string]bool{}
	stopUsing := repeatUntilStopped(t, func() {
		j.Use(fmt.Sprint("k", used))
		used++
		for _, key := range coldKeys(busy, j.Use) {
			cooled[key] = true
		}
	})
	for i := range 3 {
		workers[i].Stop()
		addWorker()
	}
	stopUsing()
	if len(cooled) > 0 {
		t.Errorf("busy keys cooled: %v", cooled)
	}

	last := fmt.Sprint("k", used-1)
	testkit.Eventually(t, "the last key has been reported", func() bool { return j.Peek(last) })
	for _, w := range workers[3:] {
		w.Signal(syscall.SIGTERM)
	}
	testkit.Eventually(t, "no worker is listed", func() bool { return len(etcd.List("/jd/workers/")) == 0 })
	j.ReadWorkers()

	pushed := map[string]bool{}
	for _, listener := range listeners {
		for e := listener.Read(); e != nil; e = listener.Read() {
			for _, k := range e.GetKeys() {
				if strings.HasPrefix(k.GetKey(), "k") {
					pushed[k.GetKey()] = true
				}
			}
		}
	}
	if len(pushed) != used {
		t.Errorf("the workers counted %d of %d keys", len(pushed), used)
	}
}

func TestAWorkerWithoutJavaClientsStopsWithinTwoSeconds(t *testing.T) {
	t.Parallel()
	etcd := startJavaShop(t)
	startWorker(t, etcd.URL)
	w := startWorker(t, etcd.URL)

	tracking := startClient(t, client.Config{Endpoints: []string{etcd.URL}})
	used := 0
	repeatUntilStopped(t, func() {
		tracking.IsHot(fmt.Sprint("rare", used))
		used++
	})

	// The last release's client pings right after its hello, and its reports have no IDs.
	plain := testkit.Join(t, w.Address, "shop")
	report := plain.Key("k1", 1)
	report.Id = nil
	plain.Report(report)
	plain.Until("k1")

	// A Java client that has left is not waited for.
	gone := testkit.Dial(t, w.Address, "shop")
	gone.Hello("")
	gone.Until("k1")
	testkit.Must(t, gone.Close())

	start := time.Now()
	w.Stop()
	if took := time.Since(start); took > 2*time.Second {
		t.Errorf("the worker took %v to stop", took)
	}
}

// With no other worker to move to, the last release's client goes on reporting.
func TestAGoClientThatStaysIsNotWaitedForLikeJava(t *testing.T) {
	t.Parallel()
	etcd := startJavaShop(t)
	w := startWorker(t, etcd.URL)
	plain := testkit.Join(t, w.Address, "shop")

	report := proto.NewEnvelope(proto.Type_REPORT, "shop")
	report.Keys = []*proto.Key{plain.Key("rare", 1)}
	report.Keys[0].Id = nil
	frame := testkit.Frame(t, report)
	repeatUntilStopped(t, func() { _, _ = plain.Write(frame) }) // It fails once the worker has gone.

	start := time.Now()
	w.Stop()
	if took := time.Since(start); took > worker.DefaultLimits().DrainTimeout/4 {
		t.Errorf("the worker took %v to stop", took)
	}
}

func TestALateJavaJoinerHasTheHotKeysWithinFiveSeconds(t *testing.T) {
	t.Parallel()
	etcd := startJavaShop(t)
	hot := tenKeys("k")
	markHotThrough(cluster.Start(t, etcd, worker.Config{}).Join("shop"), hot[:5]...)
	markHotThrough(cluster.Start(t, etcd, worker.Config{}).Join("shop"), hot[5:]...)

	joiners := map[string]*java.Client{}
	for _, delay := range []time.Duration{0, time.Second, 3 * time.Second} {
		config := java.Config{App: "shop", RulesDelay: delay}
		joiners[fmt.Sprint("an idle joiner with rules after ", delay)] = java.Start(t, etcd, config)

		busy := java.Start(t, etcd, config)
		repeatUntilStopped(t, func() { coldKeys(tenKeys("rare"), busy.Use) })
		joiners[fmt.Sprint("a busy joiner with rules after ", delay)] = busy
	}

	deadline := time.Now().Add(5 * time.Second)
	for name, j := range joiners {
		hasAll := func() bool { return len(coldKeys(hot, j.Peek)) == 0 }
		testkit.Within(t, time.Until(deadline), name+" has the hot keys", hasAll)
	}
}

// The worker cannot tell a silent client from one without rules, so only a busy one is sent the hot keys just once.
func TestANewWorkerClearsAJavaClientsValuesOnce(t *testing.T) {
	t.Parallel()
	etcd := startJavaShop(t)
	busy := startJava(t, etcd, java.Config{ReportEvery: 100 * time.Millisecond, ListEvery: time.Hour})
	repeatUntilStopped(t, func() { busy.Use("rare") })
	silent := startJava(t, etcd, java.Config{ListEvery: time.Hour})

	pinInShop(t, etcd, "k-pinned", 0)
	w := cluster.Start(t, etcd, worker.Config{})
	p := w.Join("shop")
	markHotThrough(p, "k-hot")
	dropThrough(p, "k-invalidated", asInvalidation(time.Minute))
	dropThrough(p, "k-removed", asRemoval)

	busy.ReadWorkers()
	silent.ReadWorkers()
	time.Sleep(javaCatchUps)
	silent.Use("k-marker") // Its first report is the last cause of a catch-up.
	for _, j := range []*java.Client{busy, silent} {
		testkit.Eventually(t, "the marker has come", func() bool { return j.Peek("k-marker") })
	}

	for _, key := range []string{"k-hot", "k-invalidated", "k-removed"} {
		if n := busy.Pushes(key); n != 1 {
			t.Errorf("the busy client was pushed %s %d times", key, n)
		}
	}
	for _, key := range []string{"k-invalidated", "k-removed"} {
		if n := silent.Pushes(key); n != 1 {
			t.Errorf("the silent client was pushed %s %d times", key, n)
		}
	}
	// The pin's one renewal a minute may fall within the test.
	for _, j := range []*java.Client{busy, silent} {
		if n := j.Pushes("k-pinned"); n < 1 || n > 2 {
			t.Errorf("a client was pushed the pinned key %d times", n)
		}
	}
}

func TestAPinLastsInJavaUntilItsEnd(t *testing.T) {
	t.Parallel()
	etcd := startJavaShop(t)
	old := cluster.Start(t, etcd, worker.Config{Limits: worker.DefaultLimits()})
	j := startJava(t, etcd, java.Config{ListEvery: time.Second})

	const ttl = 3 * javaPinDuration
	start := time.Now()
	pinInShop(t, etcd, "pin1", ttl)
	latestEnd := time.Now().Add(ttl)
	testkit.Eventually(t, "the pinned key is hot", func() bool { return j.Peek("pin1") })

	var cooledAfter time.Duration
	stopWatching := repeatUntilStopped(t, func() {
		if cooledAfter == 0 && !j.Peek("pin1") {
			cooledAfter = time.Since(start)
		}
	})
	testkit.Eventually(t, "the old worker has renewed the pin", func() bool { return j.Pushes("pin1") >= 2 })
	cluster.Start(t, etcd, worker.Config{})
	old.Stop()

	// Left to itself, the key would stay hot for at least half of its duration after the end.
	limit := time.Until(latestEnd) + javaPinDuration*3/8
	testkit.Within(t, limit, "the pinned key cools", func() bool { return !j.Peek("pin1") })
	time.Sleep(javaPinDuration) // A worker that went on renewing it would have done so by now.
	stopWatching()

	if early := ttl - cooledAfter; early > 10*time.Millisecond { // A pin's time is stored in milliseconds.
		t.Errorf("the key cooled %v before the pin's end", early)
	}
	if j.Peek("pin1") {
		t.Error("the key turned hot again after the pin's end")
	}
}

func TestJavaIsSentTheDropsThatANewWorkerCarriedBeforeItWasFound(t *testing.T) {
	t.Parallel()
	etcd := startJavaShop(t)
	old := cluster.Start(t, etcd, worker.Config{}).Join("shop")
	j := startJava(t, etcd, java.Config{ListEvery: time.Hour})
	j.Use("k-first") // After this report, the old worker has no more catching up to do.
	testkit.Eventually(t, "the first key is hot", func() bool { return j.Peek("k-first") })

	cache := func(key string) {
		markHotThrough(old, key)
		testkit.Eventually(t, key+" is hot", func() bool { return j.Peek(key) })
		j.Set(key, "old")
	}
	for _, key := range []string{"k-invalidated", "k-removed", "k-untouched", "k-removed-in-etcd", "k-back"} {
		cache(key)
	}

	fresh := cluster.Start(t, etcd, worker.Config{})
	p := fresh.Join("shop")
	dropThrough(p, "k-invalidated", asInvalidation(time.Minute))
	dropThrough(p, "k-removed", asRemoval)
	dropThrough(p, "k-cold", asInvalidation(0))

	// This key was hot when it was invalidated, and has been removed since.
	dropThrough(p, "k-removed-in-etcd", asInvalidation(time.Minute))
	j.Remove("k-removed-in-etcd")

	// This one was removed, and has turned hot again through the old worker.
	j.Remove("k-back")
	pinInShop(t, etcd, "k-last-in-etcd", 0)
	testkit.Eventually(t, "the client has seen all changes in etcd", func() bool { return j.Peek("k-last-in-etcd") })
	awaitRemovalInEtcd(t, "k-back", old, p)
	cache("k-back")

	markHotThrough(p, "k-marker")
	if j.Get("k-invalidated") != "old" || j.Peek("k-marker") {
		t.Fatal("the client has heard from the new worker too early")
	}
	j.ReadWorkers()
	testkit.Eventually(t, "the client has caught up", func() bool { return j.Peek("k-marker") })

	for _, want := range []struct {
		key   string
		hot   bool
		value string
	}{
		{key: "k-invalidated", hot: true},
		{key: "k-removed"},
		{key: "k-cold"},
		{key: "k-removed-in-etcd"},
		{key: "k-back", hot: true, value: "old"},
		{key: "k-untouched", hot: true, value: "old"},
	} {
		if hot, value := j.Peek(want.key), j.Get(want.key); hot != want.hot || value != want.value {
			t.Errorf("%s: hot is %v and the value %q, want %v and %q", want.key, hot, value, want.hot, want.value)
		}
	}
}

// awaitRemovalInEtcd waits until each peer's worker has learnt from etcd that key was removed.
// Only a tracking client is told of that.
func awaitRemovalInEtcd(t *testing.T, key string, peers ...*testkit.Peer) {
	t.Helper()
	for _, p := range peers {
		hello := proto.NewEnvelope(proto.Type_HELLO, "shop")
		hello.Tracking = &proto.Tracking{Lookback: new(time.Minute.Milliseconds())}
		tracking := testkit.Dial(t, p.RemoteAddr().String(), "shop")
		tracking.Send(hello)

		// Both the mark and its deletion count as a removal.
		for removals := 0; removals < 2; {
			if k := tracking.Pushed(); k.GetKey() == key && k.GetRemove() {
				removals++
			}
		}
	}
}

func TestJavaIsNotReplayedTheEndOfAPin(t *testing.T) {
	t.Parallel()
	etcd := startJavaShop(t)
	first := cluster.Start(t, etcd, worker.Config{}).Join("shop")
	j := startJava(t, etcd, java.Config{ListEvery: time.Hour})
	j.Use("k0")
	second := cluster.Start(t, etcd, worker.Config{}).Join("shop")

	pinInShop(t, etcd, "k1", 2*time.Second)
	testkit.Eventually(t, "the pin is in force", func() bool { return j.Peek("k1") })
	testkit.Eventually(t, "etcd has ended the pin", func() bool { return len(etcd.List("/jd/hotkeys/")) == 0 && !j.Peek("k1") })
	testkit.Eventually(t, "the key is hot through the first worker", func() bool {
		first.Report(first.Key("k1", 1))
		return j.Peek("k1")
	})

	// A snapshot has its hot keys last.
	second.Report(second.Key("k2", 1))
	second.Until("k2")
	j.ReadWorkers()
	testkit.Eventually(t, "the second worker's snapshot has come", func() bool { return j.Peek("k2") })
	if !j.Peek("k1") {
		t.Error("the replay of the pin's end has cooled the key")
	}
}
