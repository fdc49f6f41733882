package session

import (
	"errors"
	"os"
	"time"
)

const (
	// drainPause is how long a draining session waits for more of the client's commands.
	drainPause = 20 * time.Millisecond
	// unpairedPause is how long after it was sent an unpaired command counts as answered.
	unpairedPause = time.Second
	// lingerFor is how long the client has to close its end.
	lingerFor = 500 * time.Millisecond
)

// Drain ends the session at the first point where no command or transaction is half sent,
// once all that came before is answered. It does not wait.
func (s *Session) Drain() { s.client.Stop() }

// drain takes over reading the client from the request loop, and returns the error that ends the session, if any.
//
// It reads on while replies are owed. A client in the middle of a long pipeline may not read them until it has sent the rest.
func (s *Session) drain() error {
	for finished := false; !finished; finished = s.finished() {
		_ = s.client.SetReadDeadline(time.Now().Add(drainPause)) // a failure shows in the read
		data, err := s.client.ReadSome()
		if err == nil {
			s.takeRequests(data, time.Now())
		} else if !errors.Is(err, os.ErrDeadlineExceeded) {
			return err
		}
	}

	// Closing with unread bytes would reset the connection, and could destroy the last replies.
	s.client.CloseWrite()
	err := s.client.SetReadDeadline(time.Now().Add(lingerFor))
	for err == nil {
		_, err = s.client.ReadSome()
	}
	return nil
}

func (s *Session) finished() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	r := &s.requests
	halfSent := (r.scanner.Inside() && !r.malformed) || r.inTransaction || s.client.Filled()
	quiet := s.unpaired == nil || time.Since(r.lastSent) > unpairedPause
	return !halfSent && quiet && s.await(time.Now().Add(drainPause), s.idle)
}

// idle says whether every command has been answered, and every reply has left.
func (s *Session) idle() bool {
	return s.queue.empty() && !s.replies.scanner.Inside() && s.out.backlog() == 0
}
