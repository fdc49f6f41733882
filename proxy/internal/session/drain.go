package session

import (
	"errors"
	"io"
	"os"
	"sync"
	"time"
)

const (
	// drainPause is how long a draining session waits for more of the client's commands.
	drainPause = 20 * time.Millisecond
	// lastCallAfter is how long a drain waits for the end of a pipeline. After that,
	// it stops reading at the end of any command outside a transaction.
	lastCallAfter = 100 * time.Millisecond
	// lingerFor is how long the client has to close its end.
	lingerFor = 100 * time.Millisecond
)

// Mark notes the session's work in progress, which a drain would have to wait for. It returns
// nil if there is none, and otherwise a function that says whether that work has finished.
func (s *Session) Mark() (passed func() bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed || s.atRest() {
		return nil
	}

	// A blocked or unpaired command can be ended at any time, as long as the server answers.
	if !s.waitsForClient() && (s.blocked() || s.unpaired != nil) {
		return s.Keeper.Ping()
	}

	last := s.queue.relayed
	if s.waitsForClient() {
		last++ // the command that the client has yet to finish
	}
	r := &s.requests
	transaction := r.transactions
	return func() bool {
		s.mu.Lock()
		defer s.mu.Unlock()
		stillOpen := r.inTransaction && r.transactions == transaction
		return s.closed || s.atRest() || s.blocked() || (s.queue.answered >= last && !stillOpen)
	}
}

// Drain stops taking commands at the first point where no command or transaction is half sent. The session
// ends once the earlier commands are answered, and a blocked command is abandoned. Drain does not wait.
func (s *Session) Drain() { s.client.Stop() }

// Cut closes a draining session if it waits for its client. A session that waits
// for Redis is spared, as its command may have run, or popped an element.
func (s *Session) Cut() {
	s.mu.Lock()
	stillSending := !s.ending && !s.requests.ended
	stuck := stillSending || s.out.slow
	s.mu.Unlock()
	if stuck {
		s.close()
	}
}

// drain takes over reading the client from the request loop, and returns the error that ends the session, if any.
func (s *Session) drain() error {
	began := time.Now()
	for ending := false; !ending; ending = s.beginEnding(time.Since(began)) {
		_ = s.client.SetReadDeadline(time.Now().Add(drainPause)) // a failure shows in the read
		err := s.client.ReadSome(s.takeRequests)
		if err != nil && !errors.Is(err, os.ErrDeadlineExceeded) {
			return err
		}
	}

	// Further commands are thrown away, but must be read. A client may not take its
	// replies until it has sent them, and closing with unread bytes would reset the connection.
	_ = s.client.SetReadDeadline(time.Time{})
	var discarding sync.WaitGroup
	discarding.Go(func() { _, _ = io.Copy(io.Discard, s.client.Conn) })

	s.finishCommands()
	s.client.CloseWrite()
	_ = s.client.SetReadDeadline(time.Now().Add(lingerFor))
	discarding.Wait()
	return nil
}

// beginEnding says whether the client's commands can be cut off here.
func (s *Session) beginEnding(draining time.Duration) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.requests.lastCall = draining > lastCallAfter
	s.ending = s.ending || (!s.halfSent() && !s.client.Filled())
	return s.ending
}

// finishCommands waits until the client has all the replies that it will get.
//
// Redis either pops an element for a blocked command or unblocks it, never both. The client
// gets the element, or else only sees its connection close, as when Redis itself stops.
func (s *Session) finishCommands() {
	s.mu.Lock()
	defer s.mu.Unlock()
	// This retries, because CLIENT UNBLOCK may reach Redis before the blocking command does.
	for !s.await(time.Now().Add(drainPause), s.idle) && !s.closed {
		if s.blocked() && !s.unblock() {
			s.hangUp()
			return
		}
	}
	if s.unpaired != nil { // there is no telling which replies are still to come
		s.hangUp()
	}
}

// unblock asks Redis to end the blocked command, and says whether it could.
func (s *Session) unblock() bool {
	link := s.Keeper.Link()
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

// hangUp half-closes the connection to Redis, and waits until Redis has run the commands received and closed
// its end. Redis abandons a blocked command then, but an element that it pops in the same instant is lost.
func (s *Session) hangUp() {
	s.mu.Unlock()
	s.redis.CloseWrite()
	s.mu.Lock()
	for !s.closed {
		s.progress.Wait()
	}
}

func (s *Session) atRest() bool { return s.idle() && !s.halfSent() && s.unpaired == nil }

// waitsForClient says whether the client has yet to send the rest of something, or to read its replies.
func (s *Session) waitsForClient() bool { return s.halfSent() || s.out.slow }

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
