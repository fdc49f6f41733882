package track

import (
	"cmp"
	"slices"
	"time"
)

// anchored says whether the instance hears a worker that is sure of its listing.
// Then it is on etcd's side of any partition, and is told of the roster.
func (t *Tracker) anchored(now time.Time) bool {
	for address, w := range t.workers {
		sure := w.listed || (w.legacy && t.serves(address))
		if w.answered && sure && now.Sub(w.heard) < grace {
			return true
		}
	}
	return false
}

// endIsolation follows a call of Missed. It keeps each of the other workers that are about to
// be reached from costing every value again.
func (t *Tracker) endIsolation(now time.Time) {
	t.backAt = now
	for _, w := range t.workers {
		w.isolated = false
	}
}

// allowForPartition adds to the shares of the workers that are not heard, where a
// partition could have given them keys that the instance knows nothing of.
func (t *Tracker) allowForPartition(etcd Etcd, now time.Time) {
	for address, w := range t.workers {
		if w.finished || len(w.shares) == 0 { // No sender has believed it since it was last heard.
			continue
		}
		isOverdue := now.Sub(w.heard) >= overdue
		if !etcd.Followed && (isOverdue || !w.connected) {
			w.lostWithEtcd = true
		}

		// On the small side, the instance cannot know who owns which keys on the other. That
		// side also hands its workers the keys of the ones on this side.
		if w.lostWithEtcd || (isOverdue && !t.anchored(now)) {
			w.widenShares(now)
		} else if w.isSilent(now) && t.serves(address) {
			t.allowForUnseenStops(address, now)
		}
	}
}

// allowForUnseenStops covers workers that have fallen silent together. If one of them stops on the
// small side, it cannot tell etcd. But senders there, who have yet to notice, deal its keys anew.
func (t *Tracker) allowForUnseenStops(address string, now time.Time) {
	w := t.workers[address]
	index := slices.Index(t.serving, address)
	for i, other := range t.serving {
		if i == index || !t.workers[other].isSilent(now) {
			continue
		}
		owned := shard{index: index, n: len(t.serving) - 1}
		if i < index {
			owned.index--
		}
		// The lease of a worker that has yet to be reached is its ID.
		id := cmp.Or(t.workers[other].id, t.workers[other].lease)
		t.supposeShare(w, owned, id, now)
	}
}

// supposeShare notes that w has owned these keys if the worker with this ID has stopped.
func (t *Tracker) supposeShare(w *worker, owned shard, id int64, now time.Time) {
	i := slices.IndexFunc(w.shares, func(s share) bool { return s.shard == owned })
	if i < 0 {
		w.shares = slices.Insert(w.shares, 0, share{shard: owned, until: now, ifStopped: []int64{id}})
		return
	}

	s := &w.shares[i]
	isCertain := len(s.ifStopped) == 0
	if isCertain || slices.Contains(s.ifStopped, id) {
		return
	}
	if len(s.ifStopped) >= len(t.serving) { // The list is full, so the share is taken as certain.
		s.ifStopped = nil
		return
	}
	s.ifStopped = append(s.ifStopped, id)
}

// ruleOutStop takes back the shares that rested on a stop of the worker with this ID alone.
// Otherwise one late pong, which a busy machine can cause, would raise the cost of a whole partition.
func (t *Tracker) ruleOutStop(id int64) {
	restsOnItAlone := func(s share) bool { return len(s.ifStopped) == 1 && s.ifStopped[0] == id }
	for _, w := range t.workers {
		w.shares = slices.DeleteFunc(w.shares, restsOnItAlone)
		for i := range w.shares {
			s := &w.shares[i]
			s.ifStopped = slices.DeleteFunc(s.ifStopped, func(other int64) bool { return other == id })
		}
	}
}

// isSilent says whether w is not heard, although it has not closed its connection.
func (w *worker) isSilent(now time.Time) bool {
	return now.Sub(w.heard) >= overdue && (w.connected || w.closedAt.IsZero())
}
