//go:build soak

package system

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/test/cluster"
	"github.com/hotkey/hotkey/test/internal/etcdcluster"
)

const (
	// soakDuration is far above faultDelay, so that a lost drop shows before its value expires.
	soakDuration = time.Minute
	// calmTime is how long the soak runs without a fault between two, for the tighter bound on reads.
	calmTime = 2 * time.Second
	// settleTime lets the reloads that a fault has caused happen, so that they are counted for it.
	settleTime = 1500 * time.Millisecond

	mebibyte = 1 << 20
)

// A soak is a shop on a three-member etcd, with traffic, writes and an auditor.
type soak struct {
	*shop
	etcd     *etcdcluster.Cluster
	registry *registry.Registry
	auditor  *auditor
	writes   writeCounts

	// The first worker is never restarted, so that a leak would show in it.
	steady *shopWorker
	step   int // how many faults are over
}

// TestSoak goes through all faults once, and then on until SOAK_TIME has passed.
func TestSoak(t *testing.T) {
	length, err := time.ParseDuration(cmp.Or(os.Getenv("SOAK_TIME"), "10m"))
	testkit.Must(t, err)
	s := startSoak(t)
	before := s.resources()

	ctx, stop := context.WithCancel(t.Context())
	var running sync.WaitGroup
	defer running.Wait()
	defer stop()
	s.startReading(ctx, 200*time.Millisecond)
	running.Go(func() { s.useKeys(ctx) })
	running.Go(func() { s.readContendedKeys(ctx) })
	running.Go(func() { s.keepWriting(ctx) })

	faults := soakFaults()
	var memory []float64 // the steady worker's, after each fault
	for start := time.Now(); s.step < len(faults) || time.Since(start) < length; s.step++ {
		s.editRules()
		s.endure(faults[s.step%len(faults)])
		if t.Failed() {
			return
		}
		memory = append(memory, s.steady.Metric("process_resident_memory_bytes"))
	}
	stop()
	running.Wait()

	t.Logf("%d faults, %.0f reports to the steady worker", s.step, s.steady.Metric("hotkey_reports_total"))
	s.auditor.finish()
	s.checkLeaks(before)
	checkMemory(t, memory)
}

func startSoak(t *testing.T) *soak {
	t.Helper()
	etcd := etcdcluster.Start(t, etcdcluster.Built, 3, "--unsafe-no-fsync")
	r, err := registry.Open(clientv3.Config{Endpoints: etcd.Endpoints()})
	testkit.Must(t, err)
	t.Cleanup(r.Close)

	s := &soak{etcd: etcd, registry: r}
	s.shop = &shop{
		t:           t,
		etcdURLs:    etcd.Endpoints(),
		workerFlags: []string{"--max-memory", "8MiB", "--hello-timeout", "1s", "--frame-timeout", "1s"},
		keys:        slices.Concat(numberedKeys("k", shopValues), writtenKeys()),
		backend: &backend{
			t:         t,
			duration:  soakDuration,
			pushDelay: time.Second,
			writes:    map[string][]*write{},
		},
	}
	s.editRules()
	s.start(3)
	s.steady = s.workers[0]
	s.auditor = startAuditor(t, s.steady.Address)

	// They start cold, and the loads of a key that has never been written would count as reloads.
	for _, key := range contendedKeys() {
		s.write(key)
	}
	return s
}

// editRules stores the rules, one of which differs from step to step.
func (s *soak) editRules() {
	s.t.Helper()
	list := fmt.Sprintf("[%s,%s,%s,%s]",
		valueRule(soakDuration),
		cluster.Rule("busy", 2, trafficThreshold, 10),
		cluster.Rule("cold", 2, trafficThreshold, 10),
		cluster.Rule("edited", 1+s.step%5, 1+s.step%50, 10),
	)
	testkit.Must(s.t, s.registry.Put(s.t.Context(), registry.Rules.Key("shop", ""), list, 0))
}

// endure causes a fault, waits until all is well again, and checks what it has cost.
func (s *soak) endure(f fault) {
	s.t.Helper()
	s.t.Log(f.name)
	start := time.Now()
	if f.delaysDrops {
		s.backend.beginFault()
	}
	allowed := f.cause(s)

	s.etcd.AwaitHealthy()
	s.awaitConnected()
	s.awaitFollowingEtcd()
	time.Sleep(settleTime)
	if f.delaysDrops {
		s.backend.endFault()
	}
	time.Sleep(calmTime)

	// An invalidation must not end a key's suppression, which the auditor would see.
	testkit.Must(s.t, s.instances[1].Invalidate(s.t.Context(), "busy1"))

	reloads := s.checkReloads(allowed)
	confirmed, failed := s.writes.take()
	s.t.Logf("\t%v, %d reloads, %d drops confirmed and %d failed, oldest read %v",
		time.Since(start).Round(time.Second), reloads, confirmed, failed, s.backend.takeOldestRead())
	if confirmed == 0 {
		s.t.Error("no drop was confirmed, so no read was put to the test")
	}
}

func (s *soak) awaitFollowingEtcd() {
	s.t.Helper()
	for _, in := range s.instances {
		testkit.Eventually(s.t, in.name+" follows etcd", func() bool { return in.Stats().EtcdStale == 0 })
	}
	for _, w := range s.workers {
		testkit.Eventually(s.t, "a worker follows etcd", func() bool { return w.Metric("hotkey_etcd_stale_seconds") == 0 })
	}
}

// resources are what could leak.
type resources struct {
	workerGoroutines  int
	workerDescriptors int
	ownGoroutines     int // the instances', and the test's
}

func (s *soak) resources() resources {
	return resources{
		workerGoroutines:  int(s.steady.Metric("go_goroutines")),
		workerDescriptors: int(s.steady.Metric("process_open_fds")),
		ownGoroutines:     ownGoroutines(),
	}
}

// ownGoroutines leaves out those of HTTP, which here only carries the traffic
// between etcd's members, over as many connections as they happen to keep.
func ownGoroutines() (n int) {
	stacks := make([]byte, 16*mebibyte)
	stacks = stacks[:runtime.Stack(stacks, true)]
	for stack := range strings.SplitSeq(string(stacks), "\n\n") {
		if !strings.Contains(stack, "net/http.") {
			n++
		}
	}
	return n
}

func (s *soak) checkLeaks(before resources) {
	s.t.Helper()
	var now resources
	defer func() { s.t.Logf("resources went from %+v to %+v", before, now) }()
	testkit.Eventually(s.t, "no goroutine or descriptor has leaked", func() bool {
		now = s.resources()
		return now.workerGoroutines <= before.workerGoroutines+5 &&
			now.workerDescriptors <= before.workerDescriptors+3 &&
			now.ownGoroutines <= before.ownGoroutines+20
	})
}

// checkMemory compares the medians of the two halves of a run. Their peaks would not do: a stalled
// reader's backlog is soon garbage, but lifts a sample by up to 25 MiB, depending on when the collector runs.
func checkMemory(t *testing.T, samples []float64) {
	t.Helper()
	median := func(part []float64) float64 { return slices.Sorted(slices.Values(part))[len(part)/2] / mebibyte }
	half := len(samples) / 2
	first := median(samples[:half])
	second := median(samples[half:])
	t.Logf("median memory was %.0f MiB in the first half, and %.0f MiB in the second", first, second)
	if second > first+10 {
		t.Error("the worker's memory has grown")
	}
}
