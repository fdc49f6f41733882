package session

import (
	"time"

	"github.com/hotkey/hotkey/proxy/internal/cache"
	"github.com/hotkey/hotkey/proxy/internal/commands"
)

const (
	// maxQueue bounds the memory of a queue, roughly. Reads that are only relayed take none.
	maxQueue = 2 << 20
	// queueTimeout is how long a full queue holds up a client that does not read, or whose command is blocked.
	queueTimeout = time.Second

	pendingSize = 160
	// keptItems is how many items an empty queue keeps room for.
	keptItems  = 32
	stringSize = 16
)

// A pending is a reply that the client is owed, or a run of plain ones.
type pending struct {
	replies    int    // how many replies Redis still owes
	fromMemory []byte // a cached reply, in place of any from Redis

	hidden hidden
	blocks bool // the command may wait for another client
	fill   *cache.Fill
	change change
	effect effect
}

// plain says whether Redis's reply is only to be passed on.
func (p *pending) plain() bool {
	special := p.fromMemory != nil || p.hidden != notHidden || p.blocks || p.fill != nil
	return !special && p.change.kind == commands.Ordinary && p.effect.none()
}

func (p *pending) size() int {
	return pendingSize + len(p.change.user) + p.effect.size()
}

// A queue is the replies that the client is owed, in order.
type queue struct {
	items []pending
	first int

	size       int // of the items
	replyBytes int // of the replies from memory

	// How many commands have been relayed, and how many of those answered.
	relayed, answered uint64
}

func (q *queue) empty() bool { return q.first == len(q.items) }

// head returns the first item, or nil. The pointer is valid until the queue changes.
func (q *queue) head() *pending {
	if q.empty() {
		return nil
	}
	return &q.items[q.first]
}

func (q *queue) all() []pending { return q.items[q.first:] }

func (q *queue) push(p pending) {
	q.relayed += uint64(p.replies)
	if !q.empty() && p.plain() {
		if last := &q.items[len(q.items)-1]; last.plain() {
			last.replies += p.replies
			return
		}
	}
	q.items = append(q.items, p)
	q.size += p.size()
	q.replyBytes += len(p.fromMemory)
}

// pop takes one reply off the queue.
func (q *queue) pop() {
	p := q.head()
	if p.replies > 0 {
		q.answered++
		p.replies--
	}
	if p.replies > 0 {
		return
	}

	q.size -= p.size()
	q.replyBytes -= len(p.fromMemory)
	*p = pending{}
	q.first++
	if q.first*2 >= len(q.items) {
		q.compact()
	}
}

func (q *queue) compact() {
	rest := q.all()
	if len(rest) == 0 && cap(q.items) > keptItems {
		q.items = nil
	} else {
		n := copy(q.items, rest)
		clear(q.items[n:])
		q.items = q.items[:n]
	}
	q.first = 0
}

// expect prepares for the reply to a command that is about to be relayed.
func (s *Session) expect(p pending) {
	unpairs := p.change.kind == commands.Unpaired || p.change.kind == commands.Replicate
	if unpairs || (s.unpaired == nil && !s.queueHasRoom() && !s.awaitQueue()) {
		s.stopPairing()
	}

	if s.unpaired != nil {
		s.expectUnpaired(p)
		return
	}
	p.replies = 1
	s.queue.push(p)
}

func (s *Session) queueHasRoom() bool { return s.queue.size <= s.Buffers.Limit(maxQueue) }

// awaitQueue waits for room in the queue for as long as Redis is slow, as a direct client would. It fails
// after queueTimeout if the cause is a client: this session's client is not reading, or a command is blocked.
func (s *Session) awaitQueue() bool {
	for !s.await(time.Now().Add(queueTimeout), s.queueHasRoom) {
		if s.closed || s.out.writing || s.queue.head().blocks {
			return false
		}
	}
	return true
}

// abandonFills gives up this session's pending fills, so that other sessions can fill instead.
func (s *Session) abandonFills() {
	items := s.queue.all()
	for i := range items {
		if items[i].fill != nil {
			items[i].fill.Abandon()
			items[i].fill = nil
		}
	}
}

// takeOutstanding empties the queue, and returns what the unanswered commands may change.
func (s *Session) takeOutstanding() effect {
	s.abandonFills()
	s.stopMeasuring()
	all := s.state.transaction
	s.state.transaction = effect{}
	for _, p := range s.queue.all() {
		all.add(p.effect)
		s.Buffers.Unpin(p.fromMemory)
	}
	if s.unpaired != nil {
		all.add(s.unpaired.recent)
	}
	s.queue = queue{relayed: s.queue.relayed, answered: s.queue.relayed}
	return all
}
