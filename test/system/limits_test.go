//go:build faults

package system

import (
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/internal/top"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/test/internal/process"
)

const (
	floodKey   = "ip:scraper"
	floodLimit = 100
)

// A limitedShop is instances under a flood of 50 times the limit, and a calm key at 80% of the limit.
type limitedShop struct {
	t         *testing.T
	etcd      *testkit.Etcd
	workers   []*process.Worker
	instances []*client.Client

	admitted, refused, calmRefused atomic.Int64
}

func openLimitedShop(t *testing.T, workers, instances int) *limitedShop {
	s := &limitedShop{t: t, etcd: testkit.StartEtcd(t)}
	process.Run(t, "hotkey", "rules", "set", "shop", process.File(t, `- {match: "ip:*", limit: 100/s}`), "--etcd", s.etcd.URL)
	for range workers {
		s.workers = append(s.workers, startWorker(t, s.etcd.URL, "--metrics-top-keys", "1"))
	}
	for range instances {
		s.instances = append(s.instances, startClient(t, client.Config{Endpoints: []string{s.etcd.URL}}))
	}

	pace(t, 50*floodLimit, func(n int) {
		if ok, _ := s.instances[n%instances].Allow(floodKey); ok {
			s.admitted.Add(1)
		} else {
			s.refused.Add(1)
		}
	})
	pace(t, 0.8*floodLimit, func(n int) {
		if ok, _ := s.instances[n%instances].Allow("ip:calm"); !ok {
			s.calmRefused.Add(1)
		}
	})
	testkit.Eventually(t, "the flood has settled", func() bool {
		part := s.measure(time.Second)
		return part > 0.8 && part < 1.2
	})
	return s
}

// measure returns what the flood is admitted in the next period, as a multiple of the limit.
func (s *limitedShop) measure(period time.Duration) float64 {
	start, before := time.Now(), s.admitted.Load()
	time.Sleep(period)
	return float64(s.admitted.Load()-before) / time.Since(start).Seconds() / floodLimit
}

// expect checks the next 10 s, which begin as event does.
func (s *limitedShop) expect(when string, least, most float64, event func()) {
	s.t.Helper()
	var part float64
	var measuring sync.WaitGroup
	measuring.Go(func() { part = s.measure(10 * time.Second) })
	event()
	measuring.Wait()

	s.t.Logf("%s: %.3f of the limit", when, part)
	if part < least || part > most {
		s.t.Errorf("%s, the flood was admitted %.2f of its limit", when, part)
	}
	if n := s.calmRefused.Swap(0); n > 0 {
		s.t.Errorf("%s, the calm key was refused %d times", when, n)
	}
}

// takeOwner returns the worker that has the flood's bucket, and takes it off the list.
func (s *limitedShop) takeOwner() *process.Worker {
	slices.SortFunc(s.workers, func(a, b *process.Worker) int { return slices.Compare([]byte(a.Address), []byte(b.Address)) })
	i := proto.Shard(floodKey, len(s.workers))
	owner := s.workers[i]
	s.workers = slices.Delete(s.workers, i, i+1)
	return owner
}

func TestALimitHoldsWhileWorkersComeAndGo(t *testing.T) {
	t.Parallel()
	s := openLimitedShop(t, 3, 20)
	// The simulation holds it to 5%. Its random draws are seeded, and these are not.
	s.expect("when all is well", 0.92, 1.08, func() {})
	s.expect("when a worker is added", 0.5, 1.5, func() { s.workers = append(s.workers, startWorker(t, s.etcd.URL)) })
	s.expect("when its worker stops", 0.5, 1.5, func() { s.takeOwner().Stop() })
	s.expect("when its worker crashes", 0.5, 1.5, func() { s.takeOwner().Signal(syscall.SIGKILL) })
	testkit.Eventually(t, "the dead worker is unlisted", func() bool { return len(s.etcd.List("/jd/workers/")) == len(s.workers) })

	frozen := s.takeOwner()
	defer frozen.Signal(syscall.SIGKILL)
	s.expect("when its worker freezes", 0.5, 1.5, func() { frozen.Signal(syscall.SIGSTOP) })
}

func TestWithoutEtcdAndThenWorkersEachInstanceLimitsByItself(t *testing.T) {
	t.Parallel()
	const instances = 4
	s := openLimitedShop(t, 1, instances)
	s.expect("without etcd", 0.9, 1.1, s.etcd.Stop)

	s.workers[0].Signal(syscall.SIGKILL)
	testkit.Eventually(t, "the last verdict has ended", func() bool { return s.measure(time.Second) > instances-1 })
	s.expect("without a worker", 0.9*instances, 1.1*instances, func() {})
}

func TestALimitedKeyIsShownAndCanBeExempted(t *testing.T) {
	t.Parallel()
	s := openLimitedShop(t, 1, 4)
	awaitTop(t, s.etcd.URL, func(list top.List) string {
		if len(list.Limited) != 1 || len(list.Keys) != 2 || !near(&list.Total.UsesPerSecond, 50.8*floodLimit) {
			return "keys are missing"
		}
		k := list.Limited[0]
		if k.Key != floodKey || k.Rule != "ip:*" || !near(&k.AdmittedPerSecond, floodLimit) || !near(&k.RefusedPerSecond, 49*floodLimit) {
			return "the flood is wrong"
		}
		return ""
	})
	w := s.workers[0]
	if w.Metric("hotkey_limited_keys") != 1 || w.Metric("hotkey_limit_requests_total", `"refused"`) == 0 ||
		w.Metric("hotkey_limited_key_requests_per_second", floodKey, `"refused"`) < floodLimit {
		t.Error("the metrics do not show the flood")
	}

	isExempt := func() bool {
		before := s.refused.Load()
		s.measure(200 * time.Millisecond)
		return s.refused.Load() == before
	}
	process.Run(t, "hotkey", "keys", "ignore", "shop", floodKey, "--etcd", s.etcd.URL)
	testkit.Within(t, 2*time.Second, "the key is exempt", isExempt)
	if ok, _ := startClient(t, client.Config{Endpoints: []string{s.etcd.URL}}).AllowN(floodKey, 10*floodLimit); !ok {
		t.Error("the key is not exempt on an instance that has just started")
	}

	process.Run(t, "hotkey", "keys", "unignore", "shop", floodKey, "--etcd", s.etcd.URL)
	testkit.Eventually(t, "the key is limited again", func() bool { return s.measure(time.Second) < 1.5 })
}
