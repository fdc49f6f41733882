package worker

import (
	"time"

	"github.com/hotkey/hotkey/internal/ratelimit"
	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/worker/internal/broadcast"
)

// Three kinds of client join, and each shows what it is by how it starts:
//
//	tracking  says so in its hello, and catches up at once
//	plain     pings right after its hello, and catches up then
//	Java      does neither
//
// A Java client throws pushes away until it has its rules, which can be after its
// hello. Its first report proves that it has them, so it catches up then. Without
// a report it catches up at these times after its hello. That may be more often than
// needed, as a client whose keys are all hot is silent too, and each push clears a value.
// So only the hot keys are ever sent again.
const (
	firstJavaCatchUp  = 600 * time.Millisecond // a busy one has reported by then
	secondJavaCatchUp = 4 * time.Second
	// After this long, a first report no longer means that the rules have only just come.
	javaRulesTimeout = 12 * time.Second
)

// join makes c a connection of the app that f names, if it names one.
func (l *loop) join(c *conn, f *proto.Frame) {
	name := l.appNamedBy(f)
	if name == "" {
		return
	}
	var hello *proto.Envelope
	if f.Type != proto.Type_REPORT { // decoding one in full would be costly
		var err error
		if hello, err = f.Envelope(); err != nil {
			l.read.fault = malformedFrame
			return
		}
	}

	c.token = registry.HashToken(hello.GetToken())
	if registry.CheckApp(name) == nil {
		c.appName = name
	}
	c.app, l.read.fault = l.worker.apps.join(name, c.token)
	if c.app == nil {
		return
	}
	l.read.policy = c.app.policy.Load()
	c.joined = l.read.now

	switch {
	case hello.GetTracking() != nil:
		l.welcome(c, hello.GetTracking())
	case f.Type == proto.Type_HELLO:
		l.setAudience(c, broadcast.Java) // until it pings
		c.rulesUnknown = true
		c.dropAtHello = c.app.broadcaster.Accepted()
	default:
		l.setAudience(c, broadcast.Plain)
		l.sendCatchUp(c, l.subscribe(c, nil))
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

// setAudience keeps count of the Java clients, which a stopping worker waits for.
func (l *loop) setAudience(c *conn, audience broadcast.Audience) {
	if c.audience == broadcast.Java {
		l.javaClients.Add(-1)
	}
	c.audience = audience
	if audience == broadcast.Java {
		l.javaClients.Add(1)
	}
}

// welcome answers a tracking client's hello.
func (l *loop) welcome(c *conn, hello *proto.Tracking) {
	l.setAudience(c, broadcast.Tracking)
	var catchUp broadcast.CatchUp
	c.instance = cutText(hello.GetInstance(), maxInstanceName)
	c.knowsPatterns = hello.GetPatterns()
	c.knowsLimits = hello.Limits != nil
	c.limitDelay = ratelimit.NewDelay(hello.GetLimits(), l.read.now)
	if hello.GetSendOnly() {
		c.observer = true
		l.worker.apps.countObserver(c.app, 1)
	} else {
		catchUp = l.subscribe(c, hello)
	}

	e := proto.NewEnvelope(proto.Type_EMPTY, "")
	e.Welcome = &proto.Welcome{
		Worker:   &l.worker.id,
		Cluster:  new(l.worker.follower.ClusterID()),
		Complete: &catchUp.Complete,
		Ranks:    new(true),
		Packed:   new(true),
		Patterns: new(true),
		Limits:   new(true),
	}
	frame, _ := proto.Encode(e) // numbers cannot hold the delimiter
	l.send(c, frame)
	if c.member {
		l.sendExempt(c)
		l.sendCatchUp(c, catchUp)
	}
}

// subscribe makes c a member, which is sent every batch after what it returns.
func (l *loop) subscribe(c *conn, hello *proto.Tracking) broadcast.CatchUp {
	if l.members[c.app] == nil {
		l.members[c.app] = map[*conn]struct{}{}
	}
	l.members[c.app][c] = struct{}{}
	c.member = true
	c.app.broadcaster.Join(l.index, c.audience)
	if !c.knowsPatterns {
		c.app.broadcaster.CountOlder(1)
	}

	catchUp := c.app.broadcaster.CatchUp(c.audience, hello)
	c.caughtUpTo = catchUp.Batch
	return catchUp
}

// learnFrom takes what a frame shows about a client that has been taken for Java.
func (l *loop) learnFrom(c *conn, frame proto.Type) {
	switch {
	case frame == proto.Type_PING && !c.member:
		c.rulesUnknown = false
		l.setAudience(c, broadcast.Plain)
		l.sendCatchUp(c, l.subscribe(c, nil))
	case frame == proto.Type_REPORT:
		c.rulesUnknown = false
		l.catchUpJava(c)
	}
}

// catchUpSilentJava is called now and then for a Java client that has not reported yet.
func (l *loop) catchUpSilentJava(c *conn, now time.Duration) {
	age := now - c.joined
	switch {
	case age >= javaRulesTimeout:
		c.rulesUnknown = false
	case !c.member && age >= firstJavaCatchUp:
		l.catchUpJava(c)
	case !c.caughtUpTwice && age >= secondJavaCatchUp:
		c.caughtUpTwice = true
		l.catchUpJava(c)
	}
}

// catchUpJava sends c the hot keys and, the first time, the recent drops and the pinned keys.
func (l *loop) catchUpJava(c *conn) {
	if !c.member {
		catchUp := l.subscribe(c, nil)
		// The snapshot leaves out the removals that all workers send, but c may have no other worker yet.
		catchUp.Drops = c.app.broadcaster.DropsAfter(c.dropAtHello)
		l.sendCatchUp(c, catchUp)
		return
	}

	// A client that threw the first catch-up away had no values to drop, and reads the pins
	// along with its rules. So it needs only what a plain client is sent.
	// It goes on being sent every batch. One that the snapshot also covers does no harm.
	l.sendCatchUp(c, c.app.broadcaster.CatchUp(broadcast.Plain, nil))
}

// leave takes a closed connection out of its app.
func (l *loop) leave(c *conn) {
	if c.member {
		delete(l.members[c.app], c)
		if len(l.members[c.app]) == 0 {
			delete(l.members, c.app)
		}
		c.app.broadcaster.Leave(l.index, c.audience)
		if !c.knowsPatterns {
			c.app.broadcaster.CountOlder(-1)
		}
	}
	if c.audience == broadcast.Java {
		l.javaClients.Add(-1)
	}
	if c.isSender {
		c.app.ranks.RemoveSender(c.sender)
	}
	if c.observer {
		l.worker.apps.countObserver(c.app, -1)
	}
	l.worker.apps.leave(c.app)
}
