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

func TestFloodCostsOnlyItsOwnColdestKeys(t *testing.T) {
	arena := newArena(t, 4<<20)
	flooded, other := newFeeder(arena), newFeeder(arena)
	r, now := rule(2*time.Second, 10), time.Duration(0)
	busy, quiet := numbered("busy", 1000), numbered("quiet", 10_000)
	found := map[string]bool{}
	flooded.use(now, r, numbered("fill", 400_000)...)
	// Between two uses of a busy key, the flood replaces 40% of the table.
	for round := range 20 {
		hot := flooded.use(now, r, append(numbered(fmt.Sprint(round, "/"), 90_000), busy...)...)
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
		flooded.check(t)
	}
	if len(found) < 990 {
		t.Errorf("found %d of 1000 keys at twice their threshold", len(found))
	}
	if mine, theirs := flooded.Sweep(now), other.Sweep(now); mine.Evicted == 0 || theirs.Evicted != 0 || mine.Bytes+theirs.Bytes > 4<<20 {
		t.Errorf("the flooded app has %+v, the other %+v", mine, theirs)
	}
}

func TestPushedKeysAreNotEvicted(t *testing.T) {
	f, r := newFeeder(newArena(t, MinMemory)), rule(time.Second, 1)
	keys := numbered("k", 50_000)
	first := len(f.use(0, r, keys...))
	if again := len(f.use(time.Second, r, keys[:5000]...)); first == len(keys) || again != 0 {
		t.Errorf("%d keys were pushed, and %d again within the suppression", first, again)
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

func TestForgetDropsTheCountsOfEveryInterval(t *testing.T) {
	f, long, short := newFeeder(newArena(t, MinMemory)), rule(rules.MaxInterval, 2), rule(time.Second, 2)
	f.use(0, long, "k")
	f.use(0, short, "k")
	f.Forget([]byte("k"))
	if hot := append(f.use(0, long, "k"), f.use(0, short, "k")...); len(hot) != 0 {
		t.Errorf("got %+v", hot)
	}
}

// The 6 million keys in 256 MiB, at a sixteenth of the size.
func TestCapacity(t *testing.T) {
	const keys = 6_000_000 / 16
	f := newFeeder(newArena(t, 16<<20))
	f.use(0, rule(time.Minute, 2), numbered("k", keys)...)
	if u := f.Sweep(0); u.Evicted > keys/1000 {
		t.Errorf("%d of %d keys were evicted", u.Evicted, keys)
	}
}

func TestEitherKindOfPageCanTakeOverAFullArena(t *testing.T) {
	f := newFeeder(newArena(t, 4<<20))
	f.use(0, rule(time.Minute, 2), numbered("cold", 500_000)...)
	if got := len(f.use(0, rule(time.Minute, 1), numbered("hot", 20_000)...)); got < 19_900 {
		t.Errorf("%d of 20,000 keys turned hot in memory that was full of cold ones", got)
	}
	f.check(t)

	const later = 10 * time.Minute
	f.use(later, rule(time.Minute, 1), numbered("hot", 100_000)...)
	now, cold, r := later+6*time.Second, numbered("cold", 40_000), rule(time.Minute, 3)
	f.use(now, r, cold...)
	f.use(now, r, cold...)
	f.check(t)
	if got := len(f.use(now, r, cold[:1000]...)); got < 850 {
		t.Errorf("%d of 1,000 keys were counted in memory that was full of wide windows", got)
	}
}

func TestSweepsGiveBackWhatAFloodHasTaken(t *testing.T) {
	f, steady := newFeeder(newArena(t, 32<<20)), rule(time.Minute, 61)
	keys := numbered("steady", 500)
	for i := range 10 { // Their windows end up scattered among the flood's.
		f.use(0, rule(time.Second, 1), numbered(fmt.Sprint(i, "/"), 10_000)...)
		for range 20 {
			f.use(0, steady, keys[i*50:][:50]...)
		}
	}
	for second := range 40 {
		now := time.Duration(second) * time.Second
		f.Sweep(now)
		f.check(t)
		f.use(now, steady, keys...)
	}
	const now = 40 * time.Second
	if u := f.Sweep(now); u.Keys != len(keys) || u.Bytes > 12*pageBytes {
		t.Errorf("usage is %+v", u)
	}
	if got := len(f.use(now, steady, keys...)); got != len(keys) {
		t.Errorf("%d of %d keys kept their counts", got, len(keys))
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

// Keys in use differ in a few digits, which is the hard case for a quick hash.
func TestEachBitOfAKeyChangesHalfOfItsFingerprint(t *testing.T) {
	const keys = 2000
	seeds := newArena(t, MinMemory).seeds
	for _, length := range []int{8, 9, 14, 16} {
		for bit := range 8 * length {
			var flips [128]int
			for n := range keys {
				key := fmt.Appendf(nil, "k%0*d", length-1, n)
				before := seeds.fingerprint(key, 0)
				key[bit/8] ^= 1 << (bit % 8)
				after := seeds.fingerprint(key, 0)
				for i := range 64 {
					flips[i] += int((before.low ^ after.low) >> i & 1)
					flips[64+i] += int((before.high ^ after.high) >> i & 1)
				}
			}
			for i, n := range flips {
				if n < keys*4/10 || n > keys*6/10 {
					t.Fatalf("bit %d of %d bytes changes bit %d for %d of %d keys", bit, length, i, n, keys)
				}
			}
		}
	}
}

func TestLengthsAndKindsHaveTheirOwnFingerprints(t *testing.T) {
	seeds := newArena(t, MinMemory).seeds
	seen := map[uint64]bool{}
	for length := range 40 {
		for kind := range uint8(Kinds) {
			f := seeds.fingerprint(make([]byte, length), kind)
			if seen[f.high] || seen[f.low] {
				t.Fatalf("%d zeros under kind %d have the fingerprint of another key", length, kind)
			}
			seen[f.high], seen[f.low] = true, true
		}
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

// BenchmarkCapacity gives how many of some millions of keys are evicted from the default memory, per thousand.
func BenchmarkCapacity(b *testing.B) {
	for _, millions := range []int{6, 7, 8, 10} {
		b.Run(fmt.Sprint(millions, "M"), func(b *testing.B) {
			var evicted uint64
			for b.Loop() {
				arena := newArena(b, 256<<20)
				arena.seeds = newSeeds(rand.New(rand.NewPCG(rand.Uint64(), 0)))
				f := newFeeder(arena)
				for i := range millions * 10 {
					f.use(0, rule(time.Minute, 2), numbered(fmt.Sprint("sku__", i, "/"), 100_000)...)
				}
				evicted += f.Sweep(0).Evicted
			}
			b.ReportMetric(float64(evicted)/float64(b.N*millions*1000), "evicted/1000")
		})
	}
}
