package session

import "time"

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
func (s *Session) Drain() {
	s.draining.Store(true)
	_ = s.client.SetReadDeadline(time.Now().Add(drainPause)) // which fails only if the session has ended
}

// finishDraining ends the session and returns true, unless more commands must be read first.
func (s *Session) finishDraining(in *reader, justRead bool) bool {
	s.mu.Lock()
	r := &s.requests
	halfSent := (r.scanner.Inside() && !r.malformed) || r.inTransaction || (justRead && in.filled)
	quiet := s.unpaired == nil || time.Since(r.lastSent) > unpairedPause

	// While replies are owed, a client in the middle of a long pipeline may not read them until it has sent the rest.
	finished := !halfSent && quiet && s.await(time.Now().Add(drainPause), s.idle)
	s.mu.Unlock()
	if !finished {
		_ = s.client.SetReadDeadline(time.Now().Add(drainPause))
		return false
	}

	// Closing with unread bytes would reset the connection, and could destroy the last replies.
	closeWrite(s.client)
	_ = s.client.SetReadDeadline(time.Now().Add(lingerFor))
	for {
		if _, err := in.read(); err != nil {
			s.close()
			return true
		}
	}
}
