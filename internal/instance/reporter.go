package instance

import (
	"time"

	"github.com/hotkey/hotkey/internal/link"
	"github.com/hotkey/hotkey/internal/registry"
)

// All that an instance sends regularly is due on one ticker, so that it leaves in one write to each worker.
const (
	tickEvery  = 50 * time.Millisecond
	sweepTicks = 2
	sweepEvery = sweepTicks * tickEvery
)

// A reporter is the goroutine that sends the workers what the instance has counted. pace.go says when.
type reporter struct {
	in     *Instance
	routes func() *link.Routes
	pace   func(*link.Routes) link.Pace // a field, so that tests on a fake clock need no sockets
	outbox *outbox
	usage  usageSender
	limits limitSender
	hits   hitCounts
	key    []byte // a buffer for a hot key's text

	ticks                      int
	round                      int // the longest that the round under way may take, in ticks
	usageDue, hitsDue, pingDue rider
	saved                      int // how many early reports it may send
}

func newReporter(in *Instance, routes func() *link.Routes) *reporter {
	return &reporter{
		in:       in,
		routes:   routes,
		outbox:   newOutbox(in.config.App),
		usage:    usageSender{in: in, hot: map[string]int64{}},
		limits:   limitSender{in: in},
		hits:     hitCounts{counts: map[registry.RuleSecond]registry.Hits{}},
		pace:     (*link.Routes).Pace,
		usageDue: rider{every: usageEvery},
		hitsDue:  rider{every: hitsEvery},
		pingDue:  rider{every: link.PingEvery},
		round:    1,
		saved:    maxSavedReports,
	}
}

func (r *reporter) run() {
	in := r.in
	ticks := time.NewTicker(tickEvery)
	defer ticks.Stop()
	var fixedRounds <-chan time.Time // stays nil if the workers set the pace
	if in.config.ReportEvery > 0 {
		fixedRounds = time.Tick(in.config.ReportEvery)
	}
	var urgentGapEnds, earlyGapEnds <-chan time.Time // each is nil outside its gap

	for {
		var urgent, spike <-chan struct{}
		if urgentGapEnds == nil {
			urgent = in.tally.urgent
		}
		if earlyGapEnds == nil && r.saved > 0 {
			spike = in.tally.spike
		}

		select {
		case <-in.alive.Done():
			return
		case <-ticks.C:
			r.tick()
		case <-fixedRounds:
			r.reportNow()
		case <-urgent:
			r.reportNow()
			urgentGapEnds = time.After(urgentGap)
		case <-urgentGapEnds:
			urgentGapEnds = nil
		case <-spike:
			r.saved--
			r.reportNow()
			earlyGapEnds = time.After(earlyGap(in.tally.instances.Load()))
		case <-earlyGapEnds:
			earlyGapEnds = nil
		}
	}
}

// tick sweeps if that is due, and ends the round if that is due.
func (r *reporter) tick() {
	in := r.in
	routes := r.routes()
	r.ticks++
	in.followViewers(routes)
	if r.ticks%sweepTicks == 0 {
		r.queueHot(routes)
	}
	if in.config.ReportEvery > 0 {
		r.limits.queue(routes)
		r.queueRiders(routes)
		routes.Flush()
		return
	}

	pace := r.pace(routes)
	in.tally.instances.Store(pace.Instances)
	wanted := roundTicks(pace, time.Duration(in.hot.shortestInterval.Load()))
	switch {
	case r.ticks%r.round == 0, r.ticks%wanted == 0: // A new pace may shorten the round under way, but not lengthen it.
		r.round = wanted
		r.saved = min(r.saved+1, maxSavedReports)
		r.queueCold(routes)
		r.limits.queue(routes)
		r.queueRiders(routes)
		routes.Flush()
	case in.tally.textSize() >= link.Bulk: // Waiting would save a busy instance nothing, and make its bursts larger.
		r.reportNow()
	}
}

// queueRiders queues the messages that cannot wait for the next round.
func (r *reporter) queueRiders(routes *link.Routes) {
	if r.usageDue.rides(r.ticks, r.round) {
		r.usage.queue(routes)
	}
	if r.hitsDue.rides(r.ticks, r.round) {
		r.hits.queue(r.in.config.App, routes.Up)
	}
	if r.pingDue.rides(r.ticks, r.round) {
		routes.Ping()
	}
}

func (r *reporter) reportNow() {
	routes := r.routes()
	r.queueCold(routes)
	routes.Flush()
}

// queueCold queues what the tally holds.
func (r *reporter) queueCold(routes *link.Routes) {
	in := r.in
	now := time.Now()
	second := now.Unix()
	set := in.hot.rules.Load()

	r.outbox.open(routes, now)
	in.tally.drain(func(key []byte, s *sum) {
		r.outbox.add(key, s.keyType, int64(s.count), s.wasHot)
		if rule := set.MatchBytes(key); rule != nil && !s.wasHot { // queueHot counts the hits of hot keys
			r.hits.add(rule, second, registry.Hits{Total: int64(s.count)})
		}
	})
	in.counts.droppedUses.Add(r.outbox.queue())
}

// queueHot sweeps the hot keys, and queues the uses that can renew them.
func (r *reporter) queueHot(routes *link.Routes) {
	in := r.in
	now := time.Now()

	r.outbox.open(routes, now)
	in.hot.sweep(now, func(key string, h *HotKey, uses, report int64) {
		r.hits.add(h.rule.Load(), now.Unix(), registry.Hits{Hot: uses, Total: uses})
		if uses > 0 {
			r.usage.hot[key] += uses
		}
		if report > 0 {
			r.key = append(r.key[:0], key...)
			r.outbox.add(r.key, KeyType(h.keyType.Load()), report, true)
		}
	})
	in.counts.droppedUses.Add(r.outbox.queue())
}
