package simulation

import (
	"slices"
	"time"
)

// A message takes between these times to cross the network.
const (
	minDelay = 100 * time.Microsecond
	maxDelay = 10 * time.Millisecond
)

// A host is one end of a pipe: an instance, a worker's address, or etcd.
type host string

const etcdHost host = "etcd"

// A pipe is one direction of a TCP connection. It delivers in order, and holds what a fault keeps back.
type pipe struct {
	s        *simulation
	from, to host
	maxDelay time.Duration
	messages []message
	moving   bool // the first message is under way, or stalled
}

type message struct {
	arrives time.Time
	deliver func()
}

func (s *simulation) newPipe(from, to host) *pipe {
	return &pipe{s: s, from: from, to: to, maxDelay: maxDelay}
}

func (p *pipe) send(deliver func()) {
	arrives := time.Now().Add(p.s.between(minDelay, p.maxDelay))
	p.messages = append(p.messages, message{arrives: arrives, deliver: deliver})
	if !p.moving {
		p.moving = true
		p.s.after(time.Until(arrives), p.advance)
	}
}

func (p *pipe) advance() {
	for len(p.messages) > 0 {
		if p.blocked() {
			p.s.stalled = append(p.s.stalled, p)
			return
		}
		next := p.messages[0]
		if wait := time.Until(next.arrives); wait > 0 {
			p.s.after(wait, p.advance)
			return
		}
		p.messages = p.messages[1:]
		next.deliver()
	}
	p.moving = false
}

func (p *pipe) blocked() bool { return p.s.blocks(p.from, p.to) }

// discard loses what has not arrived yet.
func (p *pipe) discard() { p.messages = nil }

// A path is one direction between two hosts.
type path struct{ from, to host }

func (s *simulation) blocks(from, to host) bool {
	return s.fault.active() && s.fault.blocks(path{from: from, to: to})
}

func (s *simulation) reaches(a, b host) bool { return !s.blocks(a, b) && !s.blocks(b, a) }

// resume moves the stalled pipes, each when TCP next tries.
func (s *simulation) resume() {
	for _, p := range s.stalled {
		s.after(s.between(0, 300*time.Millisecond), p.advance)
	}
	s.stalled = nil
}

// A connection joins an instance to a worker. Each end learns of the other's closing only by a message.
type connection struct {
	peer     *peer
	worker   *worker // nil until one has accepted it
	up, down *pipe   // to the worker, and from it

	// The instance's end.
	closed    bool
	admitted  bool // the tracker has accepted it
	opened    time.Time
	lastFrame time.Time
	lastPong  time.Time
	pings     []ping

	// The worker's end.
	caughtUpTo     uint64
	rosterRevision int64
}

// reset ends the connection at both ends, as a firewall does.
func (c *connection) reset() {
	c.up.discard()
	c.down.discard()
	if c.worker != nil {
		c.worker.forget(c)
	}
	c.close("reset")
}

// connections returns those that their instances take to be open.
func (s *simulation) connections() (open []*connection) {
	for _, in := range s.instances {
		for _, p := range in.peers {
			open = append(open, p.connection)
		}
	}
	return slices.DeleteFunc(open, func(c *connection) bool { return c == nil })
}
