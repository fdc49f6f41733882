package worker

import (
	"cmp"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hotkey/hotkey/internal/ratelimit"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/rules"
	"github.com/hotkey/hotkey/worker/internal/rank"
)

// Clients report in rounds of these lengths, whatever pace a worker asks for.
const (
	shortestRound = 50 * time.Millisecond
	longestRound  = 500 * time.Millisecond
)

// A limiter holds one app's keys to their rate limits. It takes no memory until a key with a limit is reported.
type limiter struct {
	mu      sync.Mutex
	owner   *ratelimit.Owner
	ticking bool // a goroutine sends the verdicts
}

// limitCounts counts requests for keys with a limit, and the verdicts on them.
type limitCounts struct{ admitted, refused, shadowed, verdicts atomic.Uint64 }

func (w *Worker) round() time.Duration { return min(max(w.reportEvery(), shortestRound), longestRound) }

// limitOf returns the rule of a key that is held to a limit, or nil. The key is not in its wire form.
func (p *policy) limitOf(key []byte) *rules.Rule {
	rule := p.Rules.MatchBytes(key)
	if rule == nil || !rule.Limit.IsSet() || p.Exempt.Keys[string(key)] {
		return nil
	}
	return rule
}

// handleLimitReport charges what a client has admitted.
func (l *loop) handleLimitReport(c *conn, sent *proto.LimitReport) {
	c.usesLimits = true
	a, policy := c.app, l.read.policy
	length := time.Duration(sent.GetLength()) * time.Millisecond
	report := ratelimit.Report{Age: c.limitDelay.Of(sent.GetTime(), l.read.now) + length, Round: l.worker.round()}
	var admitted, refused, shadowed int64

	a.limiter.mu.Lock()
	defer a.limiter.mu.Unlock()
	err := ratelimit.ReadReport(sent, func(key []byte, count ratelimit.Count) {
		rule := policy.limitOf(key)
		if rule == nil {
			return
		}
		if a.limiter.owner == nil {
			a.limiter.owner = ratelimit.NewOwner()
		}
		a.limiter.owner.Charge(key, ratelimit.RateOf(rule.Limit), count, report, l.read.now)

		admitted += count.Admitted
		if rule.Limit.Shadow {
			shadowed += count.Refused
		} else {
			refused += count.Refused
		}
		// A key that can be hot is ranked by the uses that make it so.
		if uses := count.Admitted + count.Refused; rule.Never && uses > 0 && !c.sampler.Skips(uses) {
			l.pick(c, &proto.Record{Key: []byte(proto.EscapeKey(string(key))), Count: uses}, rank.Sample{})
		}
	})
	if err != nil {
		l.read.fault = malformedFrame
	}

	counts := &policy.stats.limits
	counts.admitted.Add(uint64(admitted))
	counts.refused.Add(uint64(refused))
	counts.shadowed.Add(uint64(shadowed))
	if a.limiter.owner != nil && a.limiter.owner.Busy() && !a.limiter.ticking {
		a.limiter.ticking = true
		go l.worker.sendVerdicts(a)
	}
}

// sendVerdicts runs for as long as some key of the app is watched, and the worker runs.
func (w *Worker) sendVerdicts(a *app) {
	ticks := time.NewTicker(ratelimit.TickEvery)
	defer ticks.Stop()
	for busy := true; busy && !w.sealed.Load(); <-ticks.C {
		var verdicts ratelimit.VerdictWriter
		counts := &a.policy.Load().stats.limits

		a.limiter.mu.Lock()
		a.limiter.owner.Tick(w.round(), w.now(), func(key string, v ratelimit.Verdict) {
			verdicts.Add(key, v)
			counts.verdicts.Add(1)
		})
		busy = a.limiter.owner.Busy()
		a.limiter.ticking = busy
		a.limiter.mu.Unlock()

		if frame := verdicts.Frame(); frame != nil {
			w.sendToLimiters(a, frame)
		}
	}
}

// sendToLimiters writes a frame to the app's clients that use limits. It waits for
// the loops, so that verdicts stay in order, and do not pile up behind a loop that is busy.
func (w *Worker) sendToLimiters(a *app, frame []byte) {
	written := make(chan struct{}, len(w.loops))
	queued := 0
	for _, l := range w.loops {
		write := func() {
			for c := range l.members[a] {
				if c.usesLimits {
					l.send(c, frame)
				}
			}
			written <- struct{}{}
		}
		if l.do(write) {
			queued++
		}
	}

	giveUp := time.After(time.Second) // A loop that stops drops its tasks.
	for range queued {
		select {
		case <-written:
		case <-giveUp:
			return
		}
	}
}

// sendExempt tells a client which keys are exempt from their limits, if it has not been told yet.
func (l *loop) sendExempt(c *conn) {
	if !c.knowsLimits || !c.member {
		return
	}
	if exempt := c.app.policy.Load().Exempt; exempt != c.exempt {
		c.exempt = exempt
		l.send(c, exempt.Frame)
	}
}

// limitedKeys returns the app's keys that are over their limit, the most refused first.
func limitedKeys(a *app) (keys []*proto.LimitedKey) {
	var over []ratelimit.Over
	a.limiter.mu.Lock()
	if a.limiter.owner != nil {
		over = a.limiter.owner.Over()
	}
	a.limiter.mu.Unlock()
	slices.SortFunc(over, func(a, b ratelimit.Over) int {
		return cmp.Or(cmp.Compare(b.Refused, a.Refused), cmp.Compare(a.Key, b.Key))
	})

	p := a.policy.Load()
	for _, k := range over {
		if rule := p.limitOf([]byte(k.Key)); rule != nil {
			keys = append(keys, &proto.LimitedKey{
				Key:      new(proto.EscapeKey(k.Key)),
				Admitted: new(k.Admitted),
				Refused:  new(k.Refused),
				Rule:     new(rule.Name()),
				Limit:    new(rule.Limit.PerSecond()),
				Shadow:   new(rule.Limit.Shadow),
			})
		}
	}
	return keys
}

// addLimited adds the keys that q asks for and that are over their limit.
func addLimited(ranking *proto.Ranking, a *app, q *proto.RankQuery) {
	filter := rank.FilterOf(q)
	keys := slices.DeleteFunc(limitedKeys(a), func(k *proto.LimitedKey) bool { return !filter.Matches(k.GetKey()) })
	ranking.LimitedCount = new(int32(len(keys)))

	text := 0
	for _, k := range keys[:min(len(keys), rank.Limit(q))] {
		text += len(k.GetKey()) + len(k.GetRule())
		if text > maxRankingText/2 {
			break
		}
		ranking.Limited = append(ranking.Limited, k)
	}
}
