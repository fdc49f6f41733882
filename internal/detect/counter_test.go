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

	"pgregory.net/rapid"

	"github.com/hotkey/hotkey/rules"
)

func newArena(t testing.TB, limit int64) *Arena {
	t.Helper()
	a, err := NewArena(limit, 2)
	if err != nil {
		t.Fatal(err)
	}
	a.seed = 1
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

// An exactKey remembers every report, as the promises are worded.
type exactKey struct {
	times      []time.Duration
	counts     []int64
	quietUntil time.Duration
}

func (k *exactKey) since(from time.Duration) (total int64) {
	for i, at := range k.times {
		if at >= from {
			total += k.counts[i]
		}
	}
	return total
}

func TestAgreesWithAnExactCounter(t *testing.T) {
	arena := newArena(t, 4<<20)
	rapid.Check(t, func(t *rapid.T) {
		f := newFeeder(arena)
		defer f.Close()
		r := rule(time.Duration(rapid.SampledFrom([]int{1, 2, 7, 600}).Draw(t, "interval"))*time.Second, rapid.IntRange(1, 30).Draw(t, "threshold"))
		// The second start lies just before milliseconds wrap in 32 bits.
		now := rapid.SampledFrom([]time.Duration{0, (1<<32 - 3000) * time.Millisecond}).Draw(t, "start")
		var exact [3][2]exactKey
		for step := range 150 {
			scale := rapid.SampledFrom([]time.Duration{r.Interval / 20, r.Interval / 4, r.Interval, rules.Suppression}).Draw(t, "scale")
			now += time.Duration(rapid.Int64Range(0, scale.Milliseconds()).Draw(t, "wait")) * time.Millisecond
			key, kind := rapid.IntRange(0, 2).Draw(t, "key"), rapid.Uint8Range(0, 1).Draw(t, "kind")
			switch rapid.IntRange(0, 30).Draw(t, "other") {
			case 10:
				f.Forget([]byte{byte(key)})
				exact[key] = [2]exactKey{}
			case 11:
				f.use(now, rule(time.Second, 2), numbered(fmt.Sprint(step, "/"), 3000)...) // splits pages
			case 12, 13:
				f.Sweep(now) // and merges them
			}
			count := rapid.Int64Range(1, 10).Draw(t, "count")
			f.batch.Add([]byte{byte(key)}, kind, count, r)
			hot, k := f.Count(f.batch, now, nil), &exact[key][kind]
			if now < k.quietUntil {
				if len(hot) > 0 {
					t.Fatalf("pushed again %v early", k.quietUntil-now)
				}
				continue
			}
			k.times, k.counts = append(k.times, now), append(k.counts, count)
			most, least := k.since(now-r.Interval+1), k.since(now-r.Interval*9/10)
			if len(hot) == 0 {
				if least >= int64(r.Threshold) {
					t.Fatalf("missed at %d uses", least)
				}
				continue
			}
			if most < int64(r.Threshold) || hot[0].Count > most || hot[0].Count < least {
				t.Fatalf("pushed with count %d; the window holds %d to %d", hot[0].Count, least, most)
			}
			k.quietUntil = now + rules.Suppression
		}
	})
}

func TestEveryKeyIsFoundExactlyOnceWhileTablesGrow(t *testing.T) {
	f, r := newFeeder(newArena(t, 32<<20)), rule(time.Minute, 3)
	keys := numbered("k", 200_000)
	for round, want := range []int{0, 0, len(keys), 0} {
		if got := len(f.use(time.Second, r, keys...)); got != want {
			t.Fatalf("round %d: %d keys turned hot, want %d", round+1, got, want)
		}
	}
	if u := f.Sweep(time.Second); u.Keys != len(keys) || u.Evicted != 0 {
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

func TestFloodCostsOnlyItsOwnColdestKeys(t *testing.T) {
	arena := newArena(t, 4<<20)
	flooded, other := newFeeder(arena), newFeeder(arena)
	r, now := rule(2*time.Second, 10), time.Duration(0)
	busy, quiet := numbered("busy", 1000), numbered("quiet", 10_000)
	found := map[string]bool{}
	flooded.use(now, r, numbered("fill", 100_000)...)
	// Between two uses of a busy key, the flood replaces 40% of the table.
	for round := range 20 {
		hot := flooded.use(now, r, append(numbered(fmt.Sprint(round, "/"), 15_000), busy...)...)
		for _, h := range hot {
			if found[string(h.Key)] || h.Key[0] != 'b' {
				t.Fatalf("%s was invented or repeated", h.Key)
			}
			found[string(h.Key)] = true
		}
		if got := len(other.use(now, r, quiet...)); (got == len(quiet)) != (round == 9) {
			t.Fatalf("round %d: %d of the other app's keys turned hot", round+1, got)
		}
		now += 100 * time.Millisecond
	}
	if len(found) < 990 {
		t.Errorf("found %d of 1000 keys at twice their threshold", len(found))
	}
	if mine, theirs := flooded.Sweep(now), other.Sweep(now); mine.Evicted == 0 || theirs.Evicted != 0 || mine.Bytes+theirs.Bytes > 4<<20 {
		t.Errorf("the flooded app has %+v, the other %+v", mine, theirs)
	}
}

func TestPushedKeysDoNotGiveWay(t *testing.T) {
	f, r := newFeeder(newArena(t, MinMemory)), rule(time.Second, 1)
	keys := numbered("k", 50_000)
	first := len(f.use(0, r, keys...))
	if again := len(f.use(time.Second, r, keys[:5000]...)); first == len(keys) || again != 0 {
		t.Errorf("%d keys were pushed, and %d again within the suppression", first, again)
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
