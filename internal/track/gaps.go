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
	// grace is how long a value is served while a worker is not heard.
	// Most gaps end within it, at no cost or at the cost of one load.
	grace = 8 * time.Second
	// spread keeps a fleet from loading all values in one instant.
	spread = 750 * time.Millisecond
)

const (
	// leaseEnds is how long after it was last heard a dead worker has left etcd.
	leaseEnds = 11 * time.Second
	// senderLag is how long a sender may go on using a roster that has been replaced.
	senderLag = time.Second
	// maxShares bounds what is kept for a worker that is not heard while the roster keeps changing.
	maxShares = 16
)

// A share is the keys of one worker under one roster: those in shard index of n.
type share struct {
	index, n int
	from     time.Time
	until    time.Time // zero while the roster is in force
}

func (s share) endedBefore(t time.Time) bool {
	return !s.until.IsZero() && s.until.Add(senderLag).Before(t)
}

// setShare notes that w is now number index of n workers, or -1 if it has no keys.
func (w *worker) setShare(index, n int, now time.Time) {
	if len(w.shares) > 0 {
		last := &w.shares[len(w.shares)-1]
		if last.until.IsZero() {
			if last.index == index && last.n == n {
				return
			}
			last.until = now
		}
	}
	if index < 0 {
		return
	}
	if len(w.shares) == maxShares {
		w.shares = []share{{index: 0, n: 1, until: now}} // all keys
	}
	w.shares = append(w.shares, share{index: index, n: n, from: now})
}

// A gap is a time in which drops may have been missed.
type gap struct {
	since  time.Time
	until  time.Time // zero while it lasts
	due    time.Time // when it was found to be over
	all    bool      // it concerns every key, and not only those in shares
	shares []share
}

func (g gap) concerns(key string) bool {
	return g.all || slices.ContainsFunc(g.shares, func(s share) bool { return proto.Shard(key, s.n) == s.index })
}

// deadline returns when a value that was loaded no earlier than loaded must go, if it must.
func (g gap) deadline(loaded time.Time) (time.Time, bool) {
	if !g.until.IsZero() {
		return g.due, loaded.Before(g.until)
	}
	if loaded.After(g.since) {
		return loaded.Add(grace), true
	}
	return g.since.Add(grace), true
}

// Missed notes that drops of any key may have been missed until now.
func (t *Tracker) Missed(now time.Time) {
	t.ended = append(t.ended, gap{until: now, due: now, all: true})
}

// endGap notes that nothing more will be heard from w.
func (t *Tracker) endGap(w *worker, now time.Time) {
	if w.finished && !w.isolated {
		return
	}
	g := gap{since: w.heard, until: now, due: now, all: w.isolated, shares: slices.Clone(w.shares)}

	// A listing that ends within a lease of the silence shows that the worker died
	// back then. What has been loaded anew on its account need not be loaded again.
	if now.Sub(w.heard) <= leaseEnds {
		if w.legacy {
			return // all values went with the connection
		}
		if firstDrop := w.heard.Add(grace); firstDrop.Before(now) {
			g.until = firstDrop
		}
		// Nor did it own keys under the rosters that came later.
		if !w.lostAt.IsZero() {
			g.shares = slices.DeleteFunc(g.shares, func(s share) bool { return s.from.After(w.lostAt) })
		}
	}
	t.ended = append(t.ended, g)
}

// anchored says whether the instance hears a worker that is sure of its listing.
// Then it is on etcd's side of any partition, and is told of the roster.
func (t *Tracker) anchored(now time.Time) bool {
	return slices.ContainsFunc(t.serving, func(address string) bool {
		w := t.workers[address]
		return w.connected && (w.listed || w.legacy) && now.Sub(w.heard) < grace
	})
}

// Gaps is the gaps that call for action at one moment.
type Gaps struct {
	gaps []gap
	now  time.Time
	seed uint32
}

// Gaps returns the gaps that call for action now. The caller must drop every
// value that they call stale, as a gap that is over is not returned for long.
func (t *Tracker) Gaps(now time.Time) Gaps {
	gaps := slices.Clone(t.ended)
	t.ended = slices.DeleteFunc(t.ended, func(g gap) bool { return now.Sub(g.due) >= spread })

	if len(t.serving) == 0 && now.Sub(t.started) >= grace {
		gaps = append(gaps, gap{since: t.started, all: true})
	}
	for _, address := range slices.Sorted(maps.Keys(t.workers)) {
		w := t.workers[address]
		// A worker that has said goodbye leaves no gap, unless nobody has taken its place.
		if now.Sub(w.heard) < grace || (w.finished && !t.serves(address)) {
			continue
		}
		// Cut off from the cluster, the instance cannot know who owns which keys by now.
		w.isolated = w.isolated || !t.anchored(now)
		gaps = append(gaps, gap{since: w.heard, all: w.isolated, shares: slices.Clone(w.shares)})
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
		if g.concerns(wire) && gs.now.Sub(deadline) >= gs.jitter(wire) {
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
