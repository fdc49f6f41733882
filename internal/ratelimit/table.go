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
	claims [ways]claim
	values [ways]V
}

// A claim says how much a slot is worth keeping.
type claim struct {
	until time.Duration // when it has nothing left to remember
	over  bool          // its key is being refused; one use under an hourly limit must not push that out
}

func (c claim) weakerThan(other claim, now time.Duration) bool {
	isOver, otherIsOver := c.over && now < c.until, other.over && now < other.until
	if isOver != otherIsOver {
		return otherIsOver
	}
	return c.until < other.until
}

func newTable[V any](slots int) table[V] { return table[V]{sets: make([]set[V], max(1, slots/ways))} }

// slot returns the ID's slot. If it has none, it takes the one of its set with the weakest claim, which it returns empty.
func (t table[V]) slot(id uint64, now time.Duration) (*V, *claim) {
	s := &t.sets[uint64(uint32(id))*uint64(len(t.sets))>>32]
	for i := range ways {
		if s.ids[i] == id {
			return &s.values[i], &s.claims[i]
		}
	}

	weakest := 0
	for i := 1; i < ways && s.claims[weakest].until > now; i++ { // No claim is weaker than one that has ended.
		if s.claims[i].weakerThan(s.claims[weakest], now) {
			weakest = i
		}
	}
	var empty V
	s.ids[weakest], s.claims[weakest], s.values[weakest] = id, claim{}, empty
	return &s.values[weakest], &s.claims[weakest]
}
