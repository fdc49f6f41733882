package worker

import (
	"errors"
	"time"

	"github.com/panjf2000/gnet/v2"

	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/worker/internal/broadcast"
)

const (
	// firstCopy is how many bytes are first tried for completing a frame.
	firstCopy = 1024
	// The reports of a frame below this size are likely to fit in loop.uses.
	smallFrame = 12 << 10
)

// A reading is the state of one read from one connection.
type reading struct {
	now      time.Duration
	policy   *policy
	outcomes [numOutcomes]uint64
	frames   int
	pings    int
	hasID    bool // the last report had one
	fault    reason
}

// OnTraffic implements gnet.EventHandler. The path of a report starts here.
func (l *loop) OnTraffic(socket gnet.Conn) gnet.Action {
	data, _ := socket.Next(-1) // all there is, in the loop's own buffer
	c := socket.Context().(*conn)
	if l.worker.sealed.Load() {
		return gnet.None
	}
	l.consume(c, data, l.worker.now())

	// Pings are answered last, so that a pong confirms all that came before its ping.
	if l.read.pings > 0 {
		l.answerPings(c, l.read.pings)
	}
	if l.read.fault != noFault {
		l.close(c, l.read.fault)
	}
	if l.grown > l.budget()/8 {
		l.inspect()
	}
	l.planRest(len(data))
	return gnet.None
}

// consume handles every frame that data completes, and keeps what is left over.
func (l *loop) consume(c *conn, data []byte, now time.Duration) {
	l.read = reading{now: now}
	if c.app != nil {
		l.read.policy = c.app.policy.Load()
		c.sampler.SetStep(c.app.ranks.Step())
	}
	c.active = now
	c.delay.Advance(now)
	capacityBefore := cap(c.partial)

	data, stillPartial := l.completePartial(c, data)
	for len(data) > 0 && l.read.fault == noFault {
		n := l.nextFrame(c, data)
		if n == 0 {
			break
		}
		data = data[n:]
		// A frame that turns out too large for the one walk is walked again, so it is tried only after a small one.
		if l.frame.Type == proto.Type_REPORT && n < smallFrame && c.app != nil && l.read.fault == noFault {
			data = l.handleSmallFrames(c, data)
		}
	}
	l.finishReading(c)

	// The keys that were just counted may have pointed into c.partial, so it is overwritten only now.
	if !stillPartial {
		c.partial = append(c.partial[:0], data...)
		c.partialSince = now
	}
	l.grown += int64(cap(c.partial) - capacityBefore)
}

// completePartial handles the frame that the last read left unfinished, if any,
// and returns the data after it. It copies little more than that frame needs,
// so that the rest can be read in place.
func (l *loop) completePartial(c *conn, data []byte) (rest []byte, stillPartial bool) {
	if len(c.partial) == 0 {
		return data, false
	}
	for len(data) > 0 && l.read.fault == noFault {
		had := len(c.partial)
		taken := min(len(data), max(had, firstCopy)) // the copy doubles with each round
		c.partial = append(c.partial, data[:taken]...)
		if n := l.nextFrame(c, c.partial); n > 0 {
			return data[n-had:], false
		}
		data = data[taken:]
	}
	return nil, true
}

// nextFrame handles the frame at the start of data and returns its length, or 0 if it is not all there.
func (l *loop) nextFrame(c *conn, data []byte) int {
	n, err := c.scanner.Scan(data, &l.frame)
	switch {
	case n > 0:
		l.handleFrame(c, &l.frame)
	case errors.Is(err, proto.ErrTooLarge):
		l.read.fault = frameTooLarge
	case err != nil:
		l.read.fault = malformedFrame
	}
	return n
}

func (l *loop) handleFrame(c *conn, f *proto.Frame) {
	l.read.frames++
	if c.app == nil {
		l.join(c, f)
		if l.read.fault != noFault {
			return
		}
	}
	if c.rulesUnknown {
		l.learnFrom(c, f.Type)
	}
	if c.closed { // a write has failed, and its app may be forgotten by now
		l.read.fault = peerClosed
		return
	}

	switch {
	case f.Type == proto.Type_PING:
		l.read.pings++
	case c.app == nil: // nothing else means anything without an app
	case f.Type == proto.Type_REPORT:
		l.handleReports(c, f)
	case f.Type == proto.Type_HIT_COUNTS && c.app.owns(f.App):
		l.handleHitCounts(c, f)
	case f.Type == proto.Type_USAGE:
		l.handleUsage(c, f)
	case f.Type == proto.Type_EMPTY && c.audience == broadcast.Tracking:
		l.handleExtension(c, f)
	}
}

func (l *loop) handleHitCounts(c *conn, f *proto.Frame) {
	e, err := f.Envelope()
	if err != nil {
		l.read.fault = malformedFrame
		return
	}
	c.app.hits.Add(e.GetHitCounts(), l.read.policy.Rules, time.Now())
}
