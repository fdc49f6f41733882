package client

import (
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/hotkey/hotkey/internal/link"
	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/rules"
)

const (
	sweepEvery = 100 * time.Millisecond
	hitsEvery  = 10 * time.Second
	// A busy key that is not pushed, being ignored perhaps, must not set off report after report.
	urgentGap = 5 * time.Millisecond
)

// A reporter is the goroutine that sends the workers what the client has counted.
type reporter struct {
	*Client
	usage   usageSender
	routes  *link.Routes
	record  proto.Record
	batches map[*link.Conn]*outgoing
	hits    map[registry.RuleSecond]registry.Hits
	current struct { // the last entry of hits, which most keys in a row share
		at registry.RuleSecond
		registry.Hits
	}
}

type outgoing struct {
	*proto.Batch
	uses int64
}

func newReporter(c *Client) *reporter {
	return &reporter{
		Client: c, usage: usageSender{client: c, hot: map[string]int64{}},
		record:  proto.Record{App: []byte(c.config.App)},
		batches: map[*link.Conn]*outgoing{}, hits: map[registry.RuleSecond]registry.Hits{},
	}
}

func (r *reporter) run() {
	reports, sweeps, hits := time.NewTicker(r.config.ReportEvery), time.NewTicker(sweepEvery), time.NewTicker(hitsEvery)
	defer reports.Stop()
	defer sweeps.Stop()
	defer hits.Stop()
	sweepCount := 0
	urgent, rested := r.tally.urgent, (<-chan time.Time)(nil)
	for {
		select {
		case <-r.alive.Done():
			return
		case <-reports.C:
			r.send(r.addCold)
		case <-urgent:
			r.send(r.addCold)
			urgent, rested = nil, time.After(urgentGap)
		case <-rested:
			urgent = r.tally.urgent
		case <-sweeps.C:
			r.send(r.addHot)
			sweepCount++
			if sweepCount%int(usageEvery/sweepEvery) == 0 {
				r.usage.send()
			}
		case <-hits.C:
			r.sendHits()
		}
	}
}

func (r *reporter) addCold(now time.Time) {
	set := r.hot.rules.Load()
	r.tally.drain(func(s sum) {
		r.add(string(s.key()), s.keyType(), s.count(), s.wasHot())
		if rule := set.MatchBytes(s.key()); rule != nil && !s.wasHot() { // addHot notes the others
			r.noteHits(rule, now, registry.Hits{Total: s.count()})
		}
	})
}

func (r *reporter) addHot(now time.Time) {
	r.hot.sweep(now, func(key string, h *hotKey, uses, report int64) {
		r.noteHits(h.rule.Load(), now, registry.Hits{Hot: uses, Total: uses})
		if uses > 0 {
			r.usage.hot[key] += uses
		}
		if report > 0 {
			r.add(key, KeyType(h.keyType.Load()), report, true)
		}
	})
}

// send lets fill add reports, and sends each worker its own.
func (r *reporter) send(fill func(now time.Time)) {
	now := time.Now()
	r.routes, r.record.Time = r.pool.Routes(), now.UnixMilli()
	fill(now)
	for conn, batch := range r.batches {
		if conn.Send(batch.Take()) != nil {
			r.counts.droppedUses.Add(batch.uses)
		}
	}
	clear(r.batches)
}

// add reports uses. Those of a hot key are also sent as usage, and must not be ranked twice.
func (r *reporter) add(key string, keyType KeyType, count int64, hot bool) {
	key = proto.EscapeKey(key)
	conn := r.routes.For(key)
	if conn == nil {
		r.counts.droppedUses.Add(count)
		return
	}
	batch := r.batches[conn]
	if batch == nil {
		batch = &outgoing{Batch: proto.NewBatch(proto.Type_REPORT, r.config.App)}
		r.batches[conn] = batch
	}
	r.record.Key, r.record.Type, r.record.Count = append(r.record.Key[:0], key...), proto.KeyType(keyType), min(count, math.MaxInt32)
	r.record.Copy = hot
	if batch.Add(&r.record) {
		batch.uses += count
	} else {
		r.counts.droppedUses.Add(count)
	}
}

func (r *reporter) noteHits(rule *rules.Rule, now time.Time, hits registry.Hits) {
	if at := (registry.RuleSecond{Rule: rule.Key, Second: now.Unix()}); at != r.current.at {
		r.storeCurrentHits()
		r.current.at = at
	}
	r.current.Hits = r.current.Plus(hits)
}

func (r *reporter) storeCurrentHits() {
	if r.current.Total > 0 {
		r.hits[r.current.at] = r.hits[r.current.at].Plus(r.current.Hits)
	}
	r.current.Hits = registry.Hits{}
}

// sendHits gives the hit counts to any one worker. They only feed charts, so a failure just loses them.
func (r *reporter) sendHits() {
	r.storeCurrentHits()
	var counts []*proto.HitCount
	now := time.Now().UnixMilli()
	for at, hits := range r.hits {
		if label := at.Label(); proto.EscapeKey(label) == label {
			total, hot := int32(min(hits.Total, math.MaxInt32)), int32(min(hits.Hot, math.MaxInt32))
			counts = append(counts, &proto.HitCount{RuleSecond: &label, Total: &total, Hot: &hot, Time: &now})
		}
	}
	clear(r.hits)
	up := r.pool.Routes().Up
	for part := range slices.Chunk(counts, 500) {
		e := proto.NewEnvelope(proto.Type_HIT_COUNTS, r.config.App)
		e.HitCounts = part
		if frame, err := proto.Encode(e); err == nil && len(up) > 0 {
			_ = up[rand.N(len(up))].Send(frame)
		}
	}
}
