package client

import (
	"fmt"
	"slices"
	"testing"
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
		c.tally.drain(func(key []byte, s *sum) { batch.Add(key, 0, int64(s.count), rule) })
		c.hot.sweep(start.Add(now), func(_ string, _ *hotKey, _, report int64) {
			if report > 0 {
				batch.Add([]byte("k"), 0, report, rule)
			}
		})
		if pushes := counter.Count(batch, now, nil); len(pushes) > 0 {
			c.hot.markHot("k", RedisKey, 0, nil, start.Add(now))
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
	c.hot.markHot("pushed", RedisKey, 0, nil, start)
	c.hot.markHot("joined late", RedisKey, 20*time.Second, nil, start)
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
			c.hot.markHot(fmt.Sprint("hot", i), RedisKey, 0, nil, time.Now())
		}
	}

	var kept int64
	c.tally.drain(func(_ []byte, s *sum) { kept += int64(s.count) })
	dropped := c.counts.droppedUses.Value()
	if kept != maxTallyKeys || kept+dropped != 400_000 {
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
	c.hot.markHot("sku__1", RedisKey, 0, nil, time.Now())
	useHotAndCold := func() {
		c.IsHot("sku__1")
		c.IsHot("sku__2")
	}
	if n := testing.AllocsPerRun(5000, useHotAndCold); n != 0 {
		t.Errorf("a use takes %v allocations", n)
	}
}
