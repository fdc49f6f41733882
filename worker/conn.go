package worker

import (
	"net"
	"time"

	"github.com/panjf2000/gnet/v2"

	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/worker/internal/delay"
)

// A conn is a client's connection. It belongs to its loop.
type conn struct {
	socket gnet.Conn
	peer   net.Addr
	opened time.Duration
	active time.Duration // when it last had traffic either way
	closed bool
	reason reason // why we closed it, if we did

	app    *app // nil until it names one
	token  registry.TokenHash
	joined uint64 // the last batch that its snapshot covered

	// Reading.
	scanner      proto.Scanner
	partial      []byte // the start of a frame; gnet's own buffer would be copied at every read
	partialSince time.Duration
	delay        delay.Filter

	// Writing.
	unsent   [][]byte // batches, shared with the other members, that the socket has not taken
	backlog  int64    // their size
	snapshot int64    // how much of that is its snapshot, which is not the reader's fault
	stalled  bool     // the socket is full
}

// lag returns by how many bytes of pushes c has fallen behind.
func (c *conn) lag() int64 { return c.backlog - c.snapshot }

// join makes c a member of the app that f names, if it names one.
func (l *loop) join(c *conn, f *proto.Frame) {
	name := l.appNamedBy(f)
	if name == "" {
		return
	}
	token, err := tokenIn(f)
	if err != nil {
		l.read.fault = malformedFrame
		return
	}

	c.token = registry.HashToken(token)
	c.app, l.read.fault = l.worker.apps.join(name, c.token)
	if c.app == nil {
		return
	}
	l.read.policy = c.app.policy.Load()
	if l.members[c.app] == nil {
		l.members[c.app] = map[*conn]struct{}{}
	}
	l.members[c.app][c] = struct{}{}

	snapshot, number := c.app.broadcaster.Join(l.index)
	c.joined = number
	if snapshot != nil {
		c.snapshot = c.backlog + int64(len(snapshot))
		l.grown += c.snapshot
		l.send(c, snapshot)
	}
}

// appNamedBy returns the app in f's envelope or, failing that, in its first report.
func (l *loop) appNamedBy(f *proto.Frame) string {
	if len(f.App) > 0 {
		return string(f.App)
	}
	unread := *f // reading a copy leaves f at its first report
	if unread.Next(&l.record) {
		return string(l.record.App)
	}
	return ""
}

func tokenIn(f *proto.Frame) (string, error) {
	if f.Type == proto.Type_REPORT {
		return "", nil // decoding one in full would be costly
	}
	e, err := f.Envelope()
	return e.GetToken(), err
}

// leave takes a closed connection out of its app.
func (l *loop) leave(c *conn) {
	delete(l.members[c.app], c)
	if len(l.members[c.app]) == 0 {
		delete(l.members, c.app)
	}
	c.app.broadcaster.Leave(l.index)
	l.worker.apps.leave(c.app)
}
