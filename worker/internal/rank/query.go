package rank

import (
	"cmp"
	"slices"
	"time"

	"github.com/hotkey/hotkey/internal/top"
	"github.com/hotkey/hotkey/proto"
)

const (
	// listedSenders is how many senders each key of a list has.
	listedSenders = 3
	// lossLasts is how long lost uses can be missing from a rate.
	lossLasts = top.MeanSeconds*time.Second + readLag + TickEvery
)

// Rank returns the keys or groups that q asks for, busiest first.
// It leaves their rules to the caller, and calls hot those that clients have lately treated so.
func (t *Table) Rank(q *proto.RankQuery, now time.Duration) *proto.Ranking {
	ranking := t.rankByUses(q, now)
	if q.GetLoads() {
		t.addLoads(ranking, q, now)
	}
	return ranking
}

// rankByUses returns the tracked keys that q asks for.
func (t *Table) rankByUses(q *proto.RankQuery, now time.Duration) *proto.Ranking {
	t.mu.Lock()
	defer t.mu.Unlock()

	filter := FilterOf(q)
	warmingUp := t.lookFor(filter, now)
	ranking := t.describeApp(now)
	if q.GetAll() {
		warmingUp = t.lookAtAll(now) || warmingUp
		ranking.UnruledTrend = t.unruled.trend(t.sampleAllSince+samplingDelay, now).Proto()
	}
	ranking.WarmingUp = &warmingUp

	span := t.ruled.trend(always, now).Span()
	for key, e := range t.tracked {
		if !filter.Matches(key) || (e.unruled && !q.GetAll()) {
			continue
		}
		if k := t.describeKey(e, span, now); k.GetRate() > 0 {
			ranking.Keys = append(ranking.Keys, k)
		}
	}
	SortKeys(ranking.Keys)
	ranking.Keys = ranking.Keys[:min(len(ranking.Keys), Limit(q))]
	for _, k := range ranking.Keys {
		t.addSenders(k, q)
	}
	return ranking
}

func (t *Table) describeKey(e *entry, span int, now time.Duration) *proto.RankedKey {
	trend, rate := t.measure(e, span, now)
	return &proto.RankedKey{
		Key:   &e.key,
		Rate:  &rate,
		Trend: trend.Proto(),
		Step:  new(e.step),
		Hot:   new(!e.unruled && e.usedAt > 0 && now-e.usedAt < 2*TickEvery),
	}
}

// addSenders is for a tracked key.
func (t *Table) addSenders(k *proto.RankedKey, q *proto.RankQuery) {
	limit := listedSenders
	if q.GetKey() != "" {
		limit = top.MaxSenders
	}
	by := t.tracked[k.GetKey()].by
	k.Instances = new(by.instances())
	k.Senders = t.senders.busiest(by, k.GetRate(), limit)
}

// describeApp returns a ranking without keys.
func (t *Table) describeApp(now time.Duration) *proto.Ranking {
	// The share that is served from memory needs both rates over the same seconds.
	totals := t.totals.uses.trend(always, now).Steady(1)
	served := t.totals.served.trend(always, now).Last(len(totals))
	return &proto.Ranking{
		Rate:       new(t.rate(now)),
		Trend:      t.ruled.trend(always, now).Proto(),
		Step:       new(t.Step()),
		TotalsRate: new(totals.Mean()),
		ServedRate: new(served.Mean()),
		UsesLost:   new(now < t.lossUntil),
		Totals:     t.totals.trends(now),
	}
}

// measure returns the seconds in which a key's uses have been counted, and its rate at this worker.
func (t *Table) measure(e *entry, span int, now time.Duration) (top.Trend, float64) {
	if e.unruled {
		trend := e.uses.trend(max(e.since, t.sampleAllSince+samplingDelay), now)
		return trend, trend.Steady(e.step).Mean()
	}
	trend := e.uses.trend(e.since, now)
	return trend, trend.Last(span).Steady(e.step).Mean()
}

// Rate returns the uses a second of all keys with a rule.
func (t *Table) Rate(now time.Duration) float64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.rate(now)
}

func (t *Table) rate(now time.Duration) float64 {
	return top.RateOf(t.ruled.trend(always, now), t.Step())
}

// Rates returns the uses a second of each tracked key with a rule, and of the other such keys together.
func (t *Table) Rates(now time.Duration) (tracked map[string]float64, others float64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	tracked = map[string]float64{}
	others = t.rate(now)
	span := t.ruled.trend(always, now).Span()
	for key, e := range t.tracked {
		if !e.unruled {
			_, tracked[key] = t.measure(e, span, now)
			others -= tracked[key]
		}
	}
	return tracked, max(0, others)
}

// NoteLoss says that some uses of just now will never be counted.
func (t *Table) NoteLoss(now time.Duration) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.lossUntil = now + lossLasts
}

// Limit returns how many keys q is to be given.
func Limit(q *proto.RankQuery) int { return min(max(int(q.GetLimit()), 1), top.MaxKeys) }

// KeyRate returns the rate by which a worker ranks k.
func KeyRate(k *proto.RankedKey) float64 { return max(k.GetRate(), k.GetFloor()) }

// SortKeys puts the busiest first.
func SortKeys(keys []*proto.RankedKey) {
	slices.SortFunc(keys, func(a, b *proto.RankedKey) int {
		return cmp.Or(cmp.Compare(KeyRate(b), KeyRate(a)), cmp.Compare(a.GetKey(), b.GetKey()))
	})
}
