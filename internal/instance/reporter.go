package instance

import (
	"time"

	"github.com/hotkey/hotkey/internal/link"
	"github.com/hotkey/hotkey/internal/registry"
)

const (
	sweepEvery = 100 * time.Millisecond
	// urgentGap is the least time between early reports. Without it, a busy key that
	// is never pushed, such as an ignored key, would trigger them nonstop.
	urgentGap = 5 * time.Millisecond
)

// A reporter is the goroutine that sends the workers what the instance has counted.
type reporter struct {
	in     *Instance
	pool   *link.Pool
	outbox *outbox
	usage  usageSender
	hits   hitCounts
	sweeps int
	key    []byte // a buffer for a hot key's text
}

func newReporter(in *Instance, pool *link.Pool) *reporter {
	return &reporter{
		in:     in,
		pool:   pool,
		outbox: newOutbox(in.config.App),
		usage:  usageSender{in: in, hot: map[string]int64{}},
		hits:   hitCounts{counts: map[registry.RuleSecond]registry.Hits{}},
	}
}

func (r *reporter) run() {
	in := r.in
	reports := time.NewTicker(in.config.ReportEvery)
	defer reports.Stop()
	sweeps := time.NewTicker(sweepEvery)
	defer sweeps.Stop()
	hits := time.NewTicker(hitsEvery)
	defer hits.Stop()
	rest := time.NewTimer(urgentGap)
	defer rest.Stop()

	urgent := in.tally.urgent // nil for urgentGap after an early report
	for {
		select {
		case <-in.alive.Done():
			return
		case <-reports.C:
			r.reportCold()
		case <-urgent:
			r.reportCold()
			urgent = nil
			rest.Reset(urgentGap)
		case <-rest.C:
			urgent = in.tally.urgent
		case <-sweeps.C:
			r.reportHot()
		case <-hits.C:
			r.hits.send(in.config.App, r.pool.Routes().Up)
		}
	}
}

// reportCold sends what the tally holds.
func (r *reporter) reportCold() {
	in := r.in
	now := time.Now()
	second := now.Unix()
	set := in.hot.rules.Load()

	r.outbox.open(r.pool.Routes(), now)
	in.tally.drain(func(key []byte, s *sum) {
		r.outbox.add(key, s.keyType, int64(s.count), s.wasHot)
		if rule := set.MatchBytes(key); rule != nil && !s.wasHot { // reportHot counts the hits of hot keys
			r.hits.add(rule, second, registry.Hits{Total: int64(s.count)})
		}
	})
	in.counts.droppedUses.Add(r.outbox.send())
}

// reportHot sweeps the hot keys, and reports the uses that can renew them. Every usageEvery it also sends usage.
func (r *reporter) reportHot() {
	in := r.in
	now := time.Now()

	r.outbox.open(r.pool.Routes(), now)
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
	in.counts.droppedUses.Add(r.outbox.send())

	r.sweeps++
	if r.sweeps%int(usageEvery/sweepEvery) == 0 {
		r.usage.send(r.pool.Routes())
	}
}
