package session

import (
	"time"

	"github.com/hotkey/hotkey/proxy/internal/cache"
	"github.com/hotkey/hotkey/proxy/internal/resp"
	"github.com/hotkey/hotkey/proxy/internal/upstream"
)

// A hidden command is one that the session sends on the client's connection for itself. The client never sees its reply.
type hidden uint8

const (
	notHidden hidden = iota
	hiddenPing
	hiddenInfo
	hiddenClientID
)

// identity is what the session knows of the server process that it has reached.
type identity struct {
	upstream.Identity
	infoAsked uint64 // the number of the last hidden INFO
	infoKnown bool   // it was answered, or refused for good

	blocks        bool   // the client has sent a blocking command
	clientID      string // the server's name for the connection
	clientIDAsked bool
}

// mayInterject says whether the session may change what Redis sees next: insert a
// hidden command before the command just scanned, or answer that command from
// memory. It requires replies to all commands up to the given sequence number.
func (s *Session) mayInterject(number uint64) bool {
	r := &s.requests
	return s.unpaired == nil && number <= s.queue.answered && !r.split && !r.afterPreface && !s.state.inMulti
}

// interject queues a hidden command before the one just scanned, and returns its number.
func (s *Session) interject(h hidden, args ...string) uint64 {
	r := &s.requests
	command := resp.AppendCommand(nil, args...)
	length := len(r.unsent)
	r.unsent = s.Buffers.Append(r.unsent, command)
	copy(r.unsent[r.start+len(command):], r.unsent[r.start:length])
	r.start += copy(r.unsent[r.start:], command)

	r.lastSent = r.now
	s.queue.push(pending{replies: 1, hidden: h})
	return s.queue.relayed
}

// awaitHidden waits a while for a hidden command's reply, and says whether it came.
func (s *Session) awaitHidden(number uint64) bool {
	answered := func() bool { return s.queue.answered >= number }
	return s.hold(time.Now().Add(cache.MaxWait), func(until time.Time) bool { return s.await(until, answered) })
}

// askForInfo sends a hidden INFO for the server's run_id, unless that is known or has been asked for.
func (s *Session) askForInfo() {
	id := &s.identity
	if !id.infoKnown && id.infoAsked <= s.queue.answered {
		id.infoAsked = s.interject(hiddenInfo, "INFO", "server")
	}
}

// coveredBy says whether link is to the process that this connection has reached, and asks if need be.
func (s *Session) coveredBy(link *upstream.Link) bool {
	id := &s.identity
	if link.Identity.RunID != "" && !id.infoKnown {
		if s.requests.waits >= maxWaits {
			return false
		}
		s.askForInfo()
		if !s.awaitHidden(id.infoAsked) || !id.infoKnown {
			return false
		}
	}
	return link.Covers(&id.Identity, s.requests.now)
}

// admitted says whether Redis takes this connection's commands, and makes sure with a hidden ping if need be.
//
// A new connection may not have authenticated, or may exceed maxclients. And a connection
// whose reads are all answered from memory would look idle to Redis, which might close it.
func (s *Session) admitted(link *upstream.Link) bool {
	r := &s.requests
	if s.state.admitted && r.now.Sub(r.lastSent) < link.KeepAlive() {
		return true
	}
	if s.state.pingRefused || r.waits >= maxWaits {
		return false
	}
	ping := s.interject(hiddenPing, "PING")
	answered := s.awaitHidden(ping)
	return answered && s.state.admitted && !s.state.pingRefused
}

// prepareRelease sends a hidden INFO and CLIENT ID as soon as mayInterject allows.
// A drain needs their replies to end a blocking command with CLIENT UNBLOCK.
func (s *Session) prepareRelease() {
	if !s.identity.clientIDAsked && s.mayInterject(s.requests.lastDoubt) {
		s.identity.clientIDAsked = true
		s.askForInfo()
		s.interject(hiddenClientID, "CLIENT", "ID")
	}
}

// takeHidden handles the reply to a hidden command, which is in s.replies.held.
func (s *Session) takeHidden(h hidden) {
	reply, _ := resp.Parse(string(s.replies.held)) // what cannot be read tells nothing
	if reply.Type.IsError() && upstream.IsTurnedAway(reply.Text) {
		return // Redis's reason for closing the connection is meant for the client
	}
	s.discardHeld()

	// After an error such as NOAUTH or BUSY, the question is asked again later.
	settled := !reply.Type.IsError() || upstream.IsLasting(reply)
	id := &s.identity
	switch h {
	case hiddenPing:
		s.state.pingRefused = reply.Type.IsError()
	case hiddenInfo:
		id.RunID = upstream.RunID(reply)
		id.infoKnown = settled
	case hiddenClientID:
		id.clientIDAsked = settled
		if reply.Type == resp.Integer {
			id.clientID = reply.Text
		}
	}
}
