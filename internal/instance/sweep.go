package instance

import (
	"container/heap"
	"sync"
	"sync/atomic"
	"time"

	"github.com/puzpuzpuz/xsync/v4"
)

// A sweep visits only the keys that are in use or due to cool, so an idle client
// spends nothing on its hot keys, however many it has.

// countUses adds to the uses of a hot key and to their total, and sees to it that the next sweep visits the key.
func (s *hotSet) countUses(h *HotKey, n int64) {
	s.counts.hotUses.Add(n)
	h.uses.add(n)
	if !h.inUse.Load() && h.inUse.CompareAndSwap(false, true) {
		s.newlyUsed.add(h)
	}
}

// sweep cools the expired keys. It calls visit, with s.mu held, for each key in use: with the
// key's uses since the last sweep, and how many to report so that a busy key is renewed in time.
func (s *hotSet) sweep(now time.Time, visit func(key string, h *HotKey, uses, report int64)) {
	s.mu.Lock()
	defer s.mu.Unlock()

	s.inUse = s.newlyUsed.moveTo(s.inUse)
	stillInUse := s.inUse[:0]
	for _, h := range s.inUse {
		// Clear inUse before taking the uses, so that a concurrent use sets it again and is not missed.
		h.inUse.Store(false)
		uses := h.uses.take()
		report := s.usesToReport(h, uses, now)
		if uses > 0 || report > 0 {
			visit(h.key, h, uses, report)
		}
		// A busy key stays in the list with inUse set, so that countUses need not lock newlyUsed.
		if (uses > 0 || h.heldUses > 0) && h.inUse.CompareAndSwap(false, true) {
			stillInUse = append(stillInUse, h)
		}
	}
	clear(s.inUse[len(stillInUse):])
	s.inUse = stillInUse

	for len(s.cooling) > 0 && !now.Before(s.cooling[0].hotUntil) {
		h := heap.Pop(&s.cooling).(*HotKey)
		if _, pinned := s.pins[h.key]; !pinned {
			s.cool(h.key)
		}
	}
}

// usesToReport takes a key's new uses, and returns how many are due to be reported.
func (s *hotSet) usesToReport(h *HotKey, uses int64, now time.Time) int64 {
	if _, pinned := s.pins[h.key]; pinned || s.get(h.key) != h {
		h.heldUses = 0
		return 0
	}

	hotFor := h.hotUntil.Sub(now)
	suppressedFor := h.suppressedUntil.Sub(now)
	if h.origin.Gone() {
		// No worker knows that the key is hot, so an instance that starts now would not be
		// told. The key's new worker must find it anew, and has no reason to suppress it.
		hotFor, suppressedFor = 0, 0
	}
	return h.heldUses.Report(uses, h.rule.Load().Interval, hotFor, suppressedFor)
}

// setHotUntil sets the time at which a key cools. The caller holds s.mu.
func (s *hotSet) setHotUntil(h *HotKey, until time.Time) {
	h.hotUntil = until
	if h.place == unplaced {
		heap.Push(&s.cooling, h)
	} else {
		heap.Fix(&s.cooling, h.place)
	}
}

// A keyList is a list of hot keys that Use appends to concurrently. It has each key once at most.
type keyList struct {
	mu   sync.Mutex
	keys []*HotKey
}

func (l *keyList) add(h *HotKey) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.keys = append(l.keys, h)
}

// moveTo empties the list into another.
func (l *keyList) moveTo(other []*HotKey) []*HotKey {
	l.mu.Lock()
	defer l.mu.Unlock()
	other = append(other, l.keys...)
	clear(l.keys)
	l.keys = l.keys[:0]
	return other
}

// unplaced is the place of a key that is not in the coolingOrder.
const unplaced = -1

// A coolingOrder is a heap of keys, with the next to cool on top.
type coolingOrder []*HotKey

func (o coolingOrder) Len() int           { return len(o) }
func (o coolingOrder) Less(i, j int) bool { return o[i].hotUntil.Before(o[j].hotUntil) }

func (o coolingOrder) Swap(i, j int) {
	o[i], o[j] = o[j], o[i]
	o[i].place = i
	o[j].place = j
}

func (o *coolingOrder) Push(key any) {
	h := key.(*HotKey)
	h.place = len(*o)
	*o = append(*o, h)
}

func (o *coolingOrder) Pop() any {
	last := len(*o) - 1
	h := (*o)[last]
	h.place = unplaced
	(*o)[last] = nil
	*o = (*o)[:last]
	return h
}

// An adder becomes striped once its count between two takes exceeds spreadAbove.
const spreadAbove = 1000

// An adder is a counter that is striped over several cache lines once it is busy enough for cores to contend.
type adder struct {
	plain  atomic.Int64
	spread atomic.Pointer[xsync.Counter]
}

func (a *adder) add(n int64) {
	if spread := a.spread.Load(); spread != nil {
		spread.Add(n)
		return
	}
	total := a.plain.Add(n)
	if total > spreadAbove {
		a.spread.CompareAndSwap(nil, xsync.NewCounter())
	}
}

// take returns what has been added since the last take.
func (a *adder) take() int64 {
	n := a.plain.Swap(0)
	if spread := a.spread.Load(); spread != nil {
		// Subtracting keeps what is added meanwhile, which a reset would lose.
		more := spread.Value()
		spread.Add(-more)
		n += more
	}
	return n
}
