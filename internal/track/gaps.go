package track

import (
	"hash/crc32"
	"maps"
	"slices"
	"time"

	"github.com/hotkey/hotkey/proto"
)

// Together these keep a missed drop under 10 s.
const (
	// CheckEvery is how often the owner must call Gaps and act on the result.
	CheckEvery = 250 * time.Millisecond
	// grace is how long a value is served while a worker is not heard. Most gaps end
	// within it, and most dead workers have left etcd, so that they cost one load.
	grace = 8500 * time.Millisecond
	// spread keeps a fleet from loading all values in one instant.
	spread = 750 * time.Millisecond
)

const (
	// overdue is how long a healthy worker is never left unheard.
	overdue = 2 * time.Second
	// A dead worker's listing ends within these times of its death.
	earliestExpiry = 5500 * time.Millisecond
	latestExpiry   = 9500 * time.Millisecond
	// leaseEnds is how long after it was last heard a dead worker has left etcd.
	leaseEnds = 11 * time.Second
	// senderLag is how long a sender may go on using a roster that has been replaced.
	senderLag = time.Second
	// watchSkew is how far apart two healthy instances hear of a change in etcd.
	watchSkew = 50 * time.Millisecond
	// maxShares bounds what is kept for a worker that is not heard while the roster keeps changing.
	maxShares = 16
)

// A shard is the keys that go to number index of n workers.
type shard struct{ index, n int }

func allKeys() shard { return shard{index: 0, n: 1} }

// A share is the keys of one worker under one roster.
type share struct {
	shard
	from  time.Time
	until time.Time // zero while the roster is in force

	// ifStopped marks a share that the worker has only had if one of the workers
	// with these IDs has stopped unseen. It is empty for any other share.
	ifStopped []int64
}

func (s share) endedBefore(t time.Time) bool {
	return !s.until.IsZero() && s.until.Add(senderLag).Before(t)
}

// setShare notes that w is now number index of n workers, or -1 if it has no keys.
func (w *worker) setShare(index, n int, now time.Time) {
	owned := shard{index: index, n: n}
	if len(w.shares) > 0 {
		last := &w.shares[len(w.shares)-1]
		if last.until.IsZero() {
			if last.shard == owned {
				return
			}
			last.until = now
		}
	}
	if index < 0 {
		return
	}
	if len(w.shares) >= maxShares {
		w.widenShares(now)
	}
	w.shares = append(w.shares, share{shard: owned, from: now})
}

// widenShares notes that w may have owned any key until now.
func (w *worker) widenShares(now time.Time) {
	inForce := slices.DeleteFunc(w.shares, func(s share) bool { return !s.until.IsZero() })
	w.shares = append([]share{{shard: allKeys(), until: now}}, inForce...)
}

// A gap is a time in which drops of some keys may have been missed.
type gap struct {
	shard
	since time.Time
	until time.Time // zero while it lasts
	due   time.Time // when its values must go at the latest; zero while it lasts
}

// deadline returns when a value that was loaded no earlier than loaded must go, if it must.
func (g gap) deadline(loaded time.Time) (time.Time, bool) {
	deadline := Later(loaded, g.since).Add(grace)
	if g.until.IsZero() {
		return deadline, true
	}
	return Earlier(deadline, g.due), loaded.Before(g.until)
}

// gaps returns a gap for each of the shares, since w was last heard.
func (w *worker) gaps(shares []share) []gap {
	var gaps []gap
	for _, s := range shares {
		gaps = append(gaps, gap{shard: s.shard, since: Later(w.heard, s.from.Add(-senderLag))})
	}
	return gaps
}

// Missed notes that drops of any key may have been missed until now.
func (t *Tracker) Missed(now time.Time) {
	t.ended = append(t.ended, gap{shard: allKeys(), since: now, until: now, due: now})
}

// endGap notes that nothing more will be heard from w.
func (t *Tracker) endGap(w *worker, now time.Time) {
	if w.finished && !w.isolated {
		return
	}

	shares := w.shares
	until := w.believedUntil
	if until.IsZero() {
		until = now
	}
	if t.seemsToHaveDied(w, now) {
		if w.legacy {
			return // all values went with the connection
		}
		// What has been loaded anew on its account need not be loaded again.
		until = Earlier(now, w.heard.Add(grace))
		// Nor did it own keys under the rosters that came later.
		cameLater := func(s share) bool { return s.from.Sub(w.closedAt) > watchSkew }
		shares = slices.DeleteFunc(slices.Clone(shares), cameLater)
	}

	for _, g := range w.gaps(shares) {
		g.until = until
		g.due = Later(now, until)
		t.ended = append(t.ended, g)
	}
}

// seemsToHaveDied says whether w, whose listing has just ended or been replaced, died when its connection closed.
//
// etcd does not say whether a listing ran out or was given up. A worker that merely fell
// silent may have served on and then stopped, so that is not taken for its death.
func (t *Tracker) seemsToHaveDied(w *worker, now time.Time) bool {
	if w.closedAt.IsZero() {
		return false
	}
	replaced := w.unlisted.IsZero()
	// The first dedicated worker ends the others' listings as far as the app is concerned.
	mayBeTakeover := w.unlisted.Equal(t.switched) && len(t.serving) == 1
	couldHaveRunOut := w.unlisted.Sub(w.closedAt) >= earliestExpiry && !mayBeTakeover
	return (replaced || couldHaveRunOut) && now.Sub(w.closedAt) <= latestExpiry
}

// Gaps is the gaps that call for action at one moment.
type Gaps struct {
	gaps []gap
	now  time.Time
	seed uint32
}

// Gaps returns the gaps that call for action now. The caller must drop every
// value that they call stale, as a gap that is over is not returned for long.
func (t *Tracker) Gaps(etcd Etcd, now time.Time) Gaps {
	t.allowForPartition(etcd, now)
	t.forgetDeparted(now)

	gaps := slices.Clone(t.ended)
	t.ended = slices.DeleteFunc(t.ended, func(g gap) bool { return now.Sub(g.due) >= spread })

	if len(t.serving) == 0 && now.Sub(t.started) >= grace {
		gaps = append(gaps, gap{shard: allKeys(), since: t.started})
	}
	for _, address := range slices.Sorted(maps.Keys(t.workers)) {
		w := t.workers[address]
		// A worker that has said goodbye leaves no gap, unless nobody has taken its place.
		if now.Sub(w.heard) < grace || (w.finished && !t.serves(address)) {
			continue
		}
		// Cut off for this long, the instance may never hear of some workers: see Connected.
		if !t.anchored(now) && now.Sub(t.backAt) >= lastTry {
			w.isolated = true
		}
		gaps = append(gaps, w.gaps(w.shares)...)
	}
	return Gaps{gaps: gaps, now: now, seed: t.seed}
}

// None says whether no value can be stale.
func (gs Gaps) None() bool { return len(gs.gaps) == 0 }

// Stale says whether a key's value must be dropped, given that its load began no earlier than loaded.
func (gs Gaps) Stale(key string, loaded time.Time) bool {
	for _, g := range gs.gaps {
		deadline, applies := g.deadline(loaded)
		if !applies || gs.now.Before(deadline) {
			continue
		}
		wire := proto.EscapeKey(key)
		if proto.Shard(wire, g.n) == g.index && gs.now.Sub(deadline) >= gs.jitter(wire) {
			return true
		}
	}
	return false
}

// jitter is below spread. It differs from key to key and from instance to instance.
func (gs Gaps) jitter(key string) time.Duration {
	hash := crc32.Update(gs.seed, crc32.IEEETable, []byte(key))
	return time.Duration(hash) % spread
}
