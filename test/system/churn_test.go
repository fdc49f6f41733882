//go:build faults

package system

import (
	"encoding/json"
	"slices"
	"testing"
	"time"

	"github.com/hotkey/hotkey/internal/operator"
	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/test/internal/process"
)

// These tests change the workers while nothing is written, and count what that costs the backend.

// awaitLateReloads lets the time pass in which an instance may still act on a
// worker that it has not heard. There is no condition to wait for, as nothing should happen.
func awaitLateReloads() { time.Sleep(faultDelay) }

// awaitReloads waits until every instance has reloaded keys.
func (s *shop) awaitReloads(keys []string) {
	s.t.Helper()
	for _, in := range s.instances {
		testkit.Eventually(s.t, in.name+" has reloaded the lost worker's share", func() bool {
			return !slices.ContainsFunc(keys, func(key string) bool { return !in.hasReloaded(key) })
		})
	}
}

func TestAddingAWorkerCostsNoReload(t *testing.T) {
	t.Parallel()
	s, _ := openShop(t, 2)

	s.addWorker()
	s.awaitConnected()
	awaitLateReloads()
	t.Logf("%d reloads", s.checkReloads(allowance{}))
}

func TestARollingRestartCostsNoReload(t *testing.T) {
	t.Parallel()
	restarts := map[string]func(*shop, *shopWorker){
		"same addresses": restartInPlace,
		"new addresses":  restartElsewhere,
	}

	for name, restart := range restarts {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s, _ := openShop(t, 3)

			// A worker promises two seconds. A crowded machine may hold one up, but not for a Java client's 30 s.
			stopTimes := s.rollWorkers(restart)
			if slices.Min(stopTimes) > 2*time.Second || slices.Max(stopTimes) > 10*time.Second {
				t.Errorf("workers with only Go clients took %v to stop", stopTimes)
			}
			s.awaitConnected()
			awaitLateReloads()
			t.Logf("%d reloads; the workers stopped in %v", s.checkReloads(allowance{}), stopTimes)
		})
	}
}

// The share must go, as the worker may have confirmed a drop that it never pushed.
func TestEachCrashCostsTheWorkersShareOnce(t *testing.T) {
	t.Parallel()
	s, _ := openShop(t, 3)
	victim := s.workers[0]
	share := s.share(victim)

	for range 5 {
		victim.Kill()
		s.restartWorker(victim)
		s.awaitConnected()
		s.awaitReloads(share)
		t.Logf("%d reloads for a share of %d", s.checkReloads(s.crashCost(share)), len(share))
	}
	awaitLateReloads()
	s.checkReloads(allowance{})
}

func TestAWorkerThatReturnsAfterItsListingHasEndedCostsOnlyItsShare(t *testing.T) {
	t.Parallel()
	s, etcd := openShop(t, 3)
	victim := s.workers[0]
	share := s.share(victim)

	victim.Kill()
	testkit.Eventually(t, "its listing has ended", func() bool { return len(etcd.List("/jd/workers/")) == 2 })
	s.restartWorker(victim)
	s.awaitConnected()
	s.awaitReloads(share)
	awaitLateReloads()
	t.Logf("%d reloads for a share of %d", s.checkReloads(s.leaseEndCost(share)), len(share))
}

// While both are listed, the dead worker has other keys, and an instance
// cannot tell it from a worker that is only out of reach.
func TestACrashedWorkerThatIsReplacedElsewhereCostsAllValues(t *testing.T) {
	t.Parallel()
	s, _ := openShop(t, 3)
	victim := s.workers[0]

	victim.Kill()
	s.addWorker()
	s.forgetWorker(victim)
	s.awaitConnected()
	s.awaitReloads(s.keys)
	awaitLateReloads()
	t.Logf("%d reloads", s.checkReloads(s.leaseEndCost(s.keys)))
}

func TestBusyKeysAreHotForAJoinerAfterARollingRestart(t *testing.T) {
	t.Parallel()
	const limit = 2*window + time.Second
	s, etcd := openShop(t, 3)
	s.rollWorkers(restartElsewhere)

	// The joiner uses no key, so it has only the workers' word.
	start := time.Now()
	joiner := s.launchInstance("joiner")
	testkit.Within(t, limit, "all keys are hot for the joiner", func() bool {
		return joiner.Stats().HotKeys == len(s.keys)
	})
	t.Logf("hot for the joiner after %v", time.Since(start).Round(time.Millisecond))

	testkit.Within(t, limit-time.Since(start), `"keys list" shows all keys`, func() bool {
		var listed []operator.KeyState
		output := process.Run(t, "hotkey", "keys", "list", "shop", "--json", "--etcd", etcd.URL)
		testkit.Must(t, json.Unmarshal([]byte(output), &listed))
		return len(listed) == len(s.keys)
	})
	t.Logf("listed after %v", time.Since(start).Round(time.Millisecond))
}
