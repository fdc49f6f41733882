package session

import (
	"slices"
	"time"

	"github.com/hotkey/hotkey/proxy/internal/buffers"
)

const (
	// maxBacklog is how many bytes may wait for the client before reads are no longer answered from memory.
	maxBacklog = 256 << 10
	// writePatience is how long a write may take before the client counts as not reading.
	writePatience = 50 * time.Millisecond
	// maxCopied is the longest reply that is copied, to leave in one write with its neighbours.
	maxCopied = 32 << 10
)

// output is the bytes for the client. Either goroutine may add to them, and then
// writes them unless a write is already in progress.
type output struct {
	pool      *buffers.Pool
	waiting   []chunk
	backlog   int // bytes that are waiting or being written
	writing   bool
	slow      bool // the client has not taken a write within writePatience
	congested bool // a read has timed out waiting for room, so later reads do not wait
}

// A chunk is the bytes of one write.
type chunk struct {
	data   []byte
	shared bool // the data is the cache's, and not lent by the pool
}

// append adds a copy of data.
func (o *output) append(data []byte) {
	if len(data) == 0 {
		return
	}
	n := len(o.waiting)
	fitsInLast := n > 0 && !o.waiting[n-1].shared && len(o.waiting[n-1].data)+len(data) <= buffers.Large
	if !fitsInLast {
		o.waiting = append(o.waiting, chunk{})
	}
	last := &o.waiting[len(o.waiting)-1]
	last.data = o.pool.Append(last.data, data)
	o.backlog += len(data)
}

// take adds a buffer from the pool, and takes ownership of it.
func (o *output) take(buffer []byte) {
	if len(buffer) > maxCopied {
		o.add(chunk{data: buffer})
		return
	}
	o.append(buffer)
	o.pool.Put(buffer)
}

// share adds a cached reply. A large reply is not copied, so all slow clients hold the same bytes.
func (o *output) share(reply []byte) {
	if len(reply) > o.pool.Limit(maxCopied) {
		o.pool.Pin(reply)
		o.add(chunk{data: reply, shared: true})
		return
	}
	o.append(reply)
}

func (o *output) add(c chunk) {
	o.waiting = append(o.waiting, c)
	o.backlog += len(c.data)
}

// forget is called for a chunk that has been written, or never will be.
func (o *output) forget(c chunk) {
	o.backlog -= len(c.data)
	if c.shared {
		o.pool.Unpin(c.data)
	} else {
		o.pool.Put(c.data)
	}
}

func (o *output) discard() {
	for _, c := range o.waiting {
		o.forget(c)
	}
	o.waiting = nil
}

// flushOutput writes what is waiting. If the write would block, a new goroutine finishes it.
func (s *Session) flushOutput() {
	if !s.out.writing && len(s.out.waiting) > 0 {
		s.out.writing = true
		s.writeWaiting()
	}
}

// writeWaiting writes the waiting chunks. The caller has set s.out.writing.
func (s *Session) writeWaiting() {
	o := &s.out
	for len(o.waiting) > 0 && !s.closed {
		batch := o.waiting[0]
		o.waiting = slices.Delete(o.waiting, 0, 1)

		s.mu.Unlock()
		rest, err := s.client.TryWrite(batch.data)
		s.mu.Lock()

		if err == nil && len(rest) > 0 {
			s.writers.Go(func() { s.writeSlowly(batch, rest) })
			return
		}
		s.wrote(batch, err)
	}
	o.writing = false
	s.progress.Broadcast()
}

func (s *Session) writeSlowly(batch chunk, rest []byte) {
	// Until this write ends, Redis's replies are not read. Other sessions must not wait for this session's fills.
	written := false
	impatience := time.AfterFunc(writePatience, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.out.slow = !written
		s.abandonFills()
	})
	err := s.client.WriteAll(rest)
	impatience.Stop()

	s.mu.Lock()
	defer s.mu.Unlock()
	written = true
	s.out.slow = false
	s.wrote(batch, err)
	s.writeWaiting()
}

// wrote ends one write.
func (s *Session) wrote(batch chunk, err error) {
	s.out.forget(batch)
	if err != nil {
		// The client has gone, but Redis would still run what it has sent. The request loop ends the session.
		s.out.discard()
	}
}
