package session

import "time"

const (
	// maxBacklog is how many bytes may wait for the client before reads are no longer answered from memory.
	maxBacklog = 256 << 10
	// writePatience is how long a write may take before the client counts as not reading.
	writePatience = 50 * time.Millisecond
)

// output is the bytes for the client. Either goroutine may add to them, and whoever finds nobody writing writes.
type output struct {
	waiting   []byte
	spare     []byte
	writing   bool
	inFlight  int
	congested bool // a read has waited for room in vain, so the next need not
}

func (o *output) append(data []byte) { o.waiting = append(o.waiting, data...) }

func (o *output) backlog() int { return len(o.waiting) + o.inFlight }

// flushOutput writes what is waiting. It leaves to a new goroutine what the client does not take at once.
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
		rest, err := s.client.TryWrite(batch)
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

func (s *Session) writeSlowly(batch, rest []byte) {
	// Until this write ends, Redis's replies are not read. Other sessions must not wait for them.
	impatience := time.AfterFunc(writePatience, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.abandonFills()
	})
	err := s.client.WriteAll(rest)
	impatience.Stop()

	s.mu.Lock()
	defer s.mu.Unlock()
	s.wrote(batch, err)
	s.writeWaiting()
}

// wrote ends one write.
func (s *Session) wrote(batch []byte, err error) {
	s.out.inFlight = 0
	s.out.spare = emptied(batch)
	if err != nil {
		s.closed = true
		s.redis.Stop() // so the reply loop ends the session
	}
}
