package track

import (
	"math"
	"slices"
	"time"

	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/proto"
)

// The sum of these three keeps the staleness after a missed drop under 10 s.
const (
	// grace is how long a value may be in a gap. It outlasts a dead worker's lease, so a crash costs one reload.
	grace = 9 * time.Second
	// spread is the range of the jitter that keeps all instances from reloading all values at once.
	spread = 750 * time.Millisecond
	// maxClockSkew is how far the wall clock may move against the monotonic one in a value's life.
	maxClockSkew = 200 * time.Millisecond
)

// CheckEvery is how often Check should be called. A late call can cause needless reloads, but never a stale read.
const CheckEvery = 250 * time.Millisecond

// forever is the length of a gap that has not ended.
const forever = 100 * 365 * 24 * time.Hour

// A shard is the keys that hash to worker number index in a roster of n workers.
type shard struct{ index, n int }

func allKeys() shard { return shard{index: 0, n: 1} }

// shardOf returns the keys that a worker owns, or all keys if the worker is not in the roster.
func shardOf(roster []registry.Listing, address string) shard {
	if index := indexOf(roster, address); index >= 0 {
		return shard{index: index, n: len(roster)}
	}
	return allKeys()
}

// A gap is a time in which drops of some keys may have been missed.
type gap struct {
	keys        shard
	from, until time.Time
	due         time.Time // when its values are dropped at the latest; zero while it can still be closed
}

// deadline returns when a value that was loaded before the gap's end must be dropped.
func (g gap) deadline(loaded time.Time) time.Time {
	deadline := later(loaded, g.from).Add(grace)
	if g.due.IsZero() {
		return deadline
	}
	return earlier(deadline, g.due)
}

// gap returns the worker's gap, and whether it has one.
func (w *worker) gap(now time.Time) (gap, bool) {
	g := gap{keys: w.heard.keys, from: w.heard.at, until: w.servedUntil}
	if g.until.IsZero() {
		g.until = now.Add(forever)
	}
	return g, w.state != stopped && g.from.Before(g.until)
}

// lose records the gap of a worker that is gone, and so can never replay its drops.
func (t *Tracker) lose(w *worker, now time.Time) {
	if g, found := w.gap(now); found {
		g.due = later(w.servedUntil, now)
		g.until = earlier(g.until, g.due)
		t.lost = append(t.lost, g)
	}
}

// Missed notes that drops of any key may have been missed since a time, and will not be replayed.
func (t *Tracker) Missed(since, now time.Time) {
	t.lost = append(t.lost, gap{keys: allKeys(), from: since, until: now, due: now})
}

// Gaps is an immutable snapshot of an instance's gaps. It stays safe to use however old it gets: its open
// gaps never close, so in time every value is stale. The zero Gaps is for an instance without a cluster.
type Gaps struct {
	gaps       []gap
	quietUntil time.Time // the earliest of their deadlines
	seed       uint32
}

// Check returns the current gaps, and forgets those whose last deadline has passed. If it has
// forgotten any, the caller must sweep: drop every value that is Stale before the next call.
func (t *Tracker) Check(now time.Time) (current Gaps, mustSweep bool) {
	gaps := slices.Clone(t.lost)
	t.lost = slices.DeleteFunc(t.lost, func(g gap) bool { return now.Sub(g.due) >= spread })
	mustSweep = len(t.lost) < len(gaps)

	for _, w := range t.workers {
		if g, found := w.gap(now); found {
			gaps = append(gaps, g)
		}
	}
	allKeysFrom := t.rosterKnown
	if heard := t.heardTimes(); len(heard) >= 2 {
		allKeysFrom = earlier(allKeysFrom, heard[1]) // Since then, at least two workers are unheard.
	}
	gaps = append(gaps, gap{keys: allKeys(), from: allKeysFrom, until: now.Add(forever)})

	quietUntil := now.Add(forever)
	for _, g := range gaps {
		quietUntil = earlier(quietUntil, g.deadline(g.from))
	}
	return Gaps{gaps: gaps, quietUntil: quietUntil, seed: t.seed}, mustSweep
}

// heardTimes returns up to when each running worker of the roster has been heard, the earliest first.
func (t *Tracker) heardTimes() (times []time.Time) {
	for _, l := range t.serving {
		if w := t.workers[l.Address]; w.state != stopped {
			times = append(times, w.heard.at)
		}
	}
	slices.SortFunc(times, time.Time.Compare)
	return times
}

// Quiet says that no gap makes any value stale at this time.
func (gs *Gaps) Quiet(now time.Time) bool { return len(gs.gaps) == 0 || now.Before(gs.quietUntil) }

// Stale says whether a key's value must be dropped, given that its load began no earlier than loaded.
// Every read must ask, as the process may have been frozen since the last call of Check.
func (gs *Gaps) Stale(key string, loaded, now time.Time) bool {
	// The monotonic clock stands still while a machine is suspended, and the wall clock does not.
	wallAge := time.Duration(now.UnixNano() - loaded.UnixNano())
	if (wallAge - now.Sub(loaded)).Abs() > maxClockSkew {
		return true
	}
	if gs.Quiet(now) {
		return false
	}

	wire := proto.EscapeKey(key)
	// The jitter differs from key to key and from instance to instance. The odd factor scatters similar keys.
	hash := (uint32(proto.Shard(wire, math.MaxInt32)) ^ gs.seed) * 2654435761
	jitter := time.Duration(hash) % spread
	return slices.ContainsFunc(gs.gaps, func(g gap) bool {
		overdue := loaded.Before(g.until) && now.Sub(g.deadline(loaded)) >= jitter
		return overdue && proto.Shard(wire, g.keys.n) == g.keys.index
	})
}

func earlier(a, b time.Time) time.Time {
	if a.Before(b) {
		return a
	}
	return b
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}
