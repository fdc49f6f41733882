package worker

import (
	"sync"
	"time"

	"github.com/hotkey/hotkey/internal/detect"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/rules"
)

const (
	rhythm = 10 * time.Millisecond
	// maxBatch keeps a burst from filling every member's backlog in one go.
	maxBatch = 512 << 10
)

type action uint8

const (
	heat       action = iota
	invalidate        // drop the values
	remove            // cool the key
	forget            // the same, but clients have learnt of it from etcd
)

// An event is something that happens to a key, in the order that members are to see it.
type event struct {
	key            string
	rule           *rules.Rule
	count          int64
	action         action
	kind           proto.KeyType
	pinned, wasHot bool
}

// A group is an app's connections, and what they are told.
//
// A member is sent each hot key once: those of the batches up to the one
// current when it joins come in its snapshot, and it is given only later batches.
type group struct {
	app string
	// send hands a batch to a loop, which calls done once it has written it.
	send func(loop int, number uint64, frames []byte, done func()) bool
	// pushed is told of each key that has turned hot or cool.
	pushed func(event, time.Time)
	stats  func() *stats

	mu       sync.Mutex
	members  []int // by loop
	queue    []event
	queued   share
	hot      hotSet
	batch    *proto.Batch
	number   uint64 // of the last batch
	inFlight int    // loops that have yet to write it
	due      time.Time
	waiting  bool // for a timer
}

// heat queues keys that have turned hot, as far as there is room.
func (g *group) heat(keys []detect.Hot) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for _, h := range keys {
		if g.queued.take(len(h.Key), false) {
			g.queue = append(g.queue, event{key: string(h.Key), rule: h.Rule, count: h.Count, kind: proto.KeyType(h.Kind)})
		} else {
			g.stats().dropped.Add(1)
		}
	}
	g.pump()
}

// remove queues any other event. These may use the room that is kept from heat.
func (g *group) remove(e event) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if !g.queued.take(len(e.key), true) {
		g.stats().dropped.Add(1)
		return false
	}
	// From now on, and not only from the next batch, late joiners are spared the key.
	e.wasHot = e.action != invalidate && g.hot.delete(e.key)
	g.queue = append(g.queue, e)
	g.pump()
	return true
}

// pump sends the next batch if its time has come. It waits for the loops to
// write the last one, so when they fall behind, batches grow instead of piling up.
func (g *group) pump() {
	if len(g.queue) == 0 || g.inFlight > 0 {
		return
	}
	now := time.Now()
	if wait := g.due.Sub(now); wait > 0 {
		g.wakeIn(wait)
		return
	}
	if frames := g.nextBatch(now); frames != nil {
		g.number, g.due = g.number+1, now.Add(rhythm)
		for loop, n := range g.members {
			if n > 0 && g.send(loop, g.number, frames, g.written) {
				g.inFlight++
			}
		}
	}
	if len(g.queue) > 0 {
		g.wakeIn(rhythm)
	}
}

func (g *group) wakeIn(wait time.Duration) {
	if g.waiting {
		return
	}
	g.waiting = true
	time.AfterFunc(wait, func() {
		g.mu.Lock()
		defer g.mu.Unlock()
		g.waiting = false
		g.pump()
	})
}

func (g *group) written() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.inFlight--
	g.pump()
}

func (g *group) nextBatch(now time.Time) []byte {
	stats := g.stats()
	r := proto.Record{App: []byte(g.app), Time: now.UnixMilli()}
	for ; len(g.queue) > 0 && g.batch.Size() < maxBatch; g.queue = g.queue[1:] {
		e := g.queue[0]
		g.queued.give(len(e.key))
		r.Key, r.Type, r.Count = append(r.Key[:0], e.key...), e.kind, max(e.count, 1)
		// Java drops a value on any push. But a plain one would also make a
		// cold key hot there, so that is invalidated by a removal.
		r.Invalidate = e.action == invalidate
		r.Remove = e.action == remove || r.Invalidate && !e.pinned && !g.hot.has(e.key, now)
		switch {
		case e.action != forget && !g.batch.Add(&r):
			stats.withheld.Add(1)
		case e.action == heat:
			if stats.pushed.Add(1); !g.hot.put(e, now) {
				stats.unremembered.Add(1)
			}
			g.pushed(e, now)
		case e.action != invalidate && (g.hot.delete(e.key) || e.wasHot):
			g.pushed(e, now)
		}
	}
	if len(g.queue) == 0 {
		g.queue = nil
	}
	return g.batch.Take()
}

// join returns the keys that are hot now, and the number of the last batch.
func (g *group) join(loop int) (snapshot []byte, number uint64) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.members[loop]++
	now := time.Now()
	r := proto.Record{App: []byte(g.app)}
	for key, h := range g.hot.keys {
		if r.TTL = h.until().Sub(now).Milliseconds(); r.TTL > 0 {
			r.Key, r.Type, r.Count, r.Time = append(r.Key[:0], key...), h.kind, h.count, h.since.UnixMilli()
			g.batch.Add(&r)
		}
	}
	return g.batch.Take(), g.number
}

func (g *group) leave(loop int) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.members[loop]--
}

// state returns the number of keys that are hot, and whether any event is still on its way.
func (g *group) state() (hot int, sending bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	return len(g.hot.keys), len(g.queue) > 0 || g.inFlight > 0
}

// withHot runs f on the hot keys while nothing changes them.
func (g *group) withHot(f func(*hotSet)) {
	g.mu.Lock()
	defer g.mu.Unlock()
	f(&g.hot)
}
