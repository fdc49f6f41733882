package system

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/test/cluster"
	"github.com/hotkey/hotkey/test/internal/process"
)

const (
	shopInstances = 5
	shopValues    = 1000
	// reloadEvery is how often, at most, an instance reloads the share of a worker that it cannot reach.
	reloadEvery = 8 * time.Second
)

// A shop is app "shop" at work: worker processes, and instances that read hot
// values without end. Every path between them, and to etcd, can be cut by itself.
type shop struct {
	t           *testing.T
	etcdURLs    []string
	workerFlags []string
	backend     *backend
	keys        []string

	workers   []*shopWorker
	instances []*instance
}

// A shopWorker is a worker whose proxy's address is the one that etcd lists.
type shopWorker struct {
	*process.Worker
	proxy *testkit.Proxy
	etcd  etcdPath
}

// An etcdPath is one process's way to etcd: a proxy for each member.
type etcdPath []*testkit.Proxy

func (p etcdPath) endpoints() (urls []string) {
	for _, proxy := range p {
		urls = append(urls, "http://"+proxy.Address)
	}
	return urls
}

func (p etcdPath) partition() {
	for _, proxy := range p {
		proxy.Partition()
	}
}

// reset ends the connections with a TCP reset, and lets new ones work.
func (p etcdPath) reset() {
	for _, proxy := range p {
		proxy.Reset("")
	}
}

// openShop returns a shop whose instances hold all values, and its etcd. No value expires within a test.
func openShop(t *testing.T, workers int) (*shop, *testkit.Etcd) {
	t.Helper()
	const duration = 10 * time.Minute
	etcd := testkit.StartEtcd(t)
	etcd.Put("/jd/rules/shop", "["+valueRule(duration)+"]")

	s := &shop{
		t:        t,
		etcdURLs: []string{etcd.URL},
		keys:     numberedKeys("k", shopValues),
		backend: &backend{
			t:         t,
			duration:  duration,
			pushDelay: 3 * time.Second, // Tests share the machine, and this is still far from faultDelay.
			writes:    map[string][]*write{},
		},
	}
	s.start(workers)
	s.startReading(t.Context(), 500*time.Millisecond)
	return s, etcd
}

// valueRule makes a key that starts with "k" hot after five uses within the window.
func valueRule(duration time.Duration) string {
	return cluster.Rule("k", int(window/time.Second), 5, int(duration/time.Second))
}

func numberedKeys(prefix string, n int) []string {
	keys := make([]string, n)
	for i := range keys {
		keys[i] = fmt.Sprint(prefix, i)
	}
	return keys
}

// start starts the workers and the instances, and waits until they are connected.
func (s *shop) start(workers int) {
	s.t.Helper()
	for range workers {
		s.addWorker()
	}
	for i := range shopInstances {
		s.instances = append(s.instances, s.launchInstance(fmt.Sprint("instance-", i)))
	}
	s.awaitConnected()
}

// startReading has the instances read all values, with a pause after each round,
// until ctx ends. It waits until they hold them all.
func (s *shop) startReading(ctx context.Context, pause time.Duration) {
	s.t.Helper()
	var reading sync.WaitGroup
	s.t.Cleanup(reading.Wait)
	for _, in := range s.instances {
		reading.Go(func() { in.keepReading(ctx, s.keys, pause, 0) })
	}
	for _, in := range s.instances {
		testkit.Eventually(s.t, in.name+" holds all values", func() bool { return in.holds(s.keys) })
		in.takeReloads() // Until now its keys were cold.
	}
}

func (s *shop) newEtcdPath() (path etcdPath) {
	for _, url := range s.etcdURLs {
		path = append(path, testkit.StartProxy(s.t, strings.TrimPrefix(url, "http://")))
	}
	return path
}

// launchInstance starts an instance that reads nothing by itself.
func (s *shop) launchInstance(name string) *instance {
	s.t.Helper()
	return launchInstance(s.t, name, s.newEtcdPath(), s.backend)
}

// addWorker starts a worker at a new address.
func (s *shop) addWorker() *shopWorker {
	s.t.Helper()
	listen := testkit.FreeAddress(s.t)
	w := &shopWorker{proxy: testkit.StartProxy(s.t, listen), etcd: s.newEtcdPath()}
	s.runWorker(w, listen)
	s.workers = append(s.workers, w)
	return w
}

// restartWorker starts a new process at the address of one that has ended.
func (s *shop) restartWorker(w *shopWorker) {
	s.t.Helper()
	s.runWorker(w, w.Address)
}

func (s *shop) runWorker(w *shopWorker, listen string) {
	s.t.Helper()
	flags := append([]string{"--listen", listen, "--advertise", w.proxy.Address}, s.workerFlags...)
	w.Worker = startWorker(s.t, strings.Join(w.etcd.endpoints(), ","), flags...)
	w.Address = listen
}

// forgetWorker gives up the address of a worker that has ended.
func (s *shop) forgetWorker(w *shopWorker) {
	w.proxy.Close()
	for _, proxy := range w.etcd {
		proxy.Close()
	}
	s.workers = slices.DeleteFunc(s.workers, func(other *shopWorker) bool { return other == w })
}

// restartInPlace starts the successor of a worker that has ended at the same address.
func restartInPlace(s *shop, w *shopWorker) { s.restartWorker(w) }

// restartElsewhere starts it at a new one.
func restartElsewhere(s *shop, w *shopWorker) {
	s.forgetWorker(w)
	s.addWorker()
}

// rollWorkers stops each worker in turn and calls restart. It returns how long each took to stop.
func (s *shop) rollWorkers(restart func(*shop, *shopWorker)) (stopTimes []time.Duration) {
	s.t.Helper()
	for _, w := range slices.Clone(s.workers) {
		start := time.Now()
		w.Stop()
		stopTimes = append(stopTimes, time.Since(start).Round(time.Millisecond))
		restart(s, w)
	}
	return stopTimes
}

// awaitConnected waits until every instance is connected to the workers, and knows of no other.
func (s *shop) awaitConnected() {
	s.t.Helper()
	for _, in := range s.instances {
		testkit.Eventually(s.t, in.name+" is connected to the workers", func() bool {
			stats := in.Stats()
			return stats.Workers == len(s.workers) && stats.Connected == len(s.workers)
		})
	}
}

// share returns the keys that go to w while etcd lists the shop's present workers.
func (s *shop) share(w *shopWorker) []string {
	var addresses []string
	for _, other := range s.workers {
		addresses = append(addresses, other.proxy.Address)
	}
	slices.Sort(addresses)
	return slices.DeleteFunc(slices.Clone(s.keys), func(key string) bool {
		return addresses[proto.Shard(key, len(addresses))] != w.proxy.Address
	})
}

// An allowance is the reloads that an event may cost. The zero value allows none.
type allowance struct {
	instances []*instance
	keys      []string
	times     int // for each of the keys on each of the instances
}

// crashCost allows every instance to reload keys once.
func (s *shop) crashCost(keys []string) allowance {
	return allowance{instances: s.instances, keys: keys, times: 1}
}

// leaseEndCost allows every instance to reload keys twice. A worker that is not heard may be serving
// others until its listing ends. If that comes after the first reload, the values must go once more.
func (s *shop) leaseEndCost(keys []string) allowance {
	return allowance{instances: s.instances, keys: keys, times: 2}
}

// partitionCost allows an instance to reload keys for every reloadEvery of a partition that began at start.
func partitionCost(in *instance, keys []string, start time.Time) allowance {
	// The instance counts from the last ping that was answered, and reconnecting takes a moment.
	const margin = 2 * time.Second
	times := int((time.Since(start) + margin) / reloadEvery)
	return allowance{instances: []*instance{in}, keys: keys, times: times}
}

// checkReloads fails the test if there have been more reloads than allowed since
// the last call. It returns how many there have been.
func (s *shop) checkReloads(allowed allowance) (total int) {
	s.t.Helper()
	for _, in := range s.instances {
		excess := map[string]int{}
		for key, times := range in.takeReloads() {
			total += times
			covered := slices.Contains(allowed.instances, in) && slices.Contains(allowed.keys, key)
			if !covered || times > allowed.times {
				excess[key] = times
			}
		}
		if len(excess) > 0 {
			example := slices.Min(slices.Collect(maps.Keys(excess)))
			s.t.Errorf("%s reloaded %d values more often than allowed, such as %s (%d times)",
				in.name, len(excess), example, excess[example])
		}
	}
	return total
}
