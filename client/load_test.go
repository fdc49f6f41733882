package client

import (
	"context"
	"errors"
	"fmt"
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hotkey/hotkey/internal/instance"
	"github.com/hotkey/hotkey/internal/testkit"
)

const (
	ms        = time.Millisecond
	noTimeout = time.Duration(0)
)

var errDown = errors.New("the database is down")

type getLoad = func(context.Context, string) (int64, error)

// A scene is a cache on a fake clock, with the key "k" pinned, and its callers.
type scene struct {
	*testing.T
	cache   *Cache[int64]
	cluster *instance.StandIn
	callers sync.WaitGroup
	ended   chan struct{} // closed after the test, to release the loads that hang
	value   atomic.Int64  // of every key in the backend

	mu                          sync.Mutex
	loads, running, mostRunning int
}

// withScene runs test, waits for its callers, and checks that they leave nothing behind.
func withScene(t *testing.T, test func(*scene)) {
	synctest.Test(t, func(t *testing.T) {
		c, cluster := standIn(t)
		cache, err := NewCache(c, CacheConfig[int64]{})
		testkit.Must(t, err)
		s := &scene{T: t, cache: cache, cluster: cluster, ended: make(chan struct{})}
		test(s)
		close(s.ended)
		s.callers.Wait()
		if n := cache.loading.Size(); n > 0 {
			t.Errorf("%d keys are still listed as loading", n)
		}
	})
}

// track counts a load as running until the function that it returns is called.
func (s *scene) track() (end func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.loads++
	s.running++
	s.mostRunning = max(s.mostRunning, s.running)

	return func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.running--
	}
}

// counts returns how many loads have begun, and the most that ran at once. It first
// waits for the callers that the same instant of the fake clock has woken.
func (s *scene) counts() (loads, mostRunning int) {
	synctest.Wait()
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.loads, s.mostRunning
}

func (s *scene) expectLoads(want int) {
	s.Helper()
	if loads, _ := s.counts(); loads != want {
		s.Errorf("%d loads, want %d", loads, want)
	}
}

// takes returns a load that reads the value at once, and returns it after d.
func (s *scene) takes(d time.Duration) getLoad { return s.fails(d, nil) }

func (s *scene) fails(after time.Duration, err error) getLoad {
	return func(ctx context.Context, _ string) (int64, error) {
		defer s.track()()
		value := s.value.Load()
		select {
		case <-time.After(after):
			return value, err
		case <-ctx.Done():
			return 0, ctx.Err()
		}
	}
}

// hangs is a load that ignores its ctx, and does not return during the test.
func (s *scene) hangs(context.Context, string) (int64, error) {
	defer s.track()()
	<-s.ended
	return 0, errDown
}

func (s *scene) write() {
	s.value.Add(1)
	testkit.Must(s, s.cache.core.Invalidate(s.Context(), "k"))
}

func (s *scene) setDuration(d time.Duration) {
	s.cluster.SetRules(anyKeyFor(d))
}

// A call is a Get or GetMany that runs in the background.
type call struct {
	scene   *scene
	done    chan struct{}
	cancel  context.CancelFunc
	written int64 // the backend's value when the call began

	value  int64
	values map[string]int64
	err    error
	took   time.Duration
}

// start runs do until it blocks. It swallows a panic of do's.
func (s *scene) start(timeout time.Duration, do func(context.Context, *call)) *call {
	c := &call{scene: s, done: make(chan struct{}), written: s.value.Load()}
	var ctx context.Context
	if timeout == noTimeout {
		ctx, c.cancel = context.WithCancel(s.Context())
	} else {
		ctx, c.cancel = context.WithTimeout(s.Context(), timeout)
	}

	began := time.Now()
	s.callers.Go(func() {
		defer func() {
			if cause := recover(); cause != nil {
				c.err = fmt.Errorf("panic: %v", cause)
			}
			c.took = time.Since(began)
			c.cancel()
			close(c.done)
		}()
		do(ctx, c)
	})
	synctest.Wait()
	return c
}

func (s *scene) get(timeout time.Duration, load getLoad) *call {
	return s.start(timeout, func(ctx context.Context, c *call) {
		c.value, c.err = s.cache.Get(ctx, "k", load)
	})
}

func (c *call) wait() {
	c.scene.Helper()
	select {
	case <-c.done:
	case <-time.After(time.Hour):
		c.scene.Fatal("a call hangs")
	}
}

// expectFresh checks that the call returns, within limit, no less than was written before it.
func (c *call) expectFresh(limit time.Duration) {
	c.scene.Helper()
	c.wait()
	if c.err != nil || c.value < c.written || c.took > limit {
		c.scene.Errorf("got %d, %v after %v; want at least %d within %v", c.value, c.err, c.took, c.written, limit)
	}
}

func (c *call) expectError(want error, limit time.Duration) {
	c.scene.Helper()
	c.wait()
	if !errors.Is(c.err, want) || c.took > limit {
		c.scene.Errorf("got %v after %v; want %v within %v", c.err, c.took, want, limit)
	}
}

func TestAHitAllocatesNothing(t *testing.T) {
	c, _ := standIn(t)
	cache, err := NewCache(c, CacheConfig[int]{})
	if err != nil {
		t.Fatal(err)
	}

	hit := func() {
		captured := 7
		_, _ = cache.Get(t.Context(), "k", func(context.Context, string) (int, error) {
			captured++
			return captured, nil
		})
	}
	if n := testing.AllocsPerRun(5000, hit); n != 0 {
		t.Errorf("a hit takes %v allocations", n)
	}
}

func TestAStampedeOnASlowBackendCostsFewLoadsAndNoTime(t *testing.T) {
	for name, test := range map[string]struct {
		timeout, takes, arrivalGap time.Duration
		loads                      int
	}{
		"a tenth of the deadline":      {10 * time.Second, time.Second, 9 * ms, 1},
		"60% of the deadline":          {time.Second, 600 * ms, 0, 2},
		"60% of the deadline, in turn": {time.Second, 600 * ms, 5 * ms, 3},
		"95% of the deadline":          {time.Second, 950 * ms, 0, 2},
		"3 s":                          {noTimeout, 3 * time.Second, 25 * ms, 2},
		"11 s":                         {noTimeout, 11 * time.Second, 25 * ms, 15},
		"9 s":                          {noTimeout, 9 * time.Second, 25 * ms, 12},
	} {
		t.Run(name, func(t *testing.T) {
			withScene(t, func(s *scene) {
				var calls []*call
				for range 100 {
					calls = append(calls, s.get(test.timeout, s.takes(test.takes)))
					time.Sleep(test.arrivalGap)
				}
				for _, c := range calls {
					c.expectFresh(test.takes)
				}
				if loads, _ := s.counts(); loads > test.loads {
					s.Errorf("%d loads, want %d at most", loads, test.loads)
				}
			})
		})
	}
}

func TestALoadThatHangsDoesNotBlockItsKey(t *testing.T) {
	for name, test := range map[string]struct{ askAfter, timeout, limit time.Duration }{
		"no deadline":            {0, noTimeout, 2*time.Second + 10*ms},
		"no deadline, late":      {2 * time.Second, noTimeout, 10 * ms},
		"a distant deadline":     {0, time.Minute, 2*time.Second + 10*ms},
		"a short deadline":       {0, 100 * ms, 60 * ms},
		"a short deadline, late": {500 * ms, 25 * ms, 10 * ms},
	} {
		t.Run(name, func(t *testing.T) {
			withScene(t, func(s *scene) {
				s.get(noTimeout, s.hangs)
				time.Sleep(test.askAfter)

				var calls []*call
				for range 20 {
					calls = append(calls, s.get(test.timeout, s.takes(10*ms)))
				}
				for _, c := range calls {
					c.expectFresh(test.limit)
				}
				s.expectLoads(2)
			})
		})
	}
}

func TestALeaderWithLessTimeDoesNotUseUpAWaiters(t *testing.T) {
	for leaderTime := 10 * ms; leaderTime <= 500*ms; leaderTime += 10 * ms {
		withScene(t, func(s *scene) {
			s.get(leaderTime, s.takes(290*ms))
			s.get(400*ms, s.takes(290*ms)).expectFresh(290*ms + min(leaderTime, 50*ms))
		})
	}
}

func TestAWaiterStartsAThirdLoadAfterTwoSeconds(t *testing.T) {
	withScene(t, func(s *scene) {
		s.get(noTimeout, s.hangs)
		time.Sleep(time.Minute)
		s.get(noTimeout, s.hangs)
		c := s.get(noTimeout, s.takes(10*ms))
		c.expectFresh(2*time.Second + 10*ms)
		if c.took < 2*time.Second {
			s.Errorf("a third load ended after only %v", c.took)
		}
	})
}

func TestABackendThatHangsIsSparedAndItsRecoveryIsNoticed(t *testing.T) {
	withScene(t, func(s *scene) {
		for range 1000 {
			s.get(100*ms, s.takes(time.Hour))
			time.Sleep(ms)
		}
		if loads, _ := s.counts(); loads > 22 {
			s.Errorf("%d loads in ten deadlines, want about two in each", loads)
		}

		var calls []*call
		for range 100 {
			calls = append(calls, s.get(100*ms, s.takes(10*ms)))
			time.Sleep(ms)
		}
		for _, c := range calls {
			c.expectFresh(60 * ms)
		}
	})
}

func TestOthersTimeoutsStartNoStampede(t *testing.T) {
	withScene(t, func(s *scene) {
		var patient []*call
		for range 50 {
			patient = append(patient, s.get(noTimeout, s.takes(100*ms)))
		}
		for range 3 {
			time.Sleep(10 * ms)
			s.get(10*ms, s.takes(100*ms)).expectError(context.DeadlineExceeded, 10*ms)
		}
		for _, c := range patient {
			c.expectFresh(100 * ms)
		}
		s.expectLoads(4)
	})
}

func TestAWaiterReturnsWhenItsContextEnds(t *testing.T) {
	withScene(t, func(s *scene) {
		s.get(noTimeout, s.hangs)
		c := s.get(noTimeout, s.hangs)
		time.AfterFunc(10*ms, c.cancel)
		c.expectError(context.Canceled, 10*ms)
		s.expectLoads(1)
	})
}

func TestFourLoadsThatHangDelayAFifthOnlyBriefly(t *testing.T) {
	for timeout, delay := range map[time.Duration]time.Duration{noTimeout: 500 * ms, 80 * ms: 10 * ms} {
		withScene(t, func(s *scene) {
			for range 3 {
				for range 4 {
					time.Sleep(time.Second)
					s.get(noTimeout, s.hangs)
					s.write()
				}
				c := s.get(timeout, s.takes(10*ms))
				c.expectFresh(delay + 10*ms)
				if c.took < delay {
					s.Errorf("a fifth load ended after only %v", c.took)
				}
			}
		})
	}
}

func TestALoadFromBeforeAKeyCooledServesNobodyAfter(t *testing.T) {
	withScene(t, func(s *scene) {
		old := s.get(noTimeout, s.takes(100*ms))
		testkit.Must(s, s.cache.core.Remove(s.Context(), "k"))
		s.write()
		s.pin("k")
		s.get(noTimeout, s.takes(10*ms)).expectFresh(10 * ms)
		old.wait()
		s.get(noTimeout, s.hangs).expectFresh(0)
	})
}

func TestAWaiterRefusesALoadFromBeforeItsWrite(t *testing.T) {
	withScene(t, func(s *scene) {
		s.get(noTimeout, s.takes(10*ms))
		s.write()
		s.get(noTimeout, s.takes(100*ms)).expectFresh(100 * ms)
	})
}

func TestAValueThatIsStoredJustAfterAMissIsNotLoadedAgain(t *testing.T) {
	withScene(t, func(s *scene) {
		s.cache.Set("k", 7)
		value, err := s.cache.getMissing(s.Context(), "k", s.cache.core.Peek("k"), s.takes(ms))
		if value != 7 || err != nil {
			s.Errorf("got %d, %v", value, err)
		}
	})
}

func TestNobodyIsGivenALoadOlderThanTheDuration(t *testing.T) {
	withScene(t, func(s *scene) {
		s.setDuration(500 * ms)
		first := s.get(noTimeout, s.takes(900*ms))
		time.Sleep(600 * ms)
		s.value.Add(1) // without an invalidation
		during := s.get(noTimeout, s.takes(900*ms))

		first.expectFresh(900 * ms)
		if _, kept := s.cache.Lookup("k"); kept {
			s.Error("a value was stored after it had expired")
		}
		during.expectFresh(900 * ms)
	})
}

func TestAValueThatReplacesAnotherExpiresByItsOwnLoad(t *testing.T) {
	withScene(t, func(s *scene) {
		s.get(noTimeout, s.takes(ms)).expectFresh(ms)
		s.setDuration(time.Second)
		s.get(noTimeout, s.takes(900*ms)).expectFresh(900 * ms)
		time.Sleep(100 * ms)
		s.value.Add(1)
		s.get(noTimeout, s.takes(ms)).expectFresh(ms)
	})
}

func TestTheFirstOfTwoLoadsToEndServesBoth(t *testing.T) {
	withScene(t, func(s *scene) {
		s.get(noTimeout, s.takes(3*time.Second))
		second := s.get(noTimeout, s.takes(time.Minute))
		second.expectFresh(3 * time.Second)
		s.expectLoads(2)
	})
}

func TestALeaderWhoseLoadFailsTakesAValueThatCameMeanwhile(t *testing.T) {
	withScene(t, func(s *scene) {
		first := s.get(noTimeout, s.fails(3*time.Second, errDown))
		s.get(noTimeout, s.takes(10*ms))
		first.expectFresh(3 * time.Second)
	})
}

// Cancelling a query can cost its connection or its transaction.
func TestALoadThatRacesNoOtherIsNotCancelled(t *testing.T) {
	withScene(t, func(s *scene) {
		first := s.get(noTimeout, func(ctx context.Context, _ string) (int64, error) {
			time.Sleep(time.Second)
			if ctx.Err() != nil {
				s.Error("the load was cancelled")
			}
			return 0, nil
		})
		s.write()
		s.get(noTimeout, s.takes(10*ms)).expectFresh(10 * ms)
		first.wait()
	})
}

func TestALeadersOwnTroubleIsNeverPassedOn(t *testing.T) {
	failAt := func(share float64, err error) getLoad {
		return func(ctx context.Context, _ string) (int64, error) {
			deadline, _ := ctx.Deadline()
			time.Sleep(time.Duration(share * float64(time.Until(deadline))))
			return 0, err
		}
	}
	for name, load := range map[string]getLoad{
		"a socket's deadline":         failAt(0.999, os.ErrDeadlineExceeded),
		"an error that hides it":      failAt(0.95, errors.New("i/o timeout")),
		"a share of the deadline":     failAt(0.5, fmt.Errorf("read: %w", os.ErrDeadlineExceeded)),
		"an error after the deadline": failAt(1.1, errDown),
		"a cancellation":              failAt(0.1, context.Canceled),
		"a panic": func(context.Context, string) (int64, error) {
			time.Sleep(10 * ms)
			panic("oops")
		},
		"Goexit": func(context.Context, string) (int64, error) {
			time.Sleep(10 * ms)
			runtime.Goexit()
			return 0, nil
		},
	} {
		t.Run(name, func(t *testing.T) {
			withScene(t, func(s *scene) {
				s.get(100*ms, load)
				var others []*call
				for range 10 {
					others = append(others, s.get(10*time.Second, s.takes(200*ms)))
				}
				for range 2 {
					s.write()
					s.get(100*ms, load)
				}
				for _, c := range others {
					c.expectFresh(320 * ms)
				}
			})
		})
	}
}

func TestOneErrorCostsTheWaitersOneMoreLoad(t *testing.T) {
	withScene(t, func(s *scene) {
		leader := s.get(noTimeout, s.fails(100*ms, errDown))
		var calls []*call
		for range 50 {
			calls = append(calls, s.get(10*time.Second, s.takes(100*ms)))
			time.Sleep(ms)
		}

		leader.expectError(errDown, 100*ms)
		for _, c := range calls {
			c.expectFresh(200 * ms)
		}
		s.expectLoads(2)
	})
}

func TestFailuresFromBeforeACallDoNotStopItSharing(t *testing.T) {
	withScene(t, func(s *scene) {
		s.get(noTimeout, s.hangs)
		s.write()
		for range 2 {
			s.get(noTimeout, s.fails(ms, errDown)).expectError(errDown, ms)
		}
		s.get(noTimeout, s.takes(10*ms))
		s.get(noTimeout, s.takes(10*ms)).expectFresh(10 * ms)
		s.expectLoads(4)
	})
}

func TestADeadBackendBuildsNoQueue(t *testing.T) {
	for _, err := range []error{errDown, os.ErrDeadlineExceeded} {
		withScene(t, func(s *scene) {
			var calls []*call
			for range 500 {
				calls = append(calls, s.get(noTimeout, s.fails(100*ms, err)))
				time.Sleep(ms)
			}
			for _, c := range calls {
				c.expectError(err, 300*ms)
			}
			s.expectLoads(500)
		})
	}
}

func TestConstantWritesRunFourLoadsAtMost(t *testing.T) {
	withScene(t, func(s *scene) {
		var calls []*call
		for range 2000 {
			s.write()
			calls = append(calls, s.get(time.Second, s.takes(100*ms)))
			time.Sleep(ms)
		}

		for _, c := range calls {
			c.expectFresh(200 * ms)
		}
		if _, most := s.counts(); most != 4 {
			s.Errorf("%d loads ran at once", most)
		}
	})
}

func TestConstantWritesToASlowBackendMissNoDeadline(t *testing.T) {
	withScene(t, func(s *scene) {
		var calls []*call
		for range 2000 {
			s.write()
			calls = append(calls, s.get(400*ms, s.takes(240*ms)))
			time.Sleep(ms)
		}
		for _, c := range calls {
			c.expectFresh(290 * ms)
		}
		if _, most := s.counts(); most > 12 {
			s.Errorf("%d loads ran at once", most)
		}
	})
}

func TestAPatientCallerDoesNotStarve(t *testing.T) {
	for name, hastyCall := range map[string]func(*scene){
		"short deadlines": func(s *scene) { s.get(20*ms, s.takes(100*ms)) },
		"cancellations":   func(s *scene) { time.AfterFunc(20*ms, s.get(noTimeout, s.takes(100*ms)).cancel) },
		"pages":           func(s *scene) { s.getMany(60*ms, many(s.takes(100*ms)), "k", "cold") },
	} {
		t.Run(name, func(t *testing.T) {
			withScene(t, func(s *scene) {
				var patient []*call
				for i := range 1000 {
					s.write()
					hastyCall(s)
					if i%150 == 50 {
						patient = append(patient, s.get(900*ms, s.takes(100*ms)))
					}
					time.Sleep(ms)
				}
				for _, c := range patient {
					c.expectFresh(300 * ms)
				}
			})
		})
	}
}

func TestLoadsThatKeepTimingOutDoNotHoldACallerUp(t *testing.T) {
	withScene(t, func(s *scene) {
		s.get(20*ms, s.takes(100*ms))
		patient := s.get(noTimeout, s.takes(100*ms))
		for range 50 {
			time.Sleep(15 * ms)
			s.get(20*ms, s.takes(100*ms))
		}
		patient.expectFresh(120 * ms)
	})
}

func TestACallerDoesNotRelyOnOthersForEver(t *testing.T) {
	withScene(t, func(s *scene) {
		s.get(noTimeout, s.hangs)
		patient := s.get(noTimeout, s.takes(10*ms))
		for range 20 {
			time.Sleep(1500 * ms)
			s.write()
			s.get(noTimeout, s.hangs)
		}
		patient.expectFresh(8*time.Second + 10*ms)
	})
}

// The loads that waiters start late have too little time. If new calls relied on those, all would go on failing.
func TestShortDeadlinesRecoverAfterASlowSpell(t *testing.T) {
	withScene(t, func(s *scene) {
		for range 500 {
			s.write()
			s.get(250*ms, s.takes(time.Second))
			time.Sleep(2 * ms)
		}

		var calls []*call
		for range 1000 {
			s.write()
			calls = append(calls, s.get(250*ms, s.takes(100*ms)))
			time.Sleep(2 * ms)
		}
		for _, c := range calls[250:] {
			c.expectFresh(250 * ms)
		}
	})
}

// reads returns a load that takes 10 ms, and then reads key through the cache with inner.
func (s *scene) reads(key string, inner getLoad) getLoad {
	return func(ctx context.Context, _ string) (int64, error) {
		time.Sleep(10 * ms)
		return s.cache.Get(ctx, key, inner)
	}
}

func (s *scene) getKey(key string, load getLoad) *call {
	return s.start(noTimeout, func(ctx context.Context, c *call) { c.value, c.err = s.cache.Get(ctx, key, load) })
}

func TestALoadDoesNotWaitForItself(t *testing.T) {
	for name, start := range map[string]func(s *scene, last getLoad) *call{
		"its own key": func(s *scene, last getLoad) *call { return s.get(noTimeout, s.reads("k", last)) },
		"through a hot key": func(s *scene, last getLoad) *call {
			return s.get(noTimeout, s.reads("b", s.reads("k", last)))
		},
		"through a cold key": func(s *scene, last getLoad) *call {
			return s.get(noTimeout, s.reads("cold", s.reads("k", last)))
		},
		"from a page": func(s *scene, last getLoad) *call {
			return s.getMany(noTimeout, many(s.reads("k", last)), "b", "k")
		},
		"in a page": func(s *scene, last getLoad) *call {
			return s.get(noTimeout, func(ctx context.Context, key string) (int64, error) {
				values, err := s.cache.GetMany(ctx, []string{key}, many(last))
				return values[key], err
			})
		},
	} {
		t.Run(name, func(t *testing.T) {
			withScene(t, func(s *scene) {
				s.pin("b")
				start(s, s.takes(10*ms)).expectFresh(30 * ms)
			})
		})
	}
}

func TestTwoLoadsThatReadEachOthersKeyDoNotDeadlock(t *testing.T) {
	withScene(t, func(s *scene) {
		s.pin("b")
		other := s.getKey("b", s.reads("k", s.takes(10*ms)))
		s.get(time.Second, s.reads("b", s.takes(10*ms))).expectFresh(time.Second)
		other.expectFresh(time.Second)
	})
}

func TestLoadsThatReadOtherKeysAreShared(t *testing.T) {
	withScene(t, func(s *scene) {
		s.pin("a", "b", "c")
		var calls []*call
		for _, key := range []string{"a", "b", "c"} {
			calls = append(calls, s.getKey(key, s.reads("k", s.takes(100*ms))))
		}
		time.Sleep(20 * ms)
		calls = append(calls, s.getKey("a", s.takes(time.Second)))
		for _, c := range calls {
			c.expectFresh(110 * ms)
		}
		s.expectLoads(1)
	})
}

func TestALoadThatReadsItsOwnKeyDecidesTheValue(t *testing.T) {
	withScene(t, func(s *scene) {
		var leaked context.Context
		c := s.get(noTimeout, func(ctx context.Context, key string) (int64, error) {
			leaked = context.WithoutCancel(ctx)
			inner, err := s.cache.Get(ctx, key, s.takes(ms))
			return inner + 100, err
		})
		c.wait()
		if stored, _ := s.cache.Lookup("k"); c.value != 100 || stored != 100 {
			s.Errorf("got %d and stored %d, want the outer load's 100", c.value, stored)
		}

		s.write()
		_, _ = s.cache.Get(leaked, "k", s.takes(ms))
		if _, kept := s.cache.Lookup("k"); !kept {
			s.Error("a context that has outlived its load keeps the key from being cached")
		}
	})
}

func TestLoadsNestedTwoDeepAreShared(t *testing.T) {
	withScene(t, func(s *scene) {
		var products atomic.Int64
		product := func(ctx context.Context, key string) (int64, error) {
			products.Add(1)
			return s.reads("brand", s.takes(100*ms))(ctx, key)
		}
		s.pin("brand")
		var calls []*call
		for i := range 50 {
			page := fmt.Sprint("page", i)
			s.pin(page)
			calls = append(calls, s.getKey(page, s.reads("k", product)))
			time.Sleep(ms)
		}
		for _, c := range calls {
			c.expectFresh(120 * ms)
		}
		if n := products.Load(); n != 1 {
			s.Errorf("the product was loaded %d times", n)
		}
	})
}

func TestLeadersThatAreCancelledStartNoStampede(t *testing.T) {
	withScene(t, func(s *scene) {
		leaders := make(chan context.CancelFunc, 100)
		var calls []*call
		for range 100 {
			calls = append(calls, s.start(noTimeout, func(ctx context.Context, c *call) {
				c.value, c.err = s.cache.Get(ctx, "k", func(ctx context.Context, key string) (int64, error) {
					leaders <- c.cancel
					return s.takes(200*ms)(ctx, key)
				})
			}))
		}
		for range 3 {
			time.Sleep(10 * ms)
			(<-leaders)()
		}
		for _, c := range calls {
			c.wait()
		}
		s.expectLoads(4)
	})
}

func TestAHastyLoadAndThenOneThatHangsFailNobodyElse(t *testing.T) {
	withScene(t, func(s *scene) {
		s.get(200*ms, s.takes(300*ms))
		s.get(time.Second, s.hangs)
		var calls []*call
		for range 100 {
			calls = append(calls, s.get(time.Second, s.takes(300*ms)))
		}
		for _, c := range calls {
			c.expectFresh(800 * ms)
		}
		s.expectLoads(3)
	})
}

func TestCancelledPagesDoNotEndTheWaitForAHealthyLoad(t *testing.T) {
	withScene(t, func(s *scene) {
		var calls []*call
		for range 50 {
			calls = append(calls, s.get(noTimeout, s.takes(200*ms)))
		}
		const pages = 10
		for range pages {
			time.Sleep(ms)
			s.getMany(noTimeout, many(s.takes(time.Hour)), "k", "cold").cancel()
		}
		for _, c := range calls {
			c.expectFresh(200 * ms)
		}
		s.expectLoads(1 + pages)
	})
}

func TestABackendThatHangsIsSparedByCallersThatCancel(t *testing.T) {
	withScene(t, func(s *scene) {
		for range 1000 {
			time.AfterFunc(100*ms, s.get(noTimeout, s.takes(time.Hour)).cancel)
			time.Sleep(ms)
		}
		if loads, _ := s.counts(); loads > 22 {
			s.Errorf("%d loads in ten timeouts", loads)
		}
	})
}
