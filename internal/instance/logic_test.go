package instance

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/hotkey/hotkey/internal/detect"
	"github.com/hotkey/hotkey/rules"
)

// bare returns an instance without a cluster or goroutines, whose one rule matches every key.
func bare(t *testing.T, interval time.Duration, threshold int, duration time.Duration) *Instance {
	in := newInstance(Config{App: "shop", MaxHotKeys: 1000})
	t.Cleanup(in.stop)
	rule := rules.Rule{Key: rules.Any, Interval: interval, Threshold: threshold, Duration: duration}
	in.hot.setRules(rules.NewSet([]rules.Rule{rule}))
	return in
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
	in := bare(t, interval, threshold, duration)
	rule := in.hot.rules.Load().Match("k")
	counter := arena.NewCounter()
	defer counter.Close()
	batch := arena.NewBatch()

	start := time.Now()
	busyFor := 3 * (interval + duration)
	end := busyFor + rules.Suppression + duration + time.Second
	wasHot := false
	for now := time.Duration(0); now < end; now += sweepEvery {
		if now < busyFor {
			hot := in.Use("k", 1, RedisKey) != nil
			if wasHot && !hot {
				t.Fatalf("interval %v, duration %v: a gap at %v", interval, duration, now)
			}
			wasHot = hot
		}

		// This stands in for the reporter and the worker.
		in.tally.drain(func(key []byte, s *sum) { batch.Add(key, 0, int64(s.count), rule) })
		in.hot.sweep(start.Add(now), func(_ string, _ *HotKey, _, report int64) {
			if report > 0 {
				batch.Add([]byte("k"), 0, report, rule)
			}
		})
		if pushes := counter.Count(batch, now, nil); len(pushes) > 0 {
			in.hot.markHot("k", RedisKey, 0, nil, start.Add(now))
		}
	}

	if !wasHot || in.Peek("k") != nil {
		t.Errorf("interval %v, duration %v: hot while busy %v, and long after %v",
			interval, duration, wasHot, in.Peek("k") != nil)
	}
}

func TestKeysCoolOnTime(t *testing.T) {
	in := bare(t, time.Second, 1, time.Minute)
	start := time.Now()
	in.hot.markHot("pushed", RedisKey, 0, nil, start)
	in.hot.markHot("joined late", RedisKey, 20*time.Second, nil, start)
	in.hot.pin("pinned", 0)
	expect := func(at time.Duration, want ...string) {
		t.Helper()
		in.hot.sweep(start.Add(at), nil)
		var got []string
		for _, key := range []string{"pushed", "joined late", "pinned"} {
			if in.Peek(key) != nil {
				got = append(got, key)
			}
		}
		if !slices.Equal(got, want) {
			t.Errorf("at %v, hot are %q", at, got)
		}
	}
	expect(20*time.Second-1, "pushed", "joined late", "pinned")
	expect(20*time.Second, "pushed", "pinned")
	in.hot.setRules(rules.NewSet([]rules.Rule{{Key: rules.Any, Duration: 30 * time.Second}}))
	expect(30*time.Second-1, "pushed", "pinned")
	expect(30*time.Second, "pinned")
	in.hot.remove("pinned")
	expect(time.Hour, "pinned")
}

func TestBuffersAreBounded(t *testing.T) {
	in := bare(t, time.Second, 100, time.Minute)
	for i := range 400_000 {
		in.Use(fmt.Sprint(i), 1, RedisKey)
		if i < 1100 {
			in.hot.markHot(fmt.Sprint("hot", i), RedisKey, 0, nil, time.Now())
		}
	}

	var kept int64
	in.tally.drain(func(_ []byte, s *sum) { kept += int64(s.count) })
	dropped := in.counts.droppedUses.Value()
	if kept != maxTallyKeys || kept+dropped != 400_000 {
		t.Errorf("kept %d uses and dropped %d", kept, dropped)
	}
	if n := in.counts.droppedKeys.Load(); n != 100 {
		t.Errorf("dropped %d hot keys, want 100", n)
	}
	if len(in.tally.urgent) != 1 {
		t.Error("a full tally did not ask for an early report")
	}
}

func TestCountingAllocatesNothing(t *testing.T) {
	in := bare(t, time.Second, 1<<30, time.Minute)
	in.hot.markHot("sku__1", RedisKey, 0, nil, time.Now())
	useHotAndCold := func() {
		in.Use("sku__1", 1, RedisKey)
		in.Use("sku__2", 1, RedisKey)
	}
	if n := testing.AllocsPerRun(5000, useHotAndCold); n != 0 {
		t.Errorf("a use takes %v allocations", n)
	}
}
