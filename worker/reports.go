package worker

import (
	"github.com/hotkey/hotkey/internal/detect"
	"github.com/hotkey/hotkey/proto"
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
	outcomes // their number
)

func (o outcome) String() string {
	return [outcomes]string{"counted", "removal", "no_rule", "ignored", "late", "wrong_app", "key_too_long", "invalid"}[o]
}

// handleReports is the fast path.
func (l *loop) handleReports(c *conn, f *proto.Frame) {
	r, policy, tally := &l.record, l.read.policy, &l.read.outcomes
	foreign := !c.app.owns(f.App)
	for f.Next(r) {
		if foreign || !c.app.owns(r.App) {
			tally[wrongApp]++
			continue
		}
		if len(r.Key) > proto.MaxKey {
			tally[keyTooLong]++
			continue
		}
		switch rule := policy.rules.MatchBytes(r.Key); {
		case rule == nil:
			tally[noRule]++
		case r.Remove || r.Invalidate: // however late: a stale value is worse
			tally[removal]++
			l.handleRemoval(c, r)
		case r.Count <= 0 || uint32(r.Type) >= detect.Kinds:
			tally[invalid]++
		case c.delay.late(r.Time):
			tally[late]++
		case len(policy.ignored) > 0 && policy.ignored[string(r.Key)]:
			tally[ignored]++
		default:
			tally[counted]++
			if l.batch.Add(r.Key, uint8(r.Type), r.Count, rule) {
				l.countBatch(c.app)
			}
		}
	}
	if f.Err() != nil {
		l.read.fault = malformedFrame
	}
}

func (l *loop) countBatch(a *app) {
	if l.batch.Empty() {
		return
	}
	if l.hot = a.counter.Count(l.batch, l.read.now, l.hot[:0]); len(l.hot) > 0 {
		a.group.heat(l.hot)
		clear(l.hot)
	}
}

func (l *loop) handleRemoval(c *conn, r *proto.Record) {
	l.countBatch(c.app) // the reports before it come first
	e := event{action: invalidate, key: string(r.Key)}
	if r.Invalidate {
		e.pinned = l.worker.apps.pinned(c.app.name, e.key)
	} else {
		e.action = remove
	}
	// Closing is how the sender learns that this did not go through.
	if !c.app.remove(e) {
		l.read.fault, l.read.pings = pushQueueFull, 0
	}
}

// finishReading counts what is left in the batch, and adds the read to the metrics.
func (l *loop) finishReading(c *conn) {
	l.frames.Add(uint64(l.read.frames))
	if c.app == nil {
		return
	}
	l.countBatch(c.app)
	var reports uint64
	for o, n := range l.read.outcomes {
		if n > 0 {
			l.read.policy.stats.byLoop[l.index].outcomes[o].Add(n)
			reports += n
		}
	}
	l.reports.Add(reports)
	if l.read.outcomes[wrongApp] > 0 {
		l.worker.log.Warn("refused reports for another app than the connection's", "app", c.app.name, "peer", c.peer.String())
	}
}
