package simulation

import (
	"slices"
	"time"

	"github.com/hotkey/hotkey/internal/link"
	"github.com/hotkey/hotkey/proto"
)

const (
	pingEvery    = time.Second
	dialTimeout  = 3 * time.Second
	minRetryWait = 50 * time.Millisecond
	maxRetryWait = 2 * time.Second
)

// A peer keeps one address connected, as in package link.
type peer struct {
	instance   *instance
	address    string
	connection *connection // nil between attempts
	lease      int64
	listedAt   time.Time
	wait       time.Duration
	retries    int // only the latest that has been scheduled counts
}

// A ping waits for its pong. It may have followed a drop.
type ping struct {
	sent    time.Time
	attempt *attempt
}

// up returns the connection once its first pong has come, and otherwise nil.
func (p *peer) up() *connection {
	if p == nil || p.connection == nil || p.connection.lastPong.IsZero() {
		return nil
	}
	return p.connection
}

func (p *peer) retryAfter(wait time.Duration) {
	p.retries++
	retry := p.retries
	p.instance.s.after(wait, func() {
		if retry == p.retries {
			p.connect()
		}
	})
}

func (p *peer) retryNow() {
	if p.connection == nil {
		p.retryAfter(0)
	}
}

func (p *peer) retire() {
	if p.connection != nil && !p.instance.tracker.Serves(p.address) {
		p.connection.close("retired")
	}
}

func (p *peer) connect() {
	in := p.instance
	s := in.s
	if !in.tracker.Serves(p.address) {
		in.peers = slices.DeleteFunc(in.peers, func(other *peer) bool { return other == p })
		return
	}

	address := host(p.address)
	c := &connection{peer: p, up: s.newPipe(in.name, address), down: s.newPipe(address, in.name)}
	p.connection = c
	hello := in.tracker.Hello(p.address, time.Now())
	s.after(s.between(minDelay, maxDelay), func() { c.dial(hello, time.Now().Add(dialTimeout)) })
}

// dial sends a SYN each second until one is answered.
func (c *connection) dial(hello *proto.Tracking, deadline time.Time) {
	s := c.peer.instance.s
	reachable := s.reaches(c.up.from, c.up.to)
	w := s.listener(c.peer.address)
	switch {
	case c.closed:
	case !time.Now().Before(deadline):
		c.close("dial timeout")
	case !reachable && !s.fault.refuses:
		s.after(time.Second, func() { c.dial(hello, deadline) })
	case !reachable || w == nil:
		c.close("refused")
	default:
		c.open(w, hello)
	}
}

func (c *connection) open(w *worker, hello *proto.Tracking) {
	c.worker = w
	c.opened = time.Now()
	c.lastFrame = time.Now()
	c.up.send(func() {
		if w.sealed || w.exited {
			w.hangUp(c)
		} else {
			w.onHello(c, hello)
		}
	})
	c.ping(nil)
	c.watchForSilence()
	w.s.every(pingEvery, c.onPingTick)
}

func (c *connection) ping(a *attempt) {
	c.pings = append(c.pings, ping{sent: time.Now(), attempt: a})
	c.up.send(func() { c.worker.onPing(c, a) })
}

func (c *connection) isWanted() bool {
	tracker := c.peer.instance.tracker
	if c.admitted {
		return tracker.Connected(c.peer.address)
	}
	return tracker.Serves(c.peer.address)
}

func (c *connection) onPingTick() (again bool) {
	if c.closed {
		return false
	}
	waiting := !c.lastPong.IsZero() && len(c.pings) > 0
	if waiting && time.Since(c.lastPong) > link.Silence && time.Since(c.pings[0].sent) > link.Silence {
		c.close("no pong")
		return false
	}
	c.ping(nil)
	return true
}

func (c *connection) watchForSilence() {
	if left := link.Silence - time.Since(c.lastFrame); left <= 0 {
		c.close("silence")
	} else if !c.closed {
		c.worker.s.after(left, c.watchForSilence)
	}
}

// reply sends a frame from the worker, which the instance handles with read.
func (c *connection) reply(read func()) {
	c.down.send(func() {
		if !c.admitted {
			c.admit(nil) // its first frame is no welcome
		}
		if !c.closed {
			c.lastFrame = time.Now()
			read()
			c.peer.instance.followTracker()
		}
	})
}

func (c *connection) admit(welcome *proto.Welcome) {
	if c.closed {
		return
	}
	in := c.peer.instance
	if err := in.tracker.Welcome(c.peer.address, welcome, clusterID, time.Now()); err != nil {
		c.close("taken for a stranger")
		return
	}

	in.s.log("%s is connected to %s", in.name, c.peer.address)
	c.admitted = true
	if welcome != nil && !welcome.GetComplete() {
		in.incomplete++
	}
	in.followTracker()
}

// onFrames reads what a broadcaster has encoded.
func (c *connection) onFrames(frames []byte) {
	in := c.peer.instance
	var scanner proto.Scanner
	var frame proto.Frame
	var record proto.Record
	for len(frames) > 0 {
		n, err := scanner.Scan(frames, &frame)
		if n == 0 {
			in.s.fail("", "%s has sent a broken frame: %v", c.peer.address, err)
			return
		}
		frames = frames[n:]

		if frame.Type != proto.Type_PUSH {
			envelope, _ := frame.Envelope() // a broken one makes no progress, which the checks notice
			in.tracker.Progress(c.peer.address, envelope.GetProgress())
			continue
		}
		for frame.Next(&record) {
			k := in.s.keyNamed(string(record.Key))
			in.s.logKey(k.name, "%s is pushed %s by %s", in.name, k.name, c.peer.address)
			in.load(k)
		}
	}
}

func (c *connection) onPong(status *proto.Status) {
	in := c.peer.instance
	answered := c.pings[0]
	c.pings = c.pings[1:]
	first := c.lastPong.IsZero()
	c.lastPong = time.Now()

	in.tracker.Pong(c.peer.address, answered.sent, status, in.follower.following, time.Now())
	in.followTracker()
	if first {
		in.publishRoutes()
	}
	if answered.attempt != nil {
		answered.attempt.onAnswer(c, true)
	}
}

const goodbye = "goodbye"

// close ends the connection or the attempt at the instance's end.
func (c *connection) close(cause string) {
	if c.closed {
		return
	}
	p := c.peer
	in := p.instance
	c.closed = true
	p.connection = nil
	if c.worker != nil {
		c.up.send(func() { c.worker.forget(c) })
	}

	if c.admitted {
		in.s.log("%s has lost %s: %s", in.name, p.address, cause)
		in.tracker.Disconnected(p.address, cause == goodbye, time.Now())
	}
	in.followTracker()
	in.publishRoutes()
	for _, unanswered := range c.pings {
		if unanswered.attempt != nil {
			unanswered.attempt.onAnswer(c, false)
		}
	}

	if c.admitted && time.Since(c.opened) > maxRetryWait {
		p.wait = minRetryWait
	}
	p.retryAfter(in.s.between(p.wait/2, p.wait*3/2))
	p.wait = min(2*p.wait, maxRetryWait)
}
