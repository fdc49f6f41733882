package client

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hotkey/hotkey/internal/instance"
	"github.com/hotkey/hotkey/internal/testkit"
)

// A stress is a cache on the real clock, whose callers run in parallel as they cannot in a scene.
type stress struct {
	*testing.T
	cache   *Cache[int64]
	cluster *instance.StandIn
	keys    []string
	backend map[string]*stressedKey
}

type stressedKey struct {
	writing     sync.Mutex
	value       atomic.Int64
	invalidated atomic.Int64 // the last value whose invalidation has returned
}

func newStress(t *testing.T) *stress {
	c, cluster := standIn(t)
	cache, err := NewCache(c, CacheConfig[int64]{})
	testkit.Must(t, err)
	s := &stress{T: t, cache: cache, cluster: cluster, keys: []string{"a", "b", "c", "d"}, backend: map[string]*stressedKey{}}
	for _, key := range s.keys {
		s.backend[key] = new(stressedKey)
		testkit.Must(t, cluster.Heat(key))
	}
	return s
}

// shuffled returns n of the keys, in any order.
func (s *stress) shuffled(n int) []string {
	var keys []string
	for _, i := range rand.Perm(len(s.keys))[:n] {
		keys = append(keys, s.keys[i])
	}
	return keys
}

// write changes a key, and drops its value in one of the two ways.
func (s *stress) write(key string) {
	k := s.backend[key]
	k.writing.Lock()
	defer k.writing.Unlock()
	value := k.value.Add(1)
	var err error
	if rand.N(10) == 0 {
		s.cluster.Cool(key)
		err = s.cluster.Heat(key)
	} else {
		err = s.cache.core.Invalidate(s.Context(), key)
	}
	if err != nil {
		s.Error(err)
	}
	k.invalidated.Store(value)
}

func (s *stress) load(_ context.Context, keys []string) (map[string]int64, error) {
	values := map[string]int64{}
	for _, key := range keys {
		values[key] = s.backend[key].value.Load()
	}
	runtime.Gosched()
	return values, nil
}

// read checks that a GetMany returns fresh values, or the error of its own load.
func (s *stress) read(keys []string) {
	atLeast := map[string]int64{}
	for _, key := range keys {
		atLeast[key] = s.backend[key].invalidated.Load()
	}

	ctx, cancel := context.WithCancel(s.Context())
	defer cancel()
	var ownErr error
	values, err := s.cache.GetMany(ctx, keys, func(ctx context.Context, keys []string) (map[string]int64, error) {
		values, _ := s.load(ctx, keys)
		switch rand.N(10) {
		case 0:
			cancel()
			ownErr = fmt.Errorf("query: %w", ctx.Err())
		case 1:
			_, ownErr = s.cache.GetMany(ctx, s.shuffled(2), s.load)
		}
		return values, ownErr
	})

	if err != nil && !errors.Is(err, ownErr) {
		s.Errorf("got %v, but the call's own load returned %v", err, ownErr)
	}
	for _, key := range keys {
		value, found := values[key]
		if found && value < atLeast[key] {
			s.Errorf("got write %d of %q after write %d was invalidated", value, key, atLeast[key])
		}
		if !found && err == nil {
			s.Errorf("%q is missing from a result", key)
		}
	}
}

func TestParallelReadsAndWrites(t *testing.T) {
	s := newStress(t)
	var callers sync.WaitGroup
	for range 32 {
		callers.Go(func() {
			for range 1000 {
				if rand.N(2) == 0 {
					s.write(s.shuffled(1)[0])
				}
				s.read(s.shuffled(1 + rand.N(len(s.keys))))
			}
		})
	}
	callers.Wait()
	if n := s.cache.loading.Size(); n > 0 {
		t.Errorf("%d keys are still listed as loading", n)
	}
}

func TestAParallelStampedeOfPagesCostsOneLoad(t *testing.T) {
	s := newStress(t)
	for range 200 {
		for _, key := range s.keys {
			s.write(key)
		}
		began := time.Now()
		before := s.cache.core.Stats().Loads
		var callers sync.WaitGroup
		for range 32 {
			callers.Go(func() { _, _ = s.cache.GetMany(t.Context(), s.shuffled(len(s.keys)), s.load) })
		}
		callers.Wait()

		stalled := time.Since(began) >= maxTime/2 // on a busy machine, and then a further load is right
		if loads := s.cache.core.Stats().Loads - before; loads != 1 && !stalled {
			t.Fatalf("%d loads, want 1", loads)
		}
	}
}
