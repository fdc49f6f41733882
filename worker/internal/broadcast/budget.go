package broadcast

import "sync/atomic"

// keyOverhead is about what a map or a queue spends on a key, besides its text.
const keyOverhead = 128

// Memory is what the broadcasters of all apps draw on together.
type Memory struct {
	queued budget // for events that wait for a batch
	hot    budget // for the keys that late joiners are sent
	logged budget // for recent drops
}

// NewMemory allows limit bytes for queued events, and as much again for hot keys and for recent drops.
func NewMemory(limit int64) *Memory {
	m := new(Memory)
	m.queued.free.Store(limit)
	m.hot.free.Store(limit)
	m.logged.free.Store(limit)
	return m
}

// A budget is a number of bytes that several apps share.
type budget struct{ free atomic.Int64 }

// A share is what one app has taken of a budget. It may grow only while it is
// smaller than what is free, so one app gets half at most and room is left for the next.
type share struct {
	budget *budget
	used   int64
}

// take reserves size bytes, and says whether there was room.
func (s *share) take(size int) bool { return s.takeWithin(size, s.budget.free.Load()) }

// takeUrgent is take for what must not be lost. It lets the share grow to two thirds of the budget.
func (s *share) takeUrgent(size int) bool { return s.takeWithin(size, 2*s.budget.free.Load()) }

func (s *share) takeWithin(size int, room int64) bool {
	if s.used+int64(size) > room {
		return false
	}
	s.used += int64(size)
	s.budget.free.Add(-int64(size))
	return true
}

func (s *share) release(size int) {
	s.used -= int64(size)
	s.budget.free.Add(int64(size))
}

// keySize is what a key of this length is charged.
func keySize(length int) int { return length + keyOverhead }
