package session

import (
	"bytes"
	"slices"
	"strconv"
	"time"
	"unsafe"

	"github.com/hotkey/hotkey/proxy/internal/cache"
	"github.com/hotkey/hotkey/proxy/internal/resp"
)

// roomTimeout is how long a read waits for earlier replies to leave, before it is relayed.
const roomTimeout = 100 * time.Millisecond

// mayUseCache says whether the connection's state and unanswered commands allow a
// cached reply to the read just scanned.
func (s *Session) mayUseCache(command *resp.Command, relaxed bool) bool {
	r := &s.requests
	whole := !r.split && !command.Cut && !command.Long && len(r.unsent)-r.start <= maxRequest
	if !whole || !s.mayInterject(r.lastFence) || !s.state.allowsCache() {
		return false
	}

	// Any unanswered write may be taking a lock that guards these keys.
	if !relaxed {
		return r.lastWrite <= s.queue.answered
	}
	beingWritten := func(key string) bool { return *r.lastWriteOf(key) > s.queue.answered }
	return !slices.ContainsFunc(r.keys, beingWritten)
}

// view returns data as a string, which is valid until data changes. A copy would make a pipelined hit 5% slower.
func view(data []byte) string { return unsafe.String(unsafe.SliceData(data), len(data)) }

// consultCache returns a reply, a fill for Redis's reply, or neither.
func (s *Session) consultCache(command *resp.Command, read *cache.Read) ([]byte, *cache.Fill) {
	r := &s.requests
	hot, relaxed := s.Cache.Classify(read)
	if !hot || !s.mayUseCache(command, relaxed) || !s.awaitRoom() {
		return nil, nil
	}
	link := s.Keeper.Link()
	if link == nil || !s.coveredBy(link) || !s.admitted(link) {
		return nil, nil
	}

	r.id = s.appendScope(r.id[:0])
	r.id = append(r.id, r.unsent[r.start:]...)
	read.ID = view(r.id)
	read.Command.Text = read.ID[len(s.state.scope):]
	read.DB = s.state.db
	read.ReadOnly = s.state.readOnly
	read.Link = link
	read.Pipelined = len(r.following) > 0 || !s.queue.empty()
	read.Handover = r.handovers.Strict
	if relaxed {
		read.Handover = r.handovers.Relaxed
	}
	for s.unpaired == nil && !s.closed {
		step := s.Cache.Next(read, r.now)
		if step.Wait == nil {
			return step.Reply, step.Fill
		}
		if !s.waitForCache(step) {
			break
		}
	}
	return nil, nil
}

// appendScope appends all that a reply depends on, besides the command and the data.
func (s *Session) appendScope(id []byte) []byte {
	st := &s.state
	if st.scope == nil {
		st.scope = resp.AppendCommand(nil,
			s.Keeper.Name(), strconv.Itoa(st.db), strconv.FormatBool(st.resp3), strconv.FormatBool(st.readOnly), st.user)
	}
	return append(id, st.scope...)
}

// hasRoom says whether a reply from memory can be buffered.
func (s *Session) hasRoom() bool {
	return s.out.backlog+s.queue.size+s.queue.replyBytes < s.Buffers.Limit(maxBacklog)
}

// awaitRoom is hasRoom, but waits a little for a client that does read.
func (s *Session) awaitRoom() bool {
	if s.hasRoom() {
		s.out.congested = false
		return true
	}
	if !s.out.congested {
		s.out.congested = !s.await(time.Now().Add(roomTimeout), s.hasRoom)
		s.requests.now = time.Now()
	}
	return !s.out.congested
}

// serve answers the command just read, in its turn, and takes it out of the bytes for Redis.
//
// A hot key often fills a whole pipeline. Copies of the command that follow it had arrived
// before the cache was asked, so they get the same reply. serve returns the bytes after them.
func (s *Session) serve(read *cache.Read, reply, following []byte) []byte {
	r := &s.requests
	command := r.unsent[r.start:]
	r.unsent = r.unsent[:r.start]
	count := &r.served
	if r.waited {
		count = &r.confirmed
	}

	for copies := int64(1); ; copies++ {
		*count++
		if s.queue.empty() && !s.replies.scanner.Inside() {
			s.out.share(reply)
		} else {
			s.Buffers.Pin(reply)
			s.queue.push(pending{fromMemory: reply})
		}

		if !bytes.HasPrefix(following, command) || !s.hasRoom() {
			s.Cache.CountServed(read, copies)
			s.measureServed(reply, copies)
			if !r.waited {
				r.hits += copies * int64(len(r.keys))
			}
			return following
		}
		following = following[len(command):]
	}
}
