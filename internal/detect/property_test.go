package detect

import (
	"fmt"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/hotkey/hotkey/rules"
)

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

// judge takes a report, and checks what the counter made of it. One that may evict may also miss a key.
func (k *exactKey) judge(t *rapid.T, count int64, r *rules.Rule, now time.Duration, hot []Hot, mayEvict bool) {
	if now < k.quietUntil {
		if len(hot) > 0 {
			t.Fatalf("pushed again %v early", k.quietUntil-now)
		}
		return
	}
	k.times = append(k.times, now)
	k.counts = append(k.counts, count)

	most, least := k.since(now-r.Interval+1), k.since(now-r.Interval*9/10)
	if mayEvict {
		least = 0
	}
	if len(hot) == 0 {
		if least >= int64(r.Threshold) {
			t.Fatalf("missed at %d uses", least)
		}
		return
	}
	if most < int64(r.Threshold) || hot[0].Count > most || hot[0].Count < least {
		t.Fatalf("pushed with count %d; the window holds %d to %d", hot[0].Count, least, most)
	}
	k.quietUntil = now + rules.Suppression
}

// stateOf returns a key's state, or zero if it has none.
func (c *Counter) stateOf(key []byte, kind uint8) state {
	f := c.arena.seeds.fingerprint(key, kind)
	s := &c.shards[f.shard(len(c.shards))]
	if len(s.pages) == 0 {
		return 0
	}
	for _, b := range s.bucketsOf(f) {
		if set := b.matching(f.tag()) & b.live(s.now.tick); set != 0 && b.ids[set.first()] == f.id() {
			return b.states[set.first()]
		}
	}
	return 0
}

// A trial is a random history of six keys, among others that make pages split and merge.
type trial struct {
	feeder
	other    feeder
	mayEvict bool
	rule     *rules.Rule
	now      time.Duration
	exact    [3][2]exactKey

	overflows, pushes *int // count the moves from a small window with counts to a wide one, by cause
}

func (tr *trial) run(t *rapid.T) {
	seconds := rapid.SampledFrom([]time.Duration{1, 2, 7, 600}).Draw(t, "interval")
	tr.rule = rule(seconds*time.Second, rapid.IntRange(1, 80).Draw(t, "threshold"))
	// The later starts lie just before the buckets' ticks wrap, and before milliseconds do.
	starts := []time.Duration{0, (tickMask - 30) * tick, (1<<32 - 3000) * time.Millisecond}
	tr.now = rapid.SampledFrom(starts).Draw(t, "start")

	for step := range 60 {
		interval := tr.rule.Interval
		scale := rapid.SampledFrom([]time.Duration{interval / 20, interval / 4, interval, rules.Suppression}).Draw(t, "scale")
		tr.now += time.Duration(rapid.Int64Range(0, scale.Milliseconds()).Draw(t, "wait")) * time.Millisecond

		key := rapid.ByteRange(0, 2).Draw(t, "key")
		tr.disturb(t, step, key)
		tr.report(t, key)
		tr.check(t)
	}
}

func (tr *trial) disturb(t *rapid.T, step int, key byte) {
	prefix := fmt.Sprint(step, "/")
	switch rapid.IntRange(0, 30).Draw(t, "other") {
	case 10:
		tr.Forget([]byte{key})
		tr.exact[key] = [2]exactKey{}
	case 11:
		tr.use(tr.now, rule(time.Second, 2), numbered(prefix, 10_000)...) // splits pages
	case 12:
		tr.use(tr.now, rule(time.Second, 1), numbered(prefix, 3000)...) // grows the pool
	case 13, 14, 15:
		tr.Sweep(tr.now) // shrinks both
	case 16:
		if tr.mayEvict {
			tr.other.use(tr.now, rule(time.Second, 2), numbered(prefix, 20_000)...) // takes pages away
			tr.other.check(t)
		}
	}
}

func (tr *trial) report(t *rapid.T, key byte) {
	kind := rapid.Uint8Range(0, 1).Draw(t, "kind")
	count := rapid.Int64Range(1, maxSmall+2).Draw(t, "count")

	before := tr.stateOf([]byte{key}, kind)
	tr.batch.Add([]byte{key}, kind, count, tr.rule)
	hot := tr.Count(tr.batch, tr.now, nil)
	tr.exact[key][kind].judge(t, count, tr.rule, tr.now, hot, tr.mayEvict)

	if wasSmall := before != 0 && !before.isWide(); wasSmall && tr.stateOf([]byte{key}, kind).isWide() {
		if len(hot) > 0 {
			*tr.pushes++
		} else {
			*tr.overflows++
		}
	}
}

func runTrials(t *testing.T, arena *Arena, mayEvict bool) (evicted uint64) {
	var overflows, pushes int
	rapid.Check(t, func(t *rapid.T) {
		tr := trial{feeder: newFeeder(arena), other: newFeeder(arena), mayEvict: mayEvict, overflows: &overflows, pushes: &pushes}
		defer tr.Close()
		defer tr.other.Close()
		tr.run(t)
		evicted += tr.Sweep(tr.now).Evicted
	})
	if overflows == 0 || pushes == 0 {
		t.Errorf("keys moved to wide windows %d times by overflowing, and %d times by turning hot", overflows, pushes)
	}
	return evicted
}

func TestAgreesWithAnExactCounter(t *testing.T) {
	if evicted := runTrials(t, newArena(t, 32<<20), false); evicted > 0 {
		t.Errorf("%d keys were evicted although there was room", evicted)
	}
}

func TestInventsNothingWhenMemoryIsShort(t *testing.T) {
	arena := newArena(t, MinMemory)
	arena.fresh = 40 // leaves 24 pages
	if evicted := runTrials(t, arena, true); evicted == 0 {
		t.Error("no key was evicted")
	}
}

func TestTheWorkedExamples(t *testing.T) {
	b := bucket{tags: lanes{0x1234, 0, 0x00aa, 0x80aa}, expires: lanes{0x13, 4, 5, 0x7ff0}}
	for name, test := range map[string]struct{ got, want uint64 }{
		"matching": {uint64(b.matching(0xaa)), 0x0000_8000_0000_0000},
		"free":     {uint64(b.free(4)), 0x8000_0000_8000_0000},
		"aged":     {uint64(state(0x5000000302).aged(2)), 0x0000030200},
		"total":    {uint64(state(0x500001f302).total()), 26},
	} {
		if test.got != test.want {
			t.Errorf("%s gives %x, want %x", name, test.got, test.want)
		}
	}
}
