package worker

import (
	"math"
	"time"

	"github.com/hotkey/hotkey/internal/detect"
	"github.com/hotkey/hotkey/proto"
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
	r := &l.record
	policy := l.read.policy
	outcomes := &l.read.outcomes
	foreign := !c.app.owns(f.App)
	for f.Next(r) {
		if foreign || !c.app.owns(r.App) {
			outcomes[wrongApp]++
			continue
		}
		if len(r.Key) > proto.MaxKey {
			outcomes[keyTooLong]++
			continue
		}
		rule := policy.Rules.MatchBytes(r.Key)
		switch {
		case r.Remove || r.Invalidate: // however late, and whatever our rules say: an instance may have others
			outcomes[removal]++
			l.handleDrop(c, r)
		case rule == nil:
			outcomes[noRule]++
		case r.Count <= 0 || uint32(r.Type) >= detect.Kinds:
			outcomes[invalid]++
		case c.delay.Late(r.Time):
			outcomes[late]++
		case len(policy.Ignored) > 0 && policy.Ignored[string(r.Key)]:
			outcomes[ignored]++
			l.sample(c, r)
		default:
			outcomes[counted]++
			if !r.Copy && !c.sampler.Skips(r.Count) { // l.sample, written out to spare the fast path a call
				l.pick(c, r, rank.Sample{})
			}
			full := l.uncounted.Add(r.Key, uint8(r.Type), r.Count, rule)
			if full {
				l.countReports(c.app)
			}
		}
	}
	if f.Err() != nil {
		l.read.fault = malformedFrame
	}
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
		if len(l.record.ID) > 0 {
			last = &l.lastJavaReport
		}
		last.Store(int64(l.read.now))
	}
	if l.read.outcomes[wrongApp] > 0 {
		l.worker.log.Warn("refused reports for another app than the connection's",
			"app", c.app.name, "peer", c.peer.String())
	}
}
