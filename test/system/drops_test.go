//go:build faults

package system

import (
	"context"
	"errors"
	"slices"
	"sync"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/test/internal/process"
)

// These tests write under a fault. The backend fails them if a read is older
// than allowed, so they only have to wait until every instance has the new values.

// someKeys is enough keys for every worker to have some.
const someKeys = 20

func partitionDirections() map[string]testkit.Direction {
	return map[string]testkit.Direction{
		"both ways":       testkit.BothWays,
		"to the worker":   testkit.ToTarget,
		"from the worker": testkit.FromTarget,
	}
}

// writeAll writes keys through writer, all at once, with Invalidate and Remove in turn, until all are confirmed.
//
// Under a fault a call may fail: while one worker is out of reach, another is not
// believed if it is late in renewing its listing, as it can be on a crowded machine.
func (s *shop) writeAll(writer *instance, keys []string) {
	s.t.Helper()
	ctx, cancel := context.WithTimeout(s.t.Context(), testkit.Timeout)
	defer cancel()

	drops := []func(context.Context, string) error{writer.Invalidate, writer.Remove}
	failures := make([]error, len(keys))
	var writing sync.WaitGroup
	for i, key := range keys {
		writing.Go(func() {
			for {
				failures[i] = writer.write(ctx, key, drops[i%len(drops)])
				if failures[i] == nil || ctx.Err() != nil {
					return
				}
				s.t.Logf("trying again: %v", failures[i])
				time.Sleep(500 * time.Millisecond)
			}
		})
	}
	writing.Wait()
	testkit.Must(s.t, errors.Join(failures...))
}

// writeWithCommand writes key, and then runs "hotkey keys" with this verb, which must succeed.
func (s *shop) writeWithCommand(verb, key string) {
	s.t.Helper()
	testkit.Must(s.t, s.backend.write(key, nil, func() error {
		process.Run(s.t, "hotkey", "keys", verb, "shop", key, "--etcd", s.etcdURLs[0])
		return nil
	}))
}

// awaitFresh waits until every instance reads the keys' latest versions.
func (s *shop) awaitFresh(keys ...string) {
	s.t.Helper()
	for _, in := range s.instances {
		testkit.Eventually(s.t, in.name+" reads the new values", func() bool {
			return !slices.ContainsFunc(keys, func(key string) bool { return in.get(key, 0) < s.backend.version(key) })
		})
	}
	s.t.Logf("the last old value was read %v after its drop was confirmed", s.backend.takeOldestRead())
}

// requireStale shows that a fault has kept a drop from in, so that the rest of the test means something.
func (s *shop) requireStale(in *instance, key string) {
	s.t.Helper()
	if in.get(key, 0) == s.backend.version(key) {
		s.t.Fatalf("%s has the new value of %s in spite of the fault", in.name, key)
	}
}

func TestARemovalThroughEtcdOutlastsAReset(t *testing.T) {
	t.Parallel()
	s, _ := openShop(t, 2)
	victim := s.instances[0]
	s.backend.beginFault()

	victim.etcd.partition()
	s.writeWithCommand("remove", s.keys[0])
	victim.etcd.reset()
	s.writeWithCommand("remove", s.keys[1])

	s.awaitFresh(s.keys[:2]...)
	s.checkReloads(allowance{})
}

// Workers pass such removals on. Here they cannot, so only the instance's own watch can find it.
func TestARemovalThroughEtcdOutlastsAResetWithoutWorkers(t *testing.T) {
	t.Parallel()
	s, _ := openShop(t, 1)
	victim := s.instances[0]
	key := s.keys[0]
	s.backend.beginFault()

	s.workers[0].etcd.partition()
	victim.etcd.partition()
	s.writeWithCommand("remove", key)
	s.requireStale(victim, key)
	victim.etcd.reset()

	s.awaitFresh(key)
	s.checkReloads(allowance{})
}

func TestAnInstanceThatHasLostEtcdMissesNoDrop(t *testing.T) {
	t.Parallel()
	s, _ := openShop(t, 2)
	victim, other := s.instances[0], s.instances[1]
	s.backend.beginFault()
	victim.etcd.partition()

	s.writeWithCommand("remove", s.keys[0])
	s.awaitFresh(s.keys[0])

	// The others use the new worker at once. The victim can hear of it only from the old ones.
	share := s.share(s.addWorker())
	testkit.Eventually(t, "the writer uses the new worker", func() bool { return other.Stats().Connected == 3 })
	s.writeAll(other, share[:someKeys])
	s.awaitFresh(share[:someKeys]...)

	// In the end no worker is left that the victim has seen in etcd.
	testkit.Eventually(t, "the victim has given up on etcd", func() bool { return victim.Stats().EtcdStale > 0 })
	for _, w := range slices.Clone(s.workers[:2]) {
		w.Stop()
		s.forgetWorker(w)
	}
	s.awaitConnected()
	last := share[len(share)-someKeys:]
	s.writeWithCommand("remove", last[0])
	s.writeAll(victim, last[1:])
	s.awaitFresh(last...)
	s.checkReloads(allowance{})
}

func TestAnInstanceThatCannotReachAWorkerDropsItsShare(t *testing.T) {
	t.Parallel()
	for name, direction := range partitionDirections() {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s, _ := openShop(t, 3)
			victim, writer := s.instances[0], s.instances[1]
			share := s.share(s.workers[0])
			s.backend.beginFault()
			start := time.Now()
			s.workers[0].proxy.PartitionCaller(victim.name, direction)
			testkit.Eventually(t, "no more pushes reach the victim", func() bool { return victim.Stats().Connected == 2 })

			// The second round comes just after the victim has reloaded, which is the worst time.
			// Both only invalidate, as a removal also travels through the other workers.
			for round := range slices.Chunk(share[:2*someKeys], someKeys) {
				for _, key := range round {
					testkit.Must(t, writer.write(t.Context(), key, writer.Invalidate))
				}
				s.awaitFresh(round...)
			}

			reloads := s.checkReloads(partitionCost(victim, share, start))
			t.Logf("%d reloads in %v for a share of %d", reloads, time.Since(start).Round(time.Second), len(share))
		})
	}
}

func TestAnInstanceThatReconnectsIsSentWhatItMissed(t *testing.T) {
	t.Parallel()
	s, _ := openShop(t, 3)
	victim, writer := s.instances[0], s.instances[1]
	w := s.workers[0]
	keys := s.share(w)[:someKeys]
	s.backend.beginFault()

	w.proxy.PartitionCaller(victim.name, testkit.BothWays)
	s.writeAll(writer, keys)
	s.requireStale(victim, keys[0])
	w.proxy.Reset(victim.name)

	s.awaitFresh(keys...)
	awaitLateReloads()
	s.checkReloads(allowance{})
}

func TestDropsThatDieWithTheirWorkerStillTakeEffect(t *testing.T) {
	t.Parallel()
	s, _ := openShop(t, 3)
	victim, writer := s.instances[0], s.instances[1]
	w := s.workers[0]
	share := s.share(w)
	s.backend.beginFault()

	// To the victim, this is a worker that dies between confirming and pushing.
	w.proxy.PartitionCaller(victim.name, testkit.FromTarget)
	s.writeAll(writer, share[:someKeys])
	s.requireStale(victim, share[0])
	w.Kill()
	w.proxy.Reset(victim.name)

	s.awaitFresh(share[:someKeys]...)
	s.checkReloads(s.crashCost(share))
}

func TestAWriterThatCannotReachAWorkerUsesAnother(t *testing.T) {
	t.Parallel()
	for name, direction := range partitionDirections() {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s, _ := openShop(t, 3)
			writer := s.instances[0]
			share := s.share(s.workers[0])
			s.backend.beginFault()
			start := time.Now()
			s.workers[0].proxy.PartitionCaller(writer.name, direction)

			// The first round waits until the writer gives the worker up. The second finds it down.
			for round := range slices.Chunk(share[:2*someKeys], someKeys) {
				began := time.Now()
				s.writeAll(writer, round)
				t.Logf("the calls took %v", time.Since(began).Round(time.Millisecond))
				s.awaitFresh(round...)
			}
			s.checkReloads(partitionCost(writer, share, start))
		})
	}
}

// While the rules in etcd are broken, those who have had good ones keep them, and newcomers have none.
func TestDropsNeedNoRule(t *testing.T) {
	t.Parallel()
	s, etcd := openShop(t, 2)
	etcd.Put("/jd/rules/shop", "[{broken")

	sender := s.launchInstance("sender")
	testkit.Eventually(t, "the sender is ready", func() bool { return sender.Stats().Ready })
	if n := sender.Stats().Rules; n != 0 {
		t.Fatalf("the sender has %d rules", n)
	}
	first := s.keys[:someKeys]
	s.writeAll(sender, first)
	s.awaitFresh(first...)

	s.rollWorkers(restartInPlace)
	s.awaitConnected()
	for _, w := range s.workers {
		if n := w.Metric("hotkey_rules"); n != 0 {
			t.Fatalf("a worker has %v rules", n)
		}
	}
	second := s.keys[someKeys : 2*someKeys]
	s.writeWithCommand("invalidate", second[0])
	s.writeWithCommand("remove", second[1])
	s.writeAll(s.instances[0], second[2:])
	s.awaitFresh(second...)
	s.checkReloads(allowance{})
}

func TestInvalidateWaitsWhileTheClientConnects(t *testing.T) {
	t.Parallel()
	s, _ := openShop(t, 2)
	key := s.keys[0]
	path := s.newEtcdPath()
	path.partition()
	newcomer := launchInstance(t, "newcomer", path, s.backend)

	patient := make(chan error, 1)
	go func() { patient <- newcomer.write(t.Context(), key, newcomer.Invalidate) }()

	ctx, cancel := context.WithTimeout(t.Context(), 500*time.Millisecond)
	defer cancel()
	if err := newcomer.Invalidate(ctx, "k-other"); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("a call whose context ended first returned %v", err)
	}
	if len(patient) > 0 {
		t.Fatalf("a call returned %v before the client had connected", <-patient)
	}

	path.reset()
	testkit.Must(t, <-patient)
	s.awaitFresh(key)
}

// A drop that goes through other workers is pushed several times, and can cool the key in Java.
// So it must not go there merely because they have answered first.
func TestANewWriterWaitsForTheKeysOwnWorker(t *testing.T) {
	t.Parallel()
	const connectTime = time.Second
	s, _ := openShop(t, 3)
	owner := s.workers[0]
	key := s.share(owner)[0]
	s.backend.beginFault()
	owner.proxy.PartitionCaller("newcomer", testkit.BothWays)

	start := time.Now()
	newcomer := s.launchInstance("newcomer")
	s.writeAll(newcomer, []string{key})
	if waited := time.Since(start); waited < connectTime {
		t.Errorf("the key's own worker was passed over after only %v", waited)
	}
	s.awaitFresh(key)
}

func TestAnotherClustersWorkerAtAListedAddressIsNotBelieved(t *testing.T) {
	t.Parallel()
	s, etcd := openShop(t, 3)
	dead := s.workers[0]
	keys := s.share(dead)[:someKeys]
	s.backend.beginFault()

	// One instance cannot ask etcd. For the others, the dead worker stays listed however slow the test is.
	blind := s.instances[0]
	blind.etcd.partition()
	testkit.Eventually(t, "an instance has given up on etcd", func() bool { return blind.Stats().EtcdStale > 0 })
	keepListed(t, etcd, dead.proxy.Address)
	dead.Kill()

	otherEtcd := startShop(t)
	stranger := startWorker(t, otherEtcd.URL, "--listen", dead.Address, "--advertise", dead.proxy.Address)
	otherClient := startClient(t, client.Config{Endpoints: []string{otherEtcd.URL}})
	testkit.Eventually(t, "keys are hot in the other cluster", func() bool { return allHot(otherClient, "k-other") })

	// Whoever connects from now on is sent those keys.
	const attempts = 3 * shopInstances
	before := stranger.Metric("hotkey_disconnects_total")
	testkit.Eventually(t, "the instances have called and hung up", func() bool {
		allHot(otherClient, "k-other")
		return stranger.Metric("hotkey_disconnects_total") >= before+attempts
	})
	for _, in := range s.instances {
		if stats := in.Stats(); stats.HotKeys != len(s.keys) || stats.Connected != 2 {
			t.Errorf("%s has %d hot keys and %d workers", in.name, stats.HotKeys, stats.Connected)
		}
	}

	s.writeWithCommand("invalidate", keys[0])
	s.writeAll(s.instances[1], keys[1:])
	s.awaitFresh(keys...)
	if n := stranger.Metric("hotkey_reports_total", `outcome="removal"`); n > 0 {
		t.Errorf("the other cluster's worker was sent %v drops", n)
	}
}

// keepListed renews the lease of a worker's listing until the test ends.
func keepListed(t *testing.T, etcd *testkit.Etcd, address string) {
	t.Helper()
	listing, err := etcd.Client.Get(t.Context(), "/jd/workers/default/"+address)
	testkit.Must(t, err)
	_, err = etcd.Client.KeepAlive(t.Context(), clientv3.LeaseID(listing.Kvs[0].Lease))
	testkit.Must(t, err)
}
