package detect

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"
)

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

// The 6 million keys in 256 MiB, at a sixteenth of the size.
func TestCapacity(t *testing.T) {
	const keys = 6_000_000 / 16
	f := newFeeder(newArena(t, 16<<20))
	f.use(0, rule(time.Minute, 2), numbered("k", keys)...)
	if u := f.Sweep(0); u.Evicted > keys/1000 {
		t.Errorf("%d of %d keys were evicted", u.Evicted, keys)
	}
}

func TestSmallAppsThatFillTheArenaCanAllPush(t *testing.T) {
	arena, r := newArena(t, MinMemory), rule(2*time.Second, 2)
	apps := make([]feeder, 8)
	for i := range apps {
		apps[i] = newFeeder(arena)
		apps[i].use(0, r, numbered("cold", 5000)...)
	}
	for i, f := range apps {
		f.Sweep(time.Second)
		if hot := f.use(time.Second, r, "k", "k"); len(hot) != 1 {
			t.Errorf("app %d could not push", i)
		}
		f.check(t)
	}
}

func TestAnotherAppCannotTakeThePagesOfPushedKeys(t *testing.T) {
	arena, r := newArena(t, MinMemory), rule(2*time.Second, 1)
	f, keys := newFeeder(arena), numbered("k", 8000)
	first := f.use(0, r, keys...)
	f.use(0, rule(time.Minute, 2), numbered("cold", 100_000)...)
	for i := range 5 {
		newFeeder(arena).use(time.Duration(i)*tick, rule(time.Minute, 2), numbered("cold", 100_000)...)
	}
	if again := f.use(time.Second, r, keys...); len(first) != len(keys) || len(again) > 0 {
		t.Errorf("%d keys were pushed, and %d again", len(first), len(again))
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
	if u := f.Sweep(now); u.Keys != len(keys) || u.Bytes > 16*pageBytes {
		t.Errorf("usage is %+v", u)
	}
	if got := len(f.use(now, steady, keys...)); got != len(keys) {
		t.Errorf("%d of %d keys kept their counts", got, len(keys))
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
