// Package broadcast tells all connections of one app what happens to its keys.
//
// Events wait in a queue. At most every 10 ms the [Broadcaster] encodes them
// as one batch, and hands the same bytes to each event loop that has members
// of the app. It remembers which keys are hot, for connections that join late.
// It touches no socket.
package broadcast

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/hotkey/hotkey/internal/detect"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/rules"
)

const (
	// pushInterval is the least time between two batches of an app.
	pushInterval = 10 * time.Millisecond
	// maxBatch keeps a burst from filling every member's backlog in one go.
	maxBatch = 512 << 10
)

// A Batch is encoded events. Its frames must not be changed.
type Batch struct {
	Number uint64
	Frames []byte
}

// Counts says what became of events.
type Counts struct {
	Pushed       atomic.Uint64 // keys that turned hot and were pushed
	Dropped      atomic.Uint64 // events that found the queue full
	Withheld     atomic.Uint64 // keys that would have broken a Java client's frame
	Unremembered atomic.Uint64 // pushed keys that there was no room to keep for late joiners
}

// Config connects a Broadcaster to its worker. The functions are called under
// the broadcaster's lock, so they must not wait or call back.
type Config struct {
	App    string
	Loops  int
	Memory *Memory
	// Send hands a batch to a loop, which calls done once it has written it.
	// It returns false if the loop has stopped.
	Send func(loop int, batch Batch, done func()) bool
	// Changed is told of each key that has turned hot or cool.
	Changed func(Event, time.Time)
	// Counts returns where to count. That changes when the app gains or loses its rules.
	Counts func() *Counts
}

// A Broadcaster pushes one app's events. It is safe for concurrent use.
//
// A member is sent each hot key once: those of the batches up to the one that
// is current when it joins come in its snapshot, and it is given only later batches.
type Broadcaster struct {
	config Config

	mu       sync.Mutex
	members  []int // how many each loop has
	queue    []Event
	queued   share
	hot      hotSet
	encoder  *proto.Batch
	number   uint64    // of the last batch
	inFlight int       // loops that have yet to write it
	due      time.Time // when the next batch may leave
	timerSet bool
}

// New returns a Broadcaster without members.
func New(config Config) *Broadcaster {
	return &Broadcaster{
		config:  config,
		members: make([]int, config.Loops),
		queued:  share{budget: &config.Memory.queued},
		hot:     hotSet{share: share{budget: &config.Memory.hot}},
		encoder: proto.NewBatch(proto.Type_PUSH, ""),
	}
}

// MarkHot queues keys that have turned hot, as far as there is room.
func (b *Broadcaster) MarkHot(keys []detect.Hot) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, h := range keys {
		if !b.queued.take(keySize(len(h.Key))) {
			b.config.Counts().Dropped.Add(1)
			continue
		}
		b.queue = append(b.queue, Event{
			Key:    string(h.Key),
			Action: Hot,
			Rule:   h.Rule,
			Count:  h.Count,
			Type:   proto.KeyType(h.Kind),
		})
	}
	b.sendIfDue()
}

// Drop queues an invalidation or a removal, and says whether there was room for it.
func (b *Broadcaster) Drop(e Event) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if !b.queued.takeUrgent(keySize(len(e.Key))) {
		b.config.Counts().Dropped.Add(1)
		return false
	}
	if e.cools() {
		// From now on, and not only from the next batch, late joiners are spared the key.
		e.wasHot = b.hot.delete(e.Key)
	}
	b.queue = append(b.queue, e)
	b.sendIfDue()
	return true
}

// sendIfDue sends the next batch if its time has come. It waits for the loops to
// write the last one, so when they fall behind, batches grow instead of piling up.
func (b *Broadcaster) sendIfDue() {
	if len(b.queue) == 0 || b.inFlight > 0 {
		return
	}
	now := time.Now()
	if wait := b.due.Sub(now); wait > 0 {
		b.retryIn(wait)
		return
	}

	if frames := b.encodeBatch(now); frames != nil {
		b.number++
		b.due = now.Add(pushInterval)
		b.send(Batch{Number: b.number, Frames: frames})
	}
	if len(b.queue) > 0 {
		b.retryIn(pushInterval)
	}
}

func (b *Broadcaster) send(batch Batch) {
	for loop, members := range b.members {
		if members > 0 && b.config.Send(loop, batch, b.written) {
			b.inFlight++
		}
	}
}

func (b *Broadcaster) retryIn(wait time.Duration) {
	if b.timerSet {
		return
	}
	b.timerSet = true
	time.AfterFunc(wait, func() {
		b.mu.Lock()
		defer b.mu.Unlock()
		b.timerSet = false
		b.sendIfDue()
	})
}

func (b *Broadcaster) written() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.inFlight--
	b.sendIfDue()
}

// encodeBatch takes events off the queue, applies them to the hot set, and returns their frames.
func (b *Broadcaster) encodeBatch(now time.Time) []byte {
	record := proto.Record{App: []byte(b.config.App), Time: now.UnixMilli()}
	for len(b.queue) > 0 && b.encoder.Size() < maxBatch {
		e := b.queue[0]
		b.queue = b.queue[1:]
		b.queued.release(keySize(len(e.Key)))

		b.fill(&record, e, now)
		if e.Action != RemoveInEtcd && !b.encoder.Add(&record) {
			b.config.Counts().Withheld.Add(1)
			continue
		}
		b.apply(e, now)
	}
	if len(b.queue) == 0 {
		b.queue = nil // lets go of the array that a burst has grown
	}
	return b.encoder.Take()
}

// fill makes r the push for e.
func (b *Broadcaster) fill(r *proto.Record, e Event, now time.Time) {
	r.Key = append(r.Key[:0], e.Key...)
	r.Type = e.Type
	r.Count = max(e.Count, 1)
	r.Invalidate = e.Action == Invalidate

	// Java drops a value on any push. But a plain push would also make a cold
	// key hot there, so such a key is invalidated by a removal.
	coldInJava := r.Invalidate && !e.Pinned && !b.hot.has(e.Key, now)
	r.Remove = e.Action == Remove || coldInJava
}

// apply keeps the hot set in step with what members are told.
func (b *Broadcaster) apply(e Event, now time.Time) {
	switch {
	case e.Action == Hot:
		counts := b.config.Counts()
		counts.Pushed.Add(1)
		if !b.hot.put(HotKey{Key: e.Key, Since: now, Rule: e.Rule, Count: e.Count, Type: e.Type}) {
			counts.Unremembered.Add(1)
		}
		b.config.Changed(e, now)
	case e.cools():
		// An event that was ahead in the queue may have made the key hot again.
		hotAgain := b.hot.delete(e.Key)
		if hotAgain || e.wasHot {
			b.config.Changed(e, now)
		}
	}
}

// Join adds a member to a loop. It returns the keys that are hot now, and the
// number of the last batch, which the member must not be given.
func (b *Broadcaster) Join(loop int) (snapshot []byte, number uint64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.members[loop]++

	now := time.Now()
	record := proto.Record{App: []byte(b.config.App)}
	for _, h := range b.hot.keys {
		record.TTL = h.Until().Sub(now).Milliseconds()
		if record.TTL <= 0 {
			continue
		}
		record.Key = append(record.Key[:0], h.Key...)
		record.Type = h.Type
		record.Count = h.Count
		record.Time = h.Since.UnixMilli()
		b.encoder.Add(&record)
	}
	return b.encoder.Take(), b.number
}

// Leave takes a member from a loop.
func (b *Broadcaster) Leave(loop int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.members[loop]--
}

// Sending says whether any event has yet to be written.
func (b *Broadcaster) Sending() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return len(b.queue) > 0 || b.inFlight > 0
}

// HotCount returns the number of keys that were hot at the last Expire, or have been pushed since.
func (b *Broadcaster) HotCount() int {
	b.mu.Lock()
	defer b.mu.Unlock()
	return len(b.hot.keys)
}

// HotKeys returns the keys that are hot at now, in no order.
func (b *Broadcaster) HotKeys(now time.Time) []HotKey {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.hot.list(now)
}

// Expire forgets the keys that have cooled.
func (b *Broadcaster) Expire(now time.Time) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.hot.expire(now)
}

// SetRules forgets the keys that have lost their rule, and applies a shorter duration at once.
func (b *Broadcaster) SetRules(set *rules.Set) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.hot.setRules(set)
}

// Close gives the memory of the hot keys back, for other apps to use.
func (b *Broadcaster) Close() { b.SetRules(nil) }
