package detect

import (
	"fmt"
	"math"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"time"
	"unsafe"

	"github.com/hotkey/hotkey/rules"
)

func newArena(t testing.TB, limit int64) *Arena {
	t.Helper()
	a, err := NewArena(limit, 2)
	if err != nil {
		t.Fatal(err)
	}
	a.seeds = newSeeds(rand.New(rand.NewPCG(1, 2)))
	t.Cleanup(func() { _ = a.Close() })
	return a
}

// A feeder counts for one app, a batch at a time.
type feeder struct {
	*Counter
	batch *Batch
}

func newFeeder(a *Arena) feeder { return feeder{a.NewCounter(), a.NewBatch()} }

// use counts each key once and returns those that turn hot.
func (f feeder) use(now time.Duration, rule *rules.Rule, keys ...string) (hot []Hot) {
	for _, key := range keys {
		if f.batch.Add([]byte(key), 0, 1, rule) {
			hot = f.Count(f.batch, now, hot)
		}
	}
	return f.Count(f.batch, now, hot)
}

func numbered(prefix string, n int) []string {
	keys := make([]string, n)
	for i := range keys {
		keys[i] = fmt.Sprint(prefix, i)
	}
	return keys
}

func rule(interval time.Duration, threshold int) *rules.Rule {
	return &rules.Rule{Interval: interval, Threshold: threshold}
}

func TestEveryKeyIsFoundExactlyOnceWhileTablesGrow(t *testing.T) {
	f, r := newFeeder(newArena(t, 32<<20)), rule(time.Minute, 3)
	keys := numbered("k", 200_000)
	for round, want := range []int{0, 0, len(keys), 0} {
		if got := len(f.use(time.Second, r, keys...)); got != want {
			t.Fatalf("round %d: %d keys turned hot, want %d", round+1, got, want)
		}
	}
	f.check(t)
	if u := f.Sweep(time.Second); math.Abs(float64(u.Keys-len(keys))) > 2000 || u.Evicted != 0 {
		t.Errorf("usage is %+v", u)
	}
	if u := f.Sweep(2 * time.Minute); u.Keys != 0 || u.Bytes != 0 || f.arena.Used() != 0 {
		t.Errorf("after expiry, usage is %+v and the arena has %d bytes out", u, f.arena.Used())
	}
}

func TestReturningKeysAndNewKeysDoNotShareAWindow(t *testing.T) {
	f, r := newFeeder(newArena(t, MinMemory)), rule(time.Second, 2)
	f.use(0, r, numbered("old", 400)...)
	both := append(numbered("old", 400), numbered("new", 400)...)
	f.use(time.Minute, r, both...)
	if got := len(f.use(time.Minute, r, both...)); got != len(both) {
		t.Errorf("%d of %d keys turned hot", got, len(both))
	}
}

func TestCountsSaturate(t *testing.T) {
	f, r := newFeeder(newArena(t, MinMemory)), rule(time.Second, math.MaxInt32)
	for _, count := range []int64{1 << 32, math.MaxInt64, 1} {
		f.batch.Add([]byte("k"), 0, count, r)
	}
	if hot := f.Count(f.batch, 0, nil); len(hot) != 1 || hot[0].Count != math.MaxUint32 {
		t.Errorf("got %+v", hot)
	}
}

func TestEditedRule(t *testing.T) {
	f := newFeeder(newArena(t, MinMemory))
	f.use(0, rule(time.Minute, 10), "a", "a", "b", "b")
	if hot := f.use(0, rule(time.Minute, 3), "a"); len(hot) != 1 {
		t.Error("a new threshold lost the counts")
	}
	if hot := f.use(30*time.Second, rule(time.Second, 3), "b"); len(hot) != 0 {
		t.Error("counts from a longer interval were carried into a shorter one")
	}
}

func TestAnotherIntervalDoesNotEndASuppression(t *testing.T) {
	f, long, short := newFeeder(newArena(t, MinMemory)), rule(time.Minute, 3), rule(time.Second, 3)
	f.use(0, long, "k", "k")
	if hot := f.use(0, short, "k", "k", "k"); len(hot) != 1 {
		t.Fatal("the key did not turn hot")
	}
	if hot := f.use(time.Second, long, "k", "k", "k"); len(hot) != 0 {
		t.Error("it was pushed again")
	}
}

func TestAnExpiredWindowOfAnotherIntervalDoesNotEndASuppression(t *testing.T) {
	f, short, long := newFeeder(newArena(t, MinMemory)), rule(time.Second, 2), rule(2*time.Second, 2)
	keys := numbered("k", 100)
	f.use(0, short, keys...)
	f.use(500*time.Millisecond, long, keys...)
	first := f.use(1200*time.Millisecond, long, keys...)
	again := f.use(1300*time.Millisecond, short, append(keys, keys...)...)
	if len(first) != len(keys) || len(again) > 0 {
		t.Errorf("%d keys were pushed, and %d again", len(first), len(again))
	}
}

func TestForgetDropsTheCountsOfEveryInterval(t *testing.T) {
	f, long, short := newFeeder(newArena(t, MinMemory)), rule(rules.MaxInterval, 2), rule(time.Second, 2)
	f.use(0, long, "k")
	f.use(0, short, "k")
	f.Forget([]byte("k"))
	if hot := append(f.use(0, long, "k"), f.use(0, short, "k")...); len(hot) != 0 {
		t.Errorf("got %+v", hot)
	}
}

func TestOldCountsDoNotReturnWhenTicksWrap(t *testing.T) {
	f, r := newFeeder(newArena(t, MinMemory)), rule(time.Minute, 2)
	keys := numbered("k", 100)
	f.use(0, r, keys...)
	const wrap = (tickMask + 1) * tick
	for now := time.Duration(0); now < wrap; now += 30 * time.Second {
		f.use(now, rule(time.Minute, 1000), numbered("keeps the shards busy", 40)...)
	}
	if hot := f.use(wrap, r, keys...); len(hot) > 0 {
		t.Errorf("%d keys turned hot", len(hot))
	}
}

func TestLoopsShareCounts(t *testing.T) {
	arena := newArena(t, 16<<20)
	c, r, keys := arena.NewCounter(), rule(time.Minute, 4), numbered("k", 30_000)
	var pushed atomic.Int64
	var loops sync.WaitGroup
	for i := range 4 {
		loops.Go(func() {
			pushed.Add(int64(len(feeder{c, arena.NewBatch()}.use(time.Duration(i)*time.Second, r, keys...))))
			c.Sweep(0)
		})
	}
	if loops.Wait(); pushed.Load() != int64(len(keys)) {
		t.Errorf("%d of %d keys turned hot", pushed.Load(), len(keys))
	}
}

func TestABatchSumsRepeatsOnlyWithinItself(t *testing.T) {
	f, r := newFeeder(newArena(t, 4<<20)), rule(time.Minute, 30)
	keys := numbered("k", 3000)
	random := rand.New(rand.NewPCG(1, 2))
	uses, pushed := map[string]int{}, map[string]bool{}
	for range 100 {
		batch := make([]string, random.IntN(2000))
		for i := range batch {
			batch[i] = keys[random.IntN(1+random.IntN(len(keys)))]
			uses[batch[i]]++
		}
		for _, h := range f.use(0, r, batch...) {
			pushed[string(h.Key)] = true
		}
		for _, key := range batch {
			if pushed[key] != (uses[key] >= r.Threshold) {
				t.Fatalf("%s has %d uses, and pushed is %v", key, uses[key], pushed[key])
			}
		}
	}
}

func TestWindowsAndBucketsAreOneCacheLine(t *testing.T) {
	if w, b := unsafe.Sizeof(window{}), unsafe.Sizeof(bucket{}); w != 64 || b != 64 {
		t.Errorf("a window is %d bytes and a bucket %d", w, b)
	}
}

func BenchmarkCount(b *testing.B) {
	f, r := newFeeder(newArena(b, 256<<20)), rule(2*time.Second, math.MaxInt32)
	text := make([]byte, 0, 14<<21)
	for range 1 << 21 {
		text = fmt.Appendf(text, "sku__%09d", rand.IntN(1_000_000))
	}
	for i := 0; b.Loop(); i++ {
		if f.batch.Add(text[i%(1<<21)*14:][:14], 0, 1, r) {
			f.Count(f.batch, time.Duration(i)*60, nil)
		}
	}
}

func TestARepeatIsNotAddedToAnEntryOfAnEarlierRound(t *testing.T) {
	f, r := newFeeder(newArena(t, MinMemory)), rule(time.Minute, 2)
	f.use(time.Second, r, "k")
	f.batch.round-- // as after 65,536 rounds
	if hot := f.use(time.Second, r, "k"); len(hot) != 1 {
		t.Errorf("the second use made %d keys hot", len(hot))
	}
}

func TestTheFullestSmallWindowReachesItsThreshold(t *testing.T) {
	for _, threshold := range []int{slices * maxSmall, slices*maxSmall + 1} {
		f, r := newFeeder(newArena(t, MinMemory)), rule(time.Second, threshold)
		for use := range threshold {
			slice := min(use/maxSmall, slices-1)
			hot := f.use(time.Duration(slice)*tick, r, "k")
			if last := use == threshold-1; (len(hot) == 1) != last {
				t.Fatalf("use %d of %d made %d keys hot", use+1, threshold, len(hot))
			}
		}
	}
}

func TestSlicesSinceIsExactAtEveryBoundary(t *testing.T) {
	for seconds := uint32(1); seconds <= maxSeconds; seconds++ {
		s := spanOf(time.Duration(seconds)*time.Second, moment{})
		for ticks := seconds; ticks <= tickMask; ticks += seconds {
			before, at := s.slicesSince(s.expires-ticks+1), s.slicesSince(s.expires-ticks)
			if at != ticks/seconds || before != at-1 {
				t.Fatalf("%d ticks are %d slices of %d, and one less is %d", ticks, at, seconds, before)
			}
		}
	}
}
