package ratelimit

import "time"

// ways is how many slots a key may be in.
const ways = 8

// A table holds a fixed number of slots, by ID. It keeps no text and no pointers. IDs come from a
// hash with a random seed, so that nobody can choose keys that crowd another out of its set.
type table[V any] struct {
	sets []set[V]
}

type set[V any] struct {
	ids    [ways]uint64
	until  [ways]time.Duration // when the slot has nothing left to remember
	values [ways]V
}

func newTable[V any](slots int) table[V] { return table[V]{sets: make([]set[V], max(1, slots/ways))} }

// slot returns the ID's slot. If it has none, it takes the one of its set that ends first, which it returns empty.
func (t table[V]) slot(id uint64) (value *V, until *time.Duration) {
	s := &t.sets[uint64(uint32(id))*uint64(len(t.sets))>>32]
	for i := range ways {
		if s.ids[i] == id {
			return &s.values[i], &s.until[i]
		}
	}

	first := 0
	for i := range ways {
		if s.until[i] < s.until[first] {
			first = i
		}
	}
	var empty V
	s.ids[first], s.until[first], s.values[first] = id, 0, empty
	return &s.values[first], &s.until[first]
}
