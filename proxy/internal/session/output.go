package session

import (
	"errors"
	"os"
	"time"
)

const (
	// maxBacklog is how many bytes may wait for the client before reads are no longer answered from memory.
	maxBacklog = 256 << 10
	// A write that takes between half of this and all of it shows that the client is not reading.
	writePatience = 100 * time.Millisecond
)

// output is the bytes for the client. Either goroutine may add to them, and whoever finds nobody writing writes.
type output struct {
	waiting   []byte
	spare     []byte
	writing   bool
	inFlight  int
	congested bool // a read has waited for room in vain, so the next need not

	deadline time.Time // belongs to whoever is writing
}

func (o *output) append(data []byte) { o.waiting = append(o.waiting, data...) }

func (o *output) backlog() int { return len(o.waiting) + o.inFlight }

// flushOutput writes what is waiting. If the client is slow, it leaves the rest to a new goroutine.
func (s *Session) flushOutput() {
	if !s.out.writing && len(s.out.waiting) > 0 {
		s.out.writing = true
		s.writeWaiting()
	}
}

// writeWaiting is called by whoever has set writing.
func (s *Session) writeWaiting() {
	o := &s.out
	for len(o.waiting) > 0 && !s.closed {
		batch := o.waiting
		o.waiting, o.spare = o.spare, nil
		o.inFlight = len(batch)

		s.mu.Unlock()
		n, err := s.writeBriefly(batch)
		s.mu.Lock()

		if errors.Is(err, os.ErrDeadlineExceeded) {
			s.abandonFills()
			s.writers.Go(func() { s.writeSlowly(batch[n:]) })
			return
		}
		o.spare = emptied(batch)
		s.wrote(err)
	}
	o.writing = false
	s.progress.Broadcast()
}

func (s *Session) writeBriefly(batch []byte) (int, error) {
	// Setting a deadline for every write would cost about as much as a cache hit.
	if time.Until(s.out.deadline) < writePatience/2 {
		s.out.deadline = time.Now().Add(writePatience)
		if err := s.client.SetWriteDeadline(s.out.deadline); err != nil {
			return 0, err
		}
	}
	return s.client.Write(batch)
}

func (s *Session) writeSlowly(rest []byte) {
	s.out.deadline = time.Time{}
	err := s.client.SetWriteDeadline(s.out.deadline)
	if err == nil {
		_, err = s.client.Write(rest)
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	s.wrote(err)
	s.writeWaiting()
}

// wrote ends one write.
func (s *Session) wrote(err error) {
	s.out.inFlight = 0
	if err != nil {
		s.closed = true
		_ = s.redis.SetReadDeadline(time.Now()) // which wakes the reply loop, to end the session
	}
}
