package client

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hotkey/hotkey/internal/detect"
	"github.com/hotkey/hotkey/rules"
)

// offline returns a client without goroutines, whose one rule matches every key.
func offline(t testing.TB, interval time.Duration, threshold int, duration time.Duration) *Client {
	c := &Client{tally: newTally(), counts: newCounts(), alive: t.Context()}
	c.hot = newHotSet(1000, func(Change) {}, &c.counts.droppedKeys)
	rule := rules.Rule{Key: rules.Any, Interval: interval, Threshold: threshold, Duration: duration}
	c.hot.setRules(rules.NewSet([]rules.Rule{rule}))
	return c
}

// The client and the real detector, on a simulated clock.
func TestABusyKeyStaysHotAndAQuietOneCools(t *testing.T) {
	arena, err := detect.NewArena(detect.MinMemory, 1)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = arena.Close() }()
	for _, interval := range []time.Duration{1, 2, 5, 7, 60, 600} {
		for _, duration := range []time.Duration{6, 10, 60, 900} {
			checkBusyThenQuiet(t, arena, interval*time.Second, duration*time.Second)
		}
	}
}

// checkBusyThenQuiet uses a key once a sweep for a while, and then leaves it alone.
func checkBusyThenQuiet(t *testing.T, arena *detect.Arena, interval, duration time.Duration) {
	t.Helper()
	threshold := int(interval/sweepEvery) * 5 / 6 // one use a sweep is a fifth more
	c := offline(t, interval, threshold, duration)
	rule := c.hot.rules.Load().Match("k")
	counter := arena.NewCounter()
	defer counter.Close()
	batch := arena.NewBatch()

	start := time.Now()
	busyFor := 3 * (interval + duration)
	end := busyFor + rules.Suppression + duration + time.Second
	wasHot := false
	for now := time.Duration(0); now < end; now += sweepEvery {
		if now < busyFor {
			hot := c.IsHot("k")
			if wasHot && !hot {
				t.Fatalf("interval %v, duration %v: a gap at %v", interval, duration, now)
			}
			wasHot = hot
		}

		// This stands in for the reporter and the worker.
		c.tally.drain(func(s sum) { batch.Add([]byte("k"), 0, s.count(), rule) })
		c.hot.sweep(start.Add(now), func(_ string, _ *hotKey, _, report int64) {
			if report > 0 {
				batch.Add([]byte("k"), 0, report, rule)
			}
		})
		if pushes := counter.Count(batch, now, nil); len(pushes) > 0 {
			c.hot.markHot("k", RedisKey, 0, start.Add(now))
		}
	}

	if !wasHot || c.Peek("k") {
		t.Errorf("interval %v, duration %v: hot while busy %v, and long after %v",
			interval, duration, wasHot, c.Peek("k"))
	}
}

func TestKeysCoolOnTime(t *testing.T) {
	c := offline(t, time.Second, 1, time.Minute)
	start := time.Now()
	c.hot.markHot("pushed", RedisKey, 0, start)
	c.hot.markHot("joined late", RedisKey, 20*time.Second, start)
	c.hot.setPinned("pinned", true)
	expect := func(at time.Duration, want ...string) {
		t.Helper()
		c.hot.sweep(start.Add(at), nil)
		var got []string
		for _, key := range []string{"pushed", "joined late", "pinned"} {
			if c.Peek(key) {
				got = append(got, key)
			}
		}
		if !slices.Equal(got, want) {
			t.Errorf("at %v, hot are %q", at, got)
		}
	}
	expect(20*time.Second-1, "pushed", "joined late", "pinned")
	expect(20*time.Second, "pushed", "pinned")
	c.hot.setRules(rules.NewSet([]rules.Rule{{Key: rules.Any, Duration: 30 * time.Second}}))
	expect(30*time.Second-1, "pushed", "pinned")
	expect(30*time.Second, "pinned")
	c.hot.remove("pinned")
	expect(time.Hour, "pinned")
}

func TestBuffersAreBounded(t *testing.T) {
	c := offline(t, time.Second, 100, time.Minute)
	for i := range 400_000 {
		c.IsHot(fmt.Sprint(i))
		if i < 1100 {
			c.hot.markHot(fmt.Sprint("hot", i), RedisKey, 0, time.Now())
		}
	}

	var kept int64
	c.tally.drain(func(s sum) { kept += s.count() })
	dropped := c.counts.droppedUses.Value()
	if kept != tallyShards*shardKeys || kept+dropped != 400_000 {
		t.Errorf("kept %d uses and dropped %d", kept, dropped)
	}
	if n := c.counts.droppedKeys.Load(); n != 100 {
		t.Errorf("dropped %d hot keys, want 100", n)
	}
	if len(c.tally.urgent) != 1 {
		t.Error("a full tally did not ask for an early report")
	}
}

func TestCountingAllocatesNothing(t *testing.T) {
	c := offline(t, time.Second, 1<<30, time.Minute)
	c.hot.markHot("sku__1", RedisKey, 0, time.Now())
	useHotAndCold := func() {
		c.IsHot("sku__1")
		c.IsHot("sku__2")
	}
	if n := testing.AllocsPerRun(5000, useHotAndCold); n != 0 {
		t.Errorf("a use takes %v allocations", n)
	}
}

// A store is a backend whose reads take a second.
type store struct {
	value, loads atomic.Int64
	err          error
}

func (s *store) load(ctx context.Context, _ string) (int64, error) {
	s.loads.Add(1)
	value := s.value.Load()
	select {
	case <-time.After(time.Second):
		return value, s.err
	case <-ctx.Done():
		return 0, ctx.Err()
	}
}

// withCache runs test on a fake clock, with the key "k" pinned and values kept for a minute.
func withCache(t *testing.T, config CacheConfig[int64], test func(*testing.T, *Cache[int64], *store)) {
	synctest.Test(t, func(t *testing.T) {
		c := offline(t, time.Second, 100, time.Minute)
		c.hot.setPinned("k", true)
		cache, err := NewCache(c, config)
		if err != nil {
			t.Fatal(err)
		}
		test(t, cache, new(store))
	})
}

func expectGet(t *testing.T, cache *Cache[int64], s *store, key string, value, loads int64) {
	t.Helper()
	got, err := cache.Get(t.Context(), key, s.load)
	if got != value || !errors.Is(err, s.err) || s.loads.Load() != loads {
		t.Errorf("Get(%q) = %d, %v after %d loads; want %d after %d", key, got, err, s.loads.Load(), value, loads)
	}
}

func TestLoadsOnceWhileHotAndAlwaysWhileCold(t *testing.T) {
	withCache(t, CacheConfig[int64]{}, func(t *testing.T, cache *Cache[int64], s *store) {
		var callers sync.WaitGroup
		for range 100 {
			callers.Go(func() { expectGet(t, cache, s, "k", 0, 1) })
		}
		callers.Wait()
		expectGet(t, cache, s, "cold", 0, 2)
		expectGet(t, cache, s, "cold", 0, 3)
		s.value.Store(1)
		time.Sleep(57*time.Second - 1)
		expectGet(t, cache, s, "k", 0, 3)
		time.Sleep(2 * time.Nanosecond) // a minute after the load began
		expectGet(t, cache, s, "k", 1, 4)
	})
}

func TestALoadUnderWayCannotUndoAnInvalidation(t *testing.T) {
	withCache(t, CacheConfig[int64]{}, func(t *testing.T, cache *Cache[int64], s *store) {
		slowLoad := func(context.Context, string) (int64, error) {
			time.Sleep(5 * time.Second)
			return 0, nil
		}
		go func() { _, _ = cache.Get(t.Context(), "k", slowLoad) }()
		synctest.Wait()
		s.value.Store(1)
		cache.client.hot.invalidate("k")
		expectGet(t, cache, s, "k", 1, 1)
		time.Sleep(5 * time.Second)
		expectGet(t, cache, s, "k", 1, 1)
	})
}

func TestOnlyNotFoundIsRemembered(t *testing.T) {
	withCache(t, CacheConfig[int64]{}, func(t *testing.T, cache *Cache[int64], s *store) {
		s.err = errors.New("the database is down")
		expectGet(t, cache, s, "k", 0, 1)
		s.err = fmt.Errorf("product: %w", ErrNotFound)
		expectGet(t, cache, s, "k", 0, 2)
		expectGet(t, cache, s, "k", 0, 2)
		if _, found := cache.Lookup("k"); found {
			t.Error(`Lookup takes "not found" for a value`)
		}
	})
}

func TestOneCallersTroubleIsNotTheOthers(t *testing.T) {
	withCache(t, CacheConfig[int64]{}, func(t *testing.T, cache *Cache[int64], s *store) {
		short, cancel := context.WithTimeout(t.Context(), 500*time.Millisecond)
		defer cancel()
		for range 2 { // one leads and one waits
			go func() {
				if _, err := cache.Get(short, "k", s.load); !errors.Is(err, context.DeadlineExceeded) {
					t.Errorf("a caller with a timeout got %v", err)
				}
			}()
			synctest.Wait()
		}
		s.value.Store(1)
		if got, err := cache.Get(t.Context(), "k", s.load); got != 1 || err != nil {
			t.Errorf("the caller without a timeout got %d, %v", got, err)
		}

		cache.client.hot.invalidate("k")
		go func() {
			defer func() { _ = recover() }()
			_, _ = cache.Get(t.Context(), "k", func(context.Context, string) (int64, error) {
				time.Sleep(time.Second)
				panic("oops")
			})
		}()
		synctest.Wait()
		expectGet(t, cache, s, "k", 1, s.loads.Load()+1)
	})
}

func TestSetAndWeight(t *testing.T) {
	weigh := CacheConfig[int64]{MaxWeight: 100, Weigh: func(_ string, v int64) uint32 { return uint32(v) }}
	withCache(t, weigh, func(t *testing.T, cache *Cache[int64], s *store) {
		if !cache.Set("k", 7) || cache.Set("cold", 7) {
			t.Error("Set must keep a hot key's value, and no other")
		}
		if !cache.ForceSet("forced", 8) || !cache.client.Peek("forced") {
			t.Error("ForceSet must make a cold key hot")
		}
		expectGet(t, cache, s, "k", 7, 0)
		if value, _ := cache.Lookup("forced"); value != 8 {
			t.Errorf("Lookup = %d", value)
		}

		for i := range 50 {
			cache.ForceSet(fmt.Sprint(i), 10)
		}
		cache.values.CleanUp()
		if cache.values.WeightedSize() > 100 {
			t.Errorf("the values weigh %d", cache.values.WeightedSize())
		}
		if _, err := NewCache(cache.client, CacheConfig[int64]{MaxWeight: 1}); err == nil {
			t.Error("a weight without Weigh was accepted")
		}
	})
}
