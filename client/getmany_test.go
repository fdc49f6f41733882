package client

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"
)

type manyLoad = func(context.Context, []string) (map[string]int64, error)

// many returns a load that gives every key the result of one call of load.
func many(load getLoad) manyLoad {
	return func(ctx context.Context, keys []string) (map[string]int64, error) {
		value, err := load(ctx, keys[0])
		values := map[string]int64{}
		for _, key := range keys {
			values[key] = value
		}
		return values, err
	}
}

// askedFor returns load, with a check that it is called for exactly these keys.
func (s *scene) askedFor(load manyLoad, want ...string) manyLoad {
	return func(ctx context.Context, keys []string) (map[string]int64, error) {
		if !slices.Equal(keys, want) {
			s.Errorf("load was asked for %q, want %q", keys, want)
		}
		return load(ctx, keys)
	}
}

func (s *scene) pin(keys ...string) {
	for _, key := range keys {
		s.cluster.Pin(key)
	}
}

// getMany starts a GetMany. The call's value is that of the key "k".
func (s *scene) getMany(timeout time.Duration, load manyLoad, keys ...string) *call {
	return s.start(timeout, func(ctx context.Context, c *call) {
		c.values, c.err = s.cache.GetMany(ctx, keys, load)
		c.value = c.values["k"]
	})
}

func (c *call) expectValues(want map[string]int64, wantErr error) {
	c.scene.Helper()
	c.wait()
	if !maps.Equal(c.values, want) || !errors.Is(c.err, wantErr) {
		c.scene.Errorf("got %v, %v; want %v, %v", c.values, c.err, want, wantErr)
	}
}

func TestGetManyLoadsWhatIsMissingOnce(t *testing.T) {
	withScene(t, func(s *scene) {
		s.pin("kept", "loading")
		s.cache.Set("kept", 7)
		s.value.Store(1)
		s.getMany(noTimeout, many(s.takes(100*ms)), "loading")

		s.value.Store(2)
		load := s.askedFor(many(s.takes(10*ms)), "cold", "k", "loading")
		page := s.getMany(noTimeout, load, "cold", "kept", "k", "loading", "k", "cold")
		page.expectValues(map[string]int64{"cold": 2, "kept": 7, "k": 2, "loading": 2}, nil)
		s.expectLoads(2)

		stats := s.cache.core.Stats()
		got := []uint64{stats.HotHits, stats.Uses - stats.HotHits, stats.CacheHits, stats.Loads}
		if want := []uint64{4, 1, 1, 2}; !slices.Equal(got, want) {
			s.Errorf("hot uses, cold uses, hits and loads are %v, want %v", got, want)
		}

		s.getMany(noTimeout, load, "k", "kept").expectValues(map[string]int64{"k": 2, "kept": 7}, nil)
		s.getMany(noTimeout, load).expectValues(map[string]int64{}, nil)
		s.expectLoads(2)
	})
}

func TestGetManyRemembersNotFound(t *testing.T) {
	withScene(t, func(s *scene) {
		s.pin("unasked")
		findsOther := func(context.Context, []string) (map[string]int64, error) {
			defer s.track()()
			time.Sleep(10 * ms)
			return map[string]int64{"unasked": 1}, nil
		}
		page := s.getMany(noTimeout, findsOther, "k", "cold")
		s.get(noTimeout, s.takes(ms)).expectError(ErrNotFound, 10*ms)
		page.expectValues(map[string]int64{}, nil)

		s.get(noTimeout, s.takes(ms)).expectError(ErrNotFound, 0)
		s.getMany(noTimeout, findsOther, "k").expectValues(map[string]int64{}, nil)
		s.expectLoads(1)
		if _, kept := s.cache.Lookup("unasked"); kept {
			s.Error("a key that nobody asked for was stored")
		}

		s.write()
		s.get(noTimeout, s.fails(10*ms, fmt.Errorf("product: %w", ErrNotFound)))
		s.getMany(noTimeout, findsOther, "k").expectValues(map[string]int64{}, nil)
		s.expectLoads(2)
	})
}

func TestGetManyReturnsWhatItHadWithAnError(t *testing.T) {
	for _, err := range []error{errDown, ErrNotFound} {
		withScene(t, func(s *scene) {
			s.pin("kept")
			s.cache.Set("kept", 7)
			page := s.getMany(noTimeout, many(s.fails(10*ms, err)), "kept", "k", "cold")
			s.value.Add(1)
			waiter := s.get(noTimeout, s.takes(10*ms))

			page.expectValues(map[string]int64{"kept": 7}, err)
			waiter.expectFresh(20 * ms)
		})
	}
}

func TestGetManyCannotPutAnOldValueBack(t *testing.T) {
	withScene(t, func(s *scene) {
		old := s.getMany(noTimeout, many(s.takes(500*ms)), "k", "cold")
		s.write()
		s.pin("cold")
		s.getMany(noTimeout, many(s.takes(10*ms)), "k").expectFresh(10 * ms)

		old.wait()
		if value, _ := s.cache.Lookup("k"); value != 1 {
			s.Errorf("the stored value is %d", value)
		}
		if _, kept := s.cache.Lookup("cold"); kept {
			s.Error("a value that was loaded before its key turned hot was stored")
		}
	})
}

func TestGetManySharesNoSliceOrMap(t *testing.T) {
	withScene(t, func(s *scene) {
		keys := []string{"k", "cold"}
		loaded := map[string]int64{"k": 1, "cold": 2}
		page := s.getMany(noTimeout, func(_ context.Context, missing []string) (map[string]int64, error) {
			slices.Reverse(missing)
			return loaded, nil
		}, keys...)

		page.wait()
		clear(loaded)
		page.expectValues(map[string]int64{"k": 1, "cold": 2}, nil)
		if keys[0] != "k" {
			s.Errorf("the caller's keys are now %q", keys)
		}
	})
}

func TestGetManyWaitsForLoadsThatCoverAllItsKeys(t *testing.T) {
	withScene(t, func(s *scene) {
		s.pin("b")
		s.get(noTimeout, s.takes(10*ms))
		s.getKey("b", s.takes(20*ms))
		s.getMany(noTimeout, many(s.fails(15*ms, errDown)), "b", "cold") // its failure wakes the page, which has "k" by then
		s.getMany(noTimeout, many(s.takes(ms)), "k", "b").expectValues(map[string]int64{"k": 0, "b": 0}, nil)
		if hits := s.cache.core.Stats().CacheHits; hits != 2 {
			s.Errorf("%d hits, want 2", hits)
		}
		s.expectLoads(3)
	})
}

func TestGetManyLoadsOnlyWhatOthersDidNotBring(t *testing.T) {
	for name, test := range map[string]struct {
		load  func(*scene) getLoad
		limit time.Duration
	}{
		"a hang":   {func(s *scene) getLoad { return s.hangs }, 60 * ms},
		"an error": {func(s *scene) getLoad { return s.fails(20*ms, errDown) }, 30 * ms},
	} {
		t.Run(name, func(t *testing.T) {
			withScene(t, func(s *scene) {
				s.pin("b")
				s.getKey("b", s.takes(10*ms))
				s.get(noTimeout, test.load(s))
				s.getMany(100*ms, s.askedFor(many(s.takes(10*ms)), "k"), "b", "k").expectFresh(test.limit)
				s.expectLoads(3)
			})
		})
	}
}

func TestALoadWithAColdKeyIsNotCancelled(t *testing.T) {
	withScene(t, func(s *scene) {
		s.get(noTimeout, s.takes(100*ms))
		page := s.getMany(noTimeout, many(s.takes(500*ms)), "k", "cold")
		failing := s.getMany(noTimeout, many(s.fails(500*ms, errDown)), "k", "cold")
		page.expectValues(map[string]int64{"k": 0, "cold": 0}, nil)
		failing.expectValues(map[string]int64{"k": 0}, errDown)
	})
}

func TestAnotherPagesBadKeyFailsNobodyElse(t *testing.T) {
	withScene(t, func(s *scene) {
		s.pin("bad")
		var bad []*call
		for range 50 {
			bad = append(bad, s.getMany(noTimeout, many(s.fails(10*ms, errDown)), "k", "bad"))
		}
		one := s.get(noTimeout, s.takes(10*ms))
		page := s.getMany(noTimeout, many(s.takes(10*ms)), "k")

		one.expectFresh(35 * ms)
		page.expectFresh(35 * ms)
		for _, c := range bad {
			c.expectError(errDown, 30*ms)
		}
	})
}

func TestADeadBackendBuildsNoQueueOfPages(t *testing.T) {
	withScene(t, func(s *scene) {
		var keys []string
		for i := range 30 {
			keys = append(keys, fmt.Sprint(i))
		}
		s.pin(keys...)
		load := many(s.fails(100*ms, errDown))
		s.getMany(noTimeout, load, keys...)

		var calls []*call
		for i := range 500 {
			calls = append(calls, s.getMany(noTimeout, load, keys[0], keys[1+i%29]))
			time.Sleep(ms)
		}
		for _, c := range calls {
			c.expectError(errDown, 300*ms)
		}
	})
}
