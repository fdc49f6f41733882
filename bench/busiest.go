package bench

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/hotkey/hotkey/bench/internal/trace"
)

const (
	// listedKeys is the length of a list of the busiest keys.
	listedKeys = 100
	// A shortlist holds from shortlisted to twice that many keys of each of its two kinds.
	shortlisted = 2000
	// maxKeysInSecond bounds the keys that are counted in one second. Any more are taken to be too rare to matter.
	maxKeysInSecond = 1 << 20
)

// A BusyKey is one of the busiest keys of a trace, whatever the rules.
type BusyKey struct {
	Key    string `json:"key"`
	Reads  int64  `json:"reads"`
	Writes int64  `json:"writes"`
	// Peak is the most uses in one second of the trace, and PeakWrites the most writes.
	Peak       int64 `json:"peak_per_second"`
	PeakWrites int64 `json:"peak_writes_per_second"`
	// Rule is the key or pattern of the rule that matches, or empty if none does.
	Rule string `json:"rule"`
}

// A shortlist finds the keys that may be the busiest, in bounded memory. A second pass then counts those exactly.
type shortlist struct {
	second   time.Duration
	inSecond map[string]int64

	peaks     map[string]int64 // the highest
	leastPeak int64            // that a new key must beat
	// frequent breaks the ties of a quiet trace, in which most keys have the same peak.
	frequent map[string]int64
}

func newShortlist() *shortlist {
	return &shortlist{inSecond: map[string]int64{}, peaks: map[string]int64{}, frequent: map[string]int64{}}
}

func (s *shortlist) add(key string, now time.Duration) {
	if second := now.Truncate(time.Second); second != s.second {
		s.endSecond()
		s.second = second
	}
	if len(s.inSecond) < maxKeysInSecond || s.inSecond[key] > 0 {
		s.inSecond[key]++
	}
}

func (s *shortlist) endSecond() {
	for key, uses := range s.inSecond {
		s.frequent[key] += uses
		if uses > s.leastPeak {
			s.peaks[key] = max(s.peaks[key], uses)
		}
	}
	if len(s.inSecond) > shortlisted { // clearing takes as long as the map has ever been large
		s.inSecond = map[string]int64{}
	}
	clear(s.inSecond)

	if len(s.peaks) > 2*shortlisted {
		s.leastPeak = keepHighest(s.peaks)
	}
	if len(s.frequent) > 2*shortlisted {
		// As Misra and Gries do, all pay what the dropped keys had, so that a newcomer can catch up.
		dropped := keepHighest(s.frequent)
		for key := range s.frequent {
			s.frequent[key] -= dropped
		}
	}
}

// keepHighest leaves shortlisted keys, and returns the least count among them.
func keepHighest(counts map[string]int64) (least int64) {
	least = slices.Sorted(maps.Values(counts))[len(counts)-shortlisted]
	var tied []string
	for key, count := range counts {
		if count < least {
			delete(counts, key)
		} else if count == least {
			tied = append(tied, key)
		}
	}

	slices.Sort(tied) // so that two runs agree
	for _, key := range tied[len(tied)-(len(counts)-shortlisted):] {
		delete(counts, key)
	}
	return least
}

// A busyCount counts the shortlisted keys.
type busyCount map[string]*busyState

type busyState struct {
	BusyKey
	second       time.Duration
	uses, writes int64 // in that second
}

func newBusyCount(lists ...*shortlist) busyCount {
	c := busyCount{}
	for _, s := range lists {
		s.endSecond()
		for _, keys := range []map[string]int64{s.peaks, s.frequent} {
			for key := range keys {
				c[key] = &busyState{BusyKey: BusyKey{Key: key}}
			}
		}
	}
	return c
}

func (c busyCount) add(use trace.Use, now time.Duration) {
	k := c[use.Key]
	if k == nil {
		return
	}
	if second := now.Truncate(time.Second); second != k.second {
		k.second, k.uses, k.writes = second, 0, 0
	}

	k.uses++
	if use.Kind == trace.Write {
		k.Writes++
		k.writes++
	} else if use.Kind.IsRead() {
		k.Reads++
	}
	k.Peak = max(k.Peak, k.uses)
	k.PeakWrites = max(k.PeakWrites, k.writes)
}

// list returns the keys with the highest peaks, and then the highest totals.
func (c busyCount) list(measure func(BusyKey) (peak, total int64)) []BusyKey {
	keys := []BusyKey{}
	for _, k := range c {
		if peak, _ := measure(k.BusyKey); peak > 0 {
			keys = append(keys, k.BusyKey)
		}
	}
	slices.SortFunc(keys, func(a, b BusyKey) int {
		peakA, totalA := measure(a)
		peakB, totalB := measure(b)
		return cmp.Or(cmp.Compare(peakB, peakA), cmp.Compare(totalB, totalA), cmp.Compare(a.Key, b.Key))
	})
	return keys[:min(len(keys), listedKeys)]
}
