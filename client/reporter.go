package client

import (
	"time"

	"github.com/hotkey/hotkey/internal/registry"
)

const (
	sweepEvery = 100 * time.Millisecond
	// A busy key that is not pushed, being ignored perhaps, must not set off report after report.
	urgentGap = 5 * time.Millisecond
)

// A reporter is the goroutine that sends the workers what the client has counted.
type reporter struct {
	client *Client
	outbox *outbox
	usage  usageSender
	hits   hitCounts
	sweeps int
	key    []byte // a buffer for a hot key's text
}

func newReporter(c *Client) *reporter {
	return &reporter{
		client: c,
		outbox: newOutbox(c.config.App),
		usage:  usageSender{client: c, hot: map[string]int64{}},
		hits:   hitCounts{counts: map[registry.RuleSecond]registry.Hits{}},
	}
}

func (r *reporter) run() {
	c := r.client
	reports := time.NewTicker(c.config.ReportEvery)
	defer reports.Stop()
	sweeps := time.NewTicker(sweepEvery)
	defer sweeps.Stop()
	hits := time.NewTicker(hitsEvery)
	defer hits.Stop()
	rest := time.NewTimer(urgentGap)
	defer rest.Stop()

	urgent := c.tally.urgent // nil while resting
	for {
		select {
		case <-c.alive.Done():
			return
		case <-reports.C:
			r.reportCold()
		case <-urgent:
			r.reportCold()
			urgent = nil
			rest.Reset(urgentGap)
		case <-rest.C:
			urgent = c.tally.urgent
		case <-sweeps.C:
			r.reportHot()
		case <-hits.C:
			r.hits.send(c.config.App, c.pool.Routes().Up)
		}
	}
}

// reportCold sends what the tally holds.
func (r *reporter) reportCold() {
	c := r.client
	now := time.Now()
	second := now.Unix()
	set := c.hot.rules.Load()

	r.outbox.open(c.pool.Routes(), now)
	c.tally.drain(func(key []byte, s *sum) {
		r.outbox.add(key, s.keyType, int64(s.count), s.wasHot)
		if rule := set.MatchBytes(key); rule != nil && !s.wasHot { // reportHot counts the others
			r.hits.add(rule, second, registry.Hits{Total: int64(s.count)})
		}
	})
	c.counts.droppedUses.Add(r.outbox.send())
}

// reportHot sweeps the hot keys, and sends the uses that are to renew them. Every few sweeps it sends their usage.
func (r *reporter) reportHot() {
	c := r.client
	now := time.Now()

	r.outbox.open(c.pool.Routes(), now)
	c.hot.sweep(now, func(key string, h *hotKey, uses, report int64) {
		r.hits.add(h.rule.Load(), now.Unix(), registry.Hits{Hot: uses, Total: uses})
		if uses > 0 {
			r.usage.hot[key] += uses
		}
		if report > 0 {
			r.key = append(r.key[:0], key...)
			r.outbox.add(r.key, KeyType(h.keyType.Load()), report, true)
		}
	})
	c.counts.droppedUses.Add(r.outbox.send())

	r.sweeps++
	if r.sweeps%int(usageEvery/sweepEvery) == 0 {
		r.usage.send()
	}
}
