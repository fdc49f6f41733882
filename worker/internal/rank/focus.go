package rank

import (
	"cmp"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/hotkey/hotkey/proto"
)

const (
	// lookLasts is how long after a query the table, and the clients, go on looking for what it asked.
	lookLasts = 5 * time.Second
	// samplingDelay is how long it takes until all clients sample keys without a rule.
	// They hear of it in their next pong, and their next round of usage may still lack some.
	samplingDelay = time.Second + TickEvery
	// warmUp is how long after the first query there is a whole second or two to show.
	warmUp = 4 * time.Second

	maxFocuses = 8
	// A key with a prefix that someone is looking for counts this many times over, in competing for a place.
	focusWeight = 1e6
)

// A focus is some keys that someone is looking for.
type focus struct {
	Filter
	since, until time.Duration
}

// standing is a key's claim to a place, given its score.
func (t *Table) standing(key string, score float64) float64 {
	standing := score
	for _, f := range t.focuses {
		if f.key == key {
			return math.Inf(1)
		}
		if f.Matches(key) {
			standing = score * focusWeight
		}
	}
	return standing
}

func (t *Table) weakestFirst(a, b *entry) int {
	return cmp.Compare(t.standing(a.key, a.score), t.standing(b.key, b.score))
}

// SamplesAll says whether someone is looking at keys without a rule.
func (t *Table) SamplesAll(now time.Duration) bool { return now < time.Duration(t.sampleAll.Load()) }

// lookAtAll notes a query for keys without a rule, and says whether their sampling has only just begun.
func (t *Table) lookAtAll(now time.Duration) (warmingUp bool) {
	if !t.SamplesAll(now) {
		t.sampleAllSince = now
	}
	t.sampleAll.Store(int64(now + lookLasts))
	return now-t.sampleAllSince < warmUp
}

func (t *Table) allSampledSince() time.Duration {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.sampleAllSince
}

// lookFor notes a query's filter, and says whether the table has yet to find all that it asks for.
func (t *Table) lookFor(filter Filter, now time.Duration) (warmingUp bool) {
	tooLong := max(len(filter.prefix), len(filter.key), len(filter.match)) > proto.MaxKey
	if filter.isEmpty() || tooLong {
		return false
	}

	i := slices.IndexFunc(t.focuses, func(f focus) bool { return f.filterText == filter.filterText })
	if i < 0 {
		if len(t.focuses) == maxFocuses {
			t.focuses = t.focuses[1:]
		}
		i = len(t.focuses)
		t.focuses = append(t.focuses, focus{Filter: filter, since: now})
	}
	t.focuses[i].until = now + lookLasts

	crowded := t.cells != nil // some key has found no room
	if crowded && filter.key != "" {
		t.reserve(filter.key, now)
	}
	return crowded && now-t.focuses[i].since < warmUp
}

// reserve gives a key a place at once. One that is seldom used would never win it.
func (t *Table) reserve(key string, now time.Duration) {
	if t.tracked[key] == nil {
		for !t.hasRoom(len(key)) {
			weakest := slices.MinFunc(slices.Collect(maps.Values(t.tracked)), t.weakestFirst)
			t.evict(weakest)
			t.victims = slices.DeleteFunc(t.victims, func(e *entry) bool { return e == weakest })
		}
		t.track(&entry{key: key, since: now})
	}
	t.tracked[key].uses.add(0, now) // so that it is not evicted as idle
}
