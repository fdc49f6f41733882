package worker

import (
	"math"
	"time"

	"github.com/hotkey/hotkey/worker/internal/broadcast"
)

const (
	// writeSize is the most that gnet is given at once, and so the most that it copies for a full socket.
	// A catch-up takes less, as thousands of sockets may be full of it at once.
	writeSize        = 64 << 10
	catchUpWriteSize = 16 << 10

	// gnet does not say when a socket has room again.
	retryEvery = 5 * time.Millisecond
	// One round of flushStalled writes at most this much to a connection, and this much in all.
	// So a crowd that is catching up does not keep the loop from everyone else.
	connPerRound = 128 << 10
	loopPerRound = 1 << 20
)

// An outgoing is frames that wait for a socket. Other connections may share them, so they are never changed.
type outgoing struct {
	frames   []byte
	snapshot *broadcast.Snapshot // if set, frames come from it once it is ready
	catchUp  bool
}

// deliver writes a batch to the app's members on this loop.
func (l *loop) deliver(a *app, batch broadcast.Batch) {
	now := l.worker.now()
	for c := range l.members[a] {
		if frames := batch.For(c.audience); frames != nil && batch.Number > c.caughtUpTo {
			c.active = now
			l.send(c, frames)
		}
	}
}

// send writes frames, which must not change afterwards, or queues them if c is stalled.
func (l *loop) send(c *conn, frames []byte) {
	if c.closed { // its descriptor may be another client's by now
		return
	}
	if c.lag > l.worker.config.MaxBacklog {
		l.close(c, slowReader)
		return
	}
	c.unsent = append(c.unsent, outgoing{frames: frames})
	c.lag += int64(len(frames))
	if !c.stalled {
		l.flush(c, math.MaxInt)
	}
}

func (l *loop) sendCatchUp(c *conn, catchUp broadcast.CatchUp) {
	if c.closed {
		catchUp.Snapshot.Release()
		return
	}
	c.unsent = append(c.unsent,
		outgoing{catchUp: true, frames: catchUp.Drops},
		outgoing{catchUp: true, snapshot: catchUp.Snapshot},
		outgoing{catchUp: true, frames: catchUp.Tail},
		outgoing{catchUp: true, frames: catchUp.Progress},
	)
	l.grown += catchUp.Snapshot.Cost()
	if !c.stalled {
		l.flush(c, catchUpWriteSize)
	}
}

// flush writes what is queued for c, until its socket is full or about limit
// bytes are written. It returns how many were.
func (l *loop) flush(c *conn, limit int) (written int) {
	done := 0
	for done < len(c.unsent) && written < limit && c.socket.OutboundBuffered() == 0 {
		out := &c.unsent[done]
		piece, ready := out.takePiece()
		if !ready {
			break
		}
		if len(piece) > 0 {
			_, _ = c.socket.Write(piece) // a failed write closes c
		}
		if c.closed {
			return written
		}

		written += len(piece)
		if !out.catchUp {
			c.lag -= int64(len(piece))
		}
		if len(out.frames) == 0 {
			out.release()
			done++
		}
	}

	if done == len(c.unsent) {
		c.unsent = c.unsent[:0] // keeps the array, so that the next push allocates nothing
	} else {
		c.unsent = c.unsent[done:]
	}
	l.setStalled(c, len(c.unsent) > 0 || c.socket.OutboundBuffered() > 0)
	return written
}

// takePiece removes and returns what is to be written next, unless the snapshot is still being encoded.
func (o *outgoing) takePiece() (piece []byte, ready bool) {
	if o.snapshot != nil && o.frames == nil {
		if o.frames, ready = o.snapshot.Frames(); !ready {
			return nil, false
		}
	}
	n := min(len(o.frames), writeSize)
	if o.catchUp {
		n = min(n, catchUpWriteSize)
	}
	piece = o.frames[:n]
	o.frames = o.frames[n:]
	return piece, true
}

func (o *outgoing) release() {
	if o.snapshot != nil {
		o.snapshot.Release()
	}
	*o = outgoing{}
}

func (l *loop) setStalled(c *conn, stalled bool) {
	if stalled == c.stalled {
		return
	}
	c.stalled = stalled
	if stalled {
		l.stalled[c] = struct{}{}
		l.flushLater(retryEvery)
	} else {
		delete(l.stalled, c)
	}
	l.stalledCount.Store(uint64(len(l.stalled)))
}

func (l *loop) flushLater(wait time.Duration) {
	if l.retrying || len(l.stalled) == 0 {
		return
	}
	l.retrying = true
	time.AfterFunc(wait, func() { l.do(l.flushStalled) })
}

// flushStalled is one round over the stalled connections. A map's order varies, so each gets its turn.
func (l *loop) flushStalled() {
	written := 0
	for c := range l.stalled {
		written += l.flush(c, connPerRound)
		if written >= loopPerRound {
			break
		}
	}

	l.retrying = false
	if written > 0 {
		l.flushLater(0) // after the loop has had a look at its sockets
	} else {
		l.flushLater(retryEvery)
	}
}
