package worker

import (
	"math"
	"time"

	"github.com/hotkey/hotkey/internal/detect"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/rules"
	"github.com/hotkey/hotkey/worker/internal/broadcast"
	"github.com/hotkey/hotkey/worker/internal/rank"
)

// An outcome is what became of a report.
type outcome int

const (
	counted outcome = iota
	removal
	noRule
	ignored
	late
	wrongApp
	keyTooLong
	invalid
	numOutcomes
)

func (o outcome) String() string {
	return [numOutcomes]string{
		counted:    "counted",
		removal:    "removal",
		noRule:     "no_rule",
		ignored:    "ignored",
		late:       "late",
		wrongApp:   "wrong_app",
		keyTooLong: "key_too_long",
		invalid:    "invalid",
	}[o]
}

// handleReports gathers a frame's reports in l.uncounted, for countReports. It is
// the fast path: gathering a report allocates nothing and takes no lock.
func (l *loop) handleReports(c *conn, f *proto.Frame) {
	if !c.app.owns(f.App) {
		for f.Next(&l.record) {
			l.read.outcomes[wrongApp]++
		}
	}
	for !f.Done() {
		if n := c.app.reader.Read(f, l.uses[:]); n > 0 {
			l.gather(c, l.uses[:n])
		} else if f.Next(&l.record) {
			l.handleUnusual(c, &l.record)
		}
	}
	if f.Err() != nil {
		l.read.fault = malformedFrame
	}
}

// handleSmallFrames is handleReports for the frames at the start of data that
// have only ordinary reports, and spares scanning them first. It returns the rest.
func (l *loop) handleSmallFrames(c *conn, data []byte) (rest []byte) {
	for {
		n, frames, size := c.app.reader.ReadFrames(data, l.uses[:])
		if n == 0 {
			return data
		}
		l.read.frames += frames
		l.gather(c, l.uses[:n])
		data = data[size:]
	}
}

// handleUnusual takes a report that the app's proto.UseReader has left.
func (l *loop) handleUnusual(c *conn, r *proto.Record) {
	outcomes := &l.read.outcomes
	l.read.hasID = len(r.ID) > 0
	switch {
	case !c.app.owns(r.App):
		outcomes[wrongApp]++
	case len(r.Key) > proto.MaxKey:
		outcomes[keyTooLong]++
	case r.Remove || r.Invalidate: // however late, and whatever our rules say: an instance may have others
		outcomes[removal]++
		l.handleDrop(c, r)
	case r.Count > 0 && uint32(r.Type) < detect.Kinds:
		l.uses[0] = proto.Use{Key: r.Key, Time: r.Time, Count: r.Count, Type: r.Type, Copy: r.Copy, HasID: len(r.ID) > 0}
		l.gather(c, l.uses[:1])
	case l.read.policy.RuleOf(r.Key) == nil:
		outcomes[noRule]++
	default:
		outcomes[invalid]++
	}
}

// gather adds to l.uncounted the uses that are to be counted.
func (l *loop) gather(c *conn, uses []proto.Use) {
	policy := l.read.policy
	outcomes := &l.read.outcomes
	anyPatterns := policy.Rules.HasPatterns() // RuleOf is not inlined, which other apps need not pay for
	anyIgnored := len(policy.Ignored) > 0
	var inTime int64 // the last time that was not late; most reports of a frame have the same
	for i := range uses {
		u := &uses[i]
		var rule *rules.Rule
		if anyPatterns {
			rule = policy.RuleOf(u.Key)
		} else {
			rule = policy.Rules.MatchBytes(u.Key)
		}
		if rule == nil {
			outcomes[noRule]++
			continue
		}
		if u.Time != inTime {
			if c.delay.Late(u.Time) {
				outcomes[late]++
				continue
			}
			inTime = u.Time
		}

		if !u.Copy && !c.sampler.Skips(u.Count) { // A copy's uses have also come as usage.
			l.pick(c, &proto.Record{Key: u.Key, Count: u.Count}, rank.Sample{})
		}
		if anyIgnored && policy.Ignored[string(u.Key)] {
			outcomes[ignored]++
			continue
		}
		outcomes[counted]++
		if rule.Never { // It has been ranked, and needs no window.
			continue
		}
		if full := l.uncounted.Add(u.Key, uint8(u.Type), u.Count, rule); full {
			l.countReports(c.app)
		}
	}
	l.read.hasID = uses[len(uses)-1].HasID
}

// countReports adds the gathered reports to the app's windows, and queues the keys that turn hot.
func (l *loop) countReports(a *app) {
	if l.uncounted.Empty() {
		return
	}
	l.hot = a.counter.Count(l.uncounted, l.read.now, l.hot[:0])
	if len(l.hot) > 0 {
		a.broadcaster.MarkHot(l.hot)
		clear(l.hot) // its keys point into the read buffer
	}
}

func (l *loop) handleDrop(c *conn, r *proto.Record) {
	l.countReports(c.app) // the reports before it come first

	e := broadcast.Event{Action: broadcast.Remove, Key: string(r.Key), Copy: r.Copy}
	if r.Invalidate {
		e.Action = broadcast.Invalidate
		e.Pattern = r.Pattern
		e.HotFor = time.Duration(min(max(r.TTL, 0), math.MaxInt32)) * time.Millisecond
	}
	if queued := c.app.queueDrop(e); !queued {
		// A pong would confirm it. Closing without one tells the sender that it did not go through.
		l.read.pings = 0
		l.read.fault = pushQueueFull
	}
}

// finishReading counts the reports that are left, and adds the read to the metrics.
func (l *loop) finishReading(c *conn) {
	l.frames.Add(uint64(l.read.frames))
	if c.app == nil {
		return
	}
	l.countReports(c.app)
	l.rankSamples(c)
	if l.read.outcomes[late] > 0 {
		c.app.ranks.NoteLoss(l.read.now)
	}
	var reports uint64
	for o, n := range l.read.outcomes {
		if n > 0 {
			l.read.policy.stats.byLoop[l.index].outcomes[o].Add(n)
			reports += n
		}
	}
	l.reports.Add(reports)
	if reports > 0 && c.audience != broadcast.Tracking {
		last := &l.lastPlainReport
		if l.read.hasID {
			last = &l.lastJavaReport
		}
		last.Store(int64(l.read.now))
	}
	if l.read.outcomes[wrongApp] > 0 {
		l.worker.log.Warn("refused reports for another app than the connection's",
			"app", c.app.name, "peer", c.peer.String())
	}
}
