package worker

import (
	"cmp"
	"slices"
	"sync"
	"time"

	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/worker/internal/rank"
)

// A floor is the rate at which a hot key was last detected. Java clients
// stop reporting such a key, so that is all that the ranking knows of their uses.
type floor struct {
	key  string
	rate float64
}

// floors is those of all an app's hot keys. It is never changed.
type floors struct {
	highestFirst []floor
	unreported   float64 // how much they add to the app's measured rate
}

// A floorCache keeps floors until the next tick, as making them copies the hot set under the broadcaster's lock.
type floorCache struct {
	mu     sync.Mutex
	floors *floors
}

func (c *floorCache) forget() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.floors = nil
}

// floorsOf returns an app's floors as of this tick.
func (w *Worker) floorsOf(a *app) *floors {
	c := &a.floors
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.floors != nil {
		return c.floors
	}

	var list []floor
	for _, h := range a.broadcaster.HotKeys(time.Now()) {
		list = append(list, floor{key: h.Key, rate: float64(h.Count) / h.Rule.Interval.Seconds()})
	}
	slices.SortFunc(list, func(a, b floor) int { return cmp.Compare(b.rate, a.rate) })
	c.floors = &floors{highestFirst: list, unreported: w.unreportedRate(a, list)}
	return c.floors
}

// unreportedRate returns by how much the floors exceed what has been measured of their keys.
func (w *Worker) unreportedRate(a *app, list []floor) float64 {
	workers := a.policy.Load().roster.GetWorkers()
	self := slices.IndexFunc(workers, func(l *proto.Listing) bool { return l.GetLease() == w.id })
	tracked, others := a.ranks.Rates(w.now())

	var excess, untracked float64
	for _, f := range list {
		// A key that has moved stays hot here, but it is its new worker that adds it.
		if self >= 0 && proto.Shard(f.key, len(workers)) != self {
			continue
		}
		if measured, found := tracked[f.key]; found {
			excess += max(0, f.rate-measured)
		} else {
			untracked += f.rate
		}
	}
	// All the uses of untracked keys may have been theirs, and a lower bound must count none twice.
	return excess + max(0, untracked-others)
}

// addTo gives the ranking's keys their floors, and adds the hot keys that q asks for and it lacks.
func (fs *floors) addTo(ranking *proto.Ranking, q *proto.RankQuery) {
	listed := map[string]*proto.RankedKey{}
	for _, k := range ranking.Keys {
		listed[k.GetKey()] = k
	}

	filter := rank.FilterOf(q)
	left := rank.Limit(q) // a lower floor than these cannot lift a key into the list
	for _, f := range fs.highestFirst {
		if left == 0 {
			break
		}
		if !filter.Matches(f.key) {
			continue
		}
		left--
		if k := listed[f.key]; k != nil {
			k.Floor = &f.rate
		} else {
			ranking.Keys = append(ranking.Keys, &proto.RankedKey{Key: &f.key, Floor: &f.rate})
		}
	}
	rank.SortKeys(ranking.Keys)
	ranking.UnreportedRate = &fs.unreported
}
