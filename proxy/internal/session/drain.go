package session

import (
	"errors"
	"io"
	"os"
	"time"
)

const (
	// drainPause is how long a draining session waits for more of the client's commands.
	drainPause = 20 * time.Millisecond
	// unpairedTakes is how long an unpaired command is taken to be under way, if Redis sends nothing.
	unpairedTakes = time.Second
	// lingerFor is how long the client has to close its end.
	lingerFor = 100 * time.Millisecond
)

// Progress returns a count that grows with Redis's replies, and says whether a drain
// would have to wait for more. A blocked command would not hold one up.
func (s *Session) Progress() (replies uint64, unfinished bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return 0, false
	}
	if u := s.unpaired; u != nil && s.queue.empty() {
		unanswered := u.sentSinceHeard && time.Since(s.requests.lastSent) < unpairedTakes
		return u.heard, s.halfSent() || unanswered
	}
	return s.queue.answered, s.halfSent() || (!s.idle() && !s.blocked())
}

// Drain ends the session at the first point where no command or transaction is half sent,
// once all that came before is answered or blocked. It does not wait.
func (s *Session) Drain() { s.client.Stop() }

// Cut closes the session, unless that could lose an element which Redis is popping for the client.
func (s *Session) Cut() {
	s.mu.Lock()
	spare := s.releasing
	s.mu.Unlock()
	if !spare {
		s.close()
	}
}

// drain takes over reading the client from the request loop, and returns the error that ends the session, if any.
//
// It reads on while replies are owed. A client in the middle of a long pipeline may not read them until it has sent the rest.
func (s *Session) drain() error {
	for ready := false; !ready; ready = s.readyToEnd() {
		_ = s.client.SetReadDeadline(time.Now().Add(drainPause)) // a failure shows in the read
		err := s.client.ReadSome(s.takeRequests)
		if err != nil && !errors.Is(err, os.ErrDeadlineExceeded) {
			return err
		}
	}
	if !s.finishCommands() {
		// Redis runs what it has, gives up a blocked command, and closes. An element that
		// arrives in the same instant can be lost, which is why this comes last.
		s.redis.CloseWrite()
		s.awaitClose()
		return nil
	}

	// Closing with unread bytes would reset the connection, and could destroy the last replies.
	s.client.CloseWrite()
	if err := s.client.SetReadDeadline(time.Now().Add(lingerFor)); err == nil {
		_, _ = io.Copy(io.Discard, s.client.Conn)
	}
	return nil
}

func (s *Session) readyToEnd() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.halfSent() || s.client.Filled() {
		return false
	}
	return s.await(time.Now().Add(drainPause), s.idle) || s.blocked() || s.closed
}

// finishCommands has Redis end a blocked command, and says whether all commands are known to be answered.
//
// Redis either pops an element or unblocks the client, never both. The client gets the element,
// or else only sees its connection close, as when Redis itself stops.
func (s *Session) finishCommands() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.releasing = s.blocked()
	for !s.idle() && !s.closed {
		if s.blocked() && !s.unblock() {
			return false
		}
		s.await(time.Now().Add(drainPause), s.idle)
	}
	return s.unpaired == nil
}

// unblock says whether Redis has taken the request. It may have come before the command did.
func (s *Session) unblock() bool {
	link := s.Tracker.Link()
	id := s.identity
	// Commands behind the blocked one would run as if it had timed out.
	alone := s.queue.relayed-s.queue.answered == 1 && s.unpaired == nil
	if !alone || link == nil || id.clientID == "" || !link.Identity.Same(&id.Identity) {
		return false
	}

	s.mu.Unlock()
	defer s.mu.Lock()
	return link.Unblock(id.clientID)
}

func (s *Session) awaitClose() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for !s.closed {
		s.progress.Wait()
	}
}

// halfSent says whether the client is in the middle of a command or a transaction.
func (s *Session) halfSent() bool {
	r := &s.requests
	return (r.scanner.Inside() && !r.malformed) || (r.inTransaction && !s.blocked())
}

// blocked says whether the next reply is that of a command which may wait for another client.
func (s *Session) blocked() bool {
	p := s.queue.head()
	return p != nil && p.blocks && !s.replies.scanner.Inside()
}

// idle says whether every paired command has been answered, and every reply has left.
func (s *Session) idle() bool {
	return s.queue.empty() && !s.replies.scanner.Inside() && s.out.backlog == 0
}
