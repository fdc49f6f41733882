package client

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hotkey/hotkey/internal/instance"
	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/rules"
)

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

// standIn returns a client without a network, with the key "k" pinned and values kept for a minute.
func standIn(t testing.TB) (*Client, *instance.StandIn) {
	config := instance.Config{App: "shop"}
	testkit.Must(t, config.Complete())
	in, cluster := instance.NewStandIn(config)
	t.Cleanup(in.Close)
	cluster.SetRules(anyKeyFor(time.Minute))
	cluster.Pin("k")
	return (*Client)(in), cluster
}

func anyKeyFor(duration time.Duration) []rules.Rule {
	return []rules.Rule{{Key: rules.Any, Interval: time.Second, Threshold: 100, Duration: duration}}
}

// withCache runs test on a fake clock, with the client of standIn.
func withCache(t *testing.T, config CacheConfig[int64], test func(*testing.T, *Cache[int64], *store)) {
	synctest.Test(t, func(t *testing.T) {
		c, _ := standIn(t)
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
		testkit.Must(t, cache.core.Invalidate(t.Context(), "k"))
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

		testkit.Must(t, cache.core.Invalidate(t.Context(), "k"))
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
		if !cache.ForceSet("forced", 8) || cache.core.Peek("forced") == nil {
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
		if _, err := NewCache((*Client)(cache.core), CacheConfig[int64]{MaxWeight: 1}); err == nil {
			t.Error("a weight without Weigh was accepted")
		}
	})
}
