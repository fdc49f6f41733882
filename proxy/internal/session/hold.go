package session

import (
	"time"

	"github.com/hotkey/hotkey/proxy/internal/cache"
	"github.com/hotkey/hotkey/proxy/internal/commands"
	"github.com/hotkey/hotkey/proxy/internal/resp"
)

const (
	// maxWaits bounds the waits for all the commands in one read of the client's socket. It is enough
	// for one command, and keeps a pipeline of many uncached keys from taking a round trip for each.
	maxWaits = 5
	// holdWritesFor is how long a waiting read may keep back a write that is behind it.
	holdWritesFor = 10 * time.Millisecond
)

// hold keeps back the read just scanned, and so all commands behind it, until wait returns true or the time is up.
//
// It gives up early if one of those commands may be a write. The client could time out and retry
// the write on another connection, and the delayed original would then run after the retry.
func (s *Session) hold(until time.Time, wait func(until time.Time) bool) bool {
	r := &s.requests
	if r.waits >= maxWaits {
		return false
	}
	r.waits++
	r.waited = true

	var behind *lookout
	for {
		done := wait(time.Now().Add(min(holdWritesFor, time.Until(until))))
		r.now = time.Now()
		if done {
			return true
		}

		if behind == nil {
			behind = &lookout{commands: s.Keeper.Commands()}
			behind.scan(r.following)
		}
		ended := s.client.ReadAhead() != nil
		behind.scanNew(s.client.Ahead())
		if behind.mayWrite || ended || s.closed || !r.now.Before(until) {
			r.waits = maxWaits
			return false
		}
	}
}

func (s *Session) waitForCache(step cache.Step) bool {
	return s.hold(step.Until, func(until time.Time) bool {
		s.flush() // the fill may be this session's own
		s.mu.Unlock()
		defer s.mu.Lock()
		timeout := time.NewTimer(time.Until(until))
		defer timeout.Stop()

		select {
		case <-step.Wait:
			return true
		case <-timeout.C:
			return false
		}
	})
}

// A lookout scans the commands pipelined behind a waiting read, to find any that may write.
type lookout struct {
	commands *commands.Table
	scanner  resp.CommandScanner
	seen     int  // of the bytes given to scanNew
	mayWrite bool // some command is not a plain read
}

// scanNew scans what has been added to data since the last call.
func (l *lookout) scanNew(data []byte) {
	l.scan(data[l.seen:])
	l.seen = len(data)
}

func (l *lookout) scan(data []byte) {
	for len(data) > 0 && !l.mayWrite {
		n, err := l.scanner.Scan(data)
		data = data[n:]
		args := l.scanner.Command().Args
		whole := !l.scanner.Inside() && len(args) > 0
		l.mayWrite = err != nil || (whole && !l.commands.Find(args).Cacheable)
	}
}
