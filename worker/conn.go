package worker

import (
	"bytes"
	"errors"
	"net"
	"time"

	"github.com/panjf2000/gnet/v2"

	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/proto"
)

// A conn is a client's connection. It belongs to its loop.
type conn struct {
	socket gnet.Conn
	peer   net.Addr
	app    *app // nil until it names one
	token  registry.TokenHash
	joined uint64 // the last batch that its snapshot covered
	delay  delayJudge

	scanner proto.Scanner
	partial []byte // the start of a frame; gnet's own buffer would be copied at every read

	unsent   [][]byte // batches, shared with the other members, that the socket has not taken
	backlog  int64    // their size
	snapshot int64    // how much of that is its snapshot, which is not the reader's fault

	opened, active, partialSince time.Duration
	reason                       reason
	closed, stalled              bool
}

// A reading is the state of one read from one connection.
type reading struct {
	now           time.Duration
	policy        *policy
	outcomes      [outcomes]uint64
	frames, pings int
	fault         reason
}

// OnTraffic implements gnet.EventHandler.
func (l *loop) OnTraffic(socket gnet.Conn) gnet.Action {
	data, _ := socket.Next(-1) // all there is, in the loop's own buffer
	c := socket.Context().(*conn)
	l.consume(c, data, l.worker.now())
	if l.read.pings > 0 {
		l.send(c, bytes.Repeat(l.pong, l.read.pings))
	}
	if l.read.fault != noFault {
		l.close(c, l.read.fault)
	}
	if l.grown > l.budget()/8 {
		l.inspect()
	}
	return gnet.None
}

// consume handles every frame that data completes, and keeps what is left over.
func (l *loop) consume(c *conn, data []byte, now time.Duration) {
	l.read, c.active = reading{now: now}, now
	if c.app != nil {
		l.read.policy = c.app.policy.Load()
	}
	c.delay.advance(now)
	before := cap(c.partial)
	// Copy little more than what finishes the pending frame. The rest is read in place.
	pending := len(c.partial) > 0
	for pending && len(data) > 0 && l.read.fault == noFault {
		had := len(c.partial)
		taken := min(len(data), max(had, 1024))
		c.partial = append(c.partial, data[:taken]...)
		if n := l.nextFrame(c, c.partial); n > 0 {
			taken, pending = n-had, false
		}
		data = data[taken:]
	}
	for len(data) > 0 && l.read.fault == noFault {
		n := l.nextFrame(c, data)
		if n == 0 {
			break
		}
		data = data[n:]
	}
	l.finishReading(c) // the batch's keys alias c.partial until here
	if !pending {
		c.partial, c.partialSince = append(c.partial[:0], data...), now
	}
	l.grown += int64(cap(c.partial) - before)
}

// nextFrame handles the frame at the start of data and returns its length, or 0.
func (l *loop) nextFrame(c *conn, data []byte) int {
	n, err := c.scanner.Scan(data, &l.frame)
	switch {
	case n > 0:
		l.handle(c, &l.frame)
	case errors.Is(err, proto.ErrTooLarge):
		l.read.fault = frameTooLarge
	case err != nil:
		l.read.fault = malformedFrame
	}
	return n
}

func (l *loop) handle(c *conn, f *proto.Frame) {
	l.read.frames++
	if c.app == nil {
		if l.join(c, f); l.read.fault != noFault {
			return
		}
	}
	switch {
	case f.Type == proto.Type_PING:
		l.read.pings++
	case c.app == nil:
	case f.Type == proto.Type_REPORT:
		l.handleReports(c, f)
	case f.Type == proto.Type_HIT_COUNTS && c.app.owns(f.App):
		if e, err := f.Envelope(); err != nil {
			l.read.fault = malformedFrame
		} else {
			c.app.hits.add(e.GetHitCounts(), l.read.policy.rules, time.Now())
		}
	}
}

// join makes c a member of the app that f names, if it names one.
func (l *loop) join(c *conn, f *proto.Frame) {
	name, token := f.App, ""
	if peek := *f; len(name) == 0 && peek.Next(&l.record) {
		name = l.record.App
	}
	if len(name) == 0 {
		return
	}
	if f.Type != proto.Type_REPORT { // decoding one in full would be costly
		e, err := f.Envelope()
		if err != nil {
			l.read.fault = malformedFrame
			return
		}
		token = e.GetToken()
	}
	c.token = registry.HashToken(token)
	if c.app, l.read.fault = l.worker.apps.join(string(name), c.token); c.app == nil {
		return
	}
	l.read.policy = c.app.policy.Load()
	if l.members[c.app] == nil {
		l.members[c.app] = map[*conn]struct{}{}
	}
	l.members[c.app][c] = struct{}{}
	var snapshot []byte
	if snapshot, c.joined = c.app.group.join(l.index); snapshot != nil {
		c.snapshot = c.backlog + int64(len(snapshot))
		l.grown += c.snapshot
		l.send(c, snapshot)
	}
}
