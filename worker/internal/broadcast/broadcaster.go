// Package broadcast tells all connections of one app what happens to its keys.
//
// Events wait in a queue. At most every 10 ms the [Broadcaster] encodes them
// as one batch, and hands the same bytes to each event loop that has members
// of the app. It touches no socket.
//
// For connections that join late it remembers which keys are hot, and the recent
// drops: invalidations and removals. It numbers those, so that a tracking member
// can tell whether it has missed any. Package track is the other side of that.
package broadcast

import (
	"maps"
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
	// recordOverhead is about what a push takes on the wire besides its key and app.
	recordOverhead = 24
)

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
	// Worker is the ID of this process.
	Worker int64
	// FirstDrop is above the number of every drop that this process has sent for the app before, and above zero.
	FirstDrop uint64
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
	app    []byte

	mu           sync.Mutex
	members      []int     // how many each loop has
	otherMembers int       // how many of all those are not tracking
	olderMembers int       // how many know no patterns
	olderSeen    time.Time // when one of those last came or went

	// What waits.
	queue        []Event
	queued       share
	queuedDrops  uint64
	invalidating map[string]bool // the keys that have an invalidation in the queue
	unspelt      []string        // the patterns whose keys older members have yet to be sent
	spelling     bool            // spellOut is running

	// What has been sent.
	accepted uint64 // the number of the last drop that was queued
	sent     uint64 // the number of the last drop that left the queue
	hot      hotSet
	log      dropLog
	shared   map[bool]*sharedSnapshot // by whether it is for Java

	// What etcd says.
	rules       *rules.Set
	pins        map[string]time.Time // since when we know of each
	pinsRenewed time.Time

	// The pace of batches.
	encoder  *proto.Batch
	number   uint64    // of the last batch
	inFlight int       // loops that have yet to write it
	due      time.Time // when the next batch may leave
	timerSet bool
}

// New returns a Broadcaster without members.
func New(config Config) *Broadcaster {
	return &Broadcaster{
		config:   config,
		app:      []byte(config.App),
		accepted: config.FirstDrop,
		sent:     config.FirstDrop,
		log:      dropLog{share: share{budget: &config.Memory.logged}, lost: config.FirstDrop},
		shared:   map[bool]*sharedSnapshot{},
		pins:     map[string]time.Time{},
		members:  make([]int, config.Loops),
		queued:   share{budget: &config.Memory.queued},
		hot:      hotSet{share: share{budget: &config.Memory.hot}},
		encoder:  proto.NewBatch(proto.Type_PUSH, ""),
	}
}

// MarkHot queues keys that have turned hot, as far as there is room.
func (b *Broadcaster) MarkHot(keys []detect.Hot) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, h := range keys {
		b.enqueue(Event{
			Key:    string(h.Key),
			Action: Hot,
			Rule:   h.Rule,
			Count:  h.Count,
			Type:   proto.KeyType(h.Kind),
		})
	}
	b.sendIfDue()
}

// QueueDrop queues an invalidation or a removal, and says whether there was room for it.
func (b *Broadcaster) QueueDrop(e Event) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if e.invalidatesOneKey() && b.invalidating[e.Key] {
		return true // the one that waits will be sent after this moment, so it serves for both
	}
	if e.Action.cools() {
		// From now on, and not only from the next batch, late joiners are spared the key.
		e.wasHot = b.hot.delete(e.Key)
	}
	fits := b.enqueue(e)
	if fits && e.Pattern != 0 {
		fits = b.spellOutLater(e.Key)
	}
	b.sendIfDue()
	return fits
}

// Accepted returns the number of the last drop that has been queued.
func (b *Broadcaster) Accepted() uint64 {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.accepted
}

// enqueue says whether there was room for e. Drops may use room that is kept from other events.
func (b *Broadcaster) enqueue(e Event) bool {
	take := b.queued.take
	if e.Action.isDrop() {
		take = b.queued.takeUrgent
	}
	if fits := take(keySize(len(e.Key))); !fits {
		b.config.Counts().Dropped.Add(1)
		return false
	}

	b.queue = append(b.queue, e)
	if e.Action.isDrop() {
		b.accepted++
		b.queuedDrops++
	}
	if e.invalidatesOneKey() {
		if b.invalidating == nil {
			b.invalidating = map[string]bool{}
		}
		b.invalidating[e.Key] = true
	}
	return true
}

func (b *Broadcaster) dequeue() Event {
	e := b.queue[0]
	b.queue = b.queue[1:]
	b.queued.release(keySize(len(e.Key)))
	if e.Action.isDrop() {
		b.queuedDrops--
	}
	if e.invalidatesOneKey() {
		delete(b.invalidating, e.Key)
	}
	return e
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

	batch := b.nextBatch(now)
	b.number = batch.Number
	b.due = now.Add(pushInterval)
	b.send(batch)
	if len(b.queue) > 0 {
		b.retryIn(pushInterval)
	}
}

func (b *Broadcaster) send(batch Batch) {
	for loop, members := range b.members {
		if members == 0 {
			continue
		}
		if taken := b.config.Send(loop, batch, b.written); taken {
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

// Sending says whether any event has yet to be written.
func (b *Broadcaster) Sending() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return len(b.queue) > 0 || b.inFlight > 0 || b.spelling
}

// HotCount returns the number of keys that were hot at the last Expire, or have been pushed since.
func (b *Broadcaster) HotCount() int {
	b.mu.Lock()
	defer b.mu.Unlock()
	return len(b.hot.keys)
}

// IsHot says whether a key is hot or pinned.
func (b *Broadcaster) IsHot(key string) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	_, pinned := b.pins[key]
	return pinned || b.hot.timeLeft(key, time.Now()) > 0
}

// Members returns how many connections are sent the batches.
func (b *Broadcaster) Members() (n int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, onLoop := range b.members {
		n += onLoop
	}
	return n
}

// SilentMembers returns how many members are not tracking. Those say nothing of their uses of hot keys.
func (b *Broadcaster) SilentMembers() int {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.otherMembers
}

// HotKeys returns the keys that are hot at now, in no order.
func (b *Broadcaster) HotKeys(now time.Time) []HotKey {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.hot.list(now)
}

// Expire forgets the keys that have cooled, old drops and old snapshots.
func (b *Broadcaster) Expire(now time.Time) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.hot.expire(now)
	b.log.cutBefore(now.Add(-keepDrops))
	maps.DeleteFunc(b.shared, func(_ bool, s *sharedSnapshot) bool { return now.Sub(s.taken) >= shareFor })
}

// SetRules forgets the keys that have lost their rule or may never be hot, and applies a shorter duration at once.
func (b *Broadcaster) SetRules(set *rules.Set) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.rules = set
	for _, key := range b.hot.setRules(set) {
		// Today's clients cool the key by themselves. An older one would keep it for a duration.
		if b.olderMembers > 0 && b.excludes(key) {
			b.enqueue(Event{Key: key, Action: Remove})
		}
	}
	clear(b.shared)
	b.sendIfDue()
}

// Close gives the memory of the hot keys and the drops back, for other apps to use.
func (b *Broadcaster) Close() {
	b.SetRules(nil)
	b.mu.Lock()
	defer b.mu.Unlock()
	for len(b.log.marks) > 0 {
		b.log.cutOldest()
	}
}
