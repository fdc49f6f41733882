package worker

import (
	"time"

	"github.com/hotkey/hotkey/worker/internal/broadcast"
)

const (
	// writeSize is the most that gnet is given at once, and so the most that it copies for a full socket.
	writeSize = 64 << 10
	// gnet does not say when a socket has room again.
	retryEvery = 5 * time.Millisecond
)

// deliver writes a batch to the app's members on this loop.
func (l *loop) deliver(a *app, batch broadcast.Batch) {
	now := l.worker.now()
	for c := range l.members[a] {
		if batch.Number > c.joined {
			c.active = now
			l.send(c, batch.Frames)
		}
	}
}

// send writes frames, which must not change afterwards, or queues them if the socket is full.
func (l *loop) send(c *conn, frames []byte) {
	if c.closed { // its descriptor may be another client's by now
		return
	}
	if c.lag() > l.worker.config.MaxBacklog {
		l.close(c, slowReader)
		return
	}
	c.unsent = append(c.unsent, frames)
	c.backlog += int64(len(frames))
	l.flush(c)
}

// flush writes what is queued for c, until its socket is full.
func (l *loop) flush(c *conn) {
	done := 0
	for done < len(c.unsent) && c.socket.OutboundBuffered() == 0 {
		frames := c.unsent[done]
		n := min(len(frames), writeSize)
		_, _ = c.socket.Write(frames[:n]) // a failed write closes c
		if c.closed {
			return
		}
		c.backlog -= int64(n)
		c.snapshot = max(0, c.snapshot-int64(n))
		if n < len(frames) {
			c.unsent[done] = frames[n:]
		} else {
			c.unsent[done] = nil
			done++
		}
	}

	if done == len(c.unsent) {
		c.unsent = c.unsent[:0] // keeps the array, so that the next push allocates nothing
	} else {
		c.unsent = c.unsent[done:]
	}
	l.setStalled(c, len(c.unsent) > 0 || c.socket.OutboundBuffered() > 0)
}

func (l *loop) setStalled(c *conn, stalled bool) {
	if stalled == c.stalled {
		return
	}
	c.stalled = stalled
	if stalled {
		l.stalled[c] = struct{}{}
		l.retryLater()
	} else {
		delete(l.stalled, c)
	}
	l.stalledCount.Store(uint64(len(l.stalled)))
}

func (l *loop) retryLater() {
	if l.retrying || len(l.stalled) == 0 {
		return
	}
	l.retrying = true
	time.AfterFunc(retryEvery, func() {
		l.do(func() {
			for c := range l.stalled {
				l.flush(c)
			}
			l.retrying = false
			l.retryLater()
		})
	})
}
