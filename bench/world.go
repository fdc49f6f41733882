package bench

import (
	"cmp"
	"slices"
	"time"

	"github.com/hotkey/hotkey/bench/internal/trace"
	"github.com/hotkey/hotkey/internal/detect"
	"github.com/hotkey/hotkey/internal/link"
	"github.com/hotkey/hotkey/rules"
)

// pushDelay is a client's report period and a worker's rhythm: the longest that news of a hot key takes.
const pushDelay = 60 * time.Millisecond

// A world is one worker, with the real detector, and a model of its clients.
type world struct {
	set       *rules.Set
	instances int
	rules     []*ruleState // in the order given
	byRule    map[rules.Rule]*ruleState
	arena     *detect.Arena
	counter   *detect.Counter
	batch     *detect.Batch
}

type ruleState struct {
	RuleResult
	keys     map[string]*keyState
	expiries []expiry // in order, since all of a rule's keys have one duration
	hot      int
}

type expiry struct {
	key *keyState
	at  time.Duration
}

type keyState struct {
	KeyResult
	from, until, quietUntil time.Duration
	held                    int64
	loadedAt                time.Duration
	loads                   int // instances that have the value
}

func newWorld(list []rules.Rule, threshold, instances int) (*world, error) {
	arena, err := detect.NewArena(1<<30, 1)
	if err != nil {
		return nil, err
	}
	w := &world{instances: instances, byRule: map[rules.Rule]*ruleState{}, arena: arena, counter: arena.NewCounter(), batch: arena.NewBatch()}
	list = slices.Clone(list)
	for i := range list {
		list[i].Threshold = cmp.Or(threshold, list[i].Threshold)
		state := &ruleState{RuleResult: RuleResult{Rule: list[i].Key, Threshold: list[i].Threshold}, keys: map[string]*keyState{}}
		w.rules, w.byRule[list[i]] = append(w.rules, state), state
	}
	w.set = rules.NewSet(list)
	return w, nil
}

func (w *world) close() { _ = w.arena.Close() }

// play says whether a rule matches the key.
func (w *world) play(use trace.Use, now time.Duration) bool {
	rule := w.set.Match(use.Key)
	if rule == nil {
		return false
	}
	r := w.byRule[*rule]
	k, count := r.keys[use.Key], int64(1)
	if use.Write {
		if k != nil {
			k.loads = 0
		}
		return true
	}
	r.Reads++
	if k != nil && now >= k.from && now < k.until {
		if k.read(now, rule.Duration, w.instances) {
			r.Served++
		}
		if link.Renews(rule.Interval, k.until-now, k.quietUntil-now) {
			k.held++
		}
		if count = 0; now >= k.quietUntil {
			count, k.held = k.held, 0
		}
	}
	if count > 0 {
		w.batch.Add([]byte(use.Key), 0, count, rule)
		if len(w.counter.Count(w.batch, now, nil)) > 0 {
			r.push(use.Key, now+pushDelay, rule.Duration)
		}
	}
	return true
}

// read says whether memory serves it. Reads go to the instances in turn.
func (k *keyState) read(now, duration time.Duration, instances int) bool {
	if k.loads == 0 || now-k.loadedAt >= duration {
		k.loadedAt, k.loads = now, 0
	}
	if k.loads < instances {
		k.loads++
		return false
	}
	k.Served++
	return true
}

func (r *ruleState) push(key string, now, duration time.Duration) {
	for ; len(r.expiries) > 0 && r.expiries[0].at <= now; r.expiries = r.expiries[1:] {
		if e := r.expiries[0]; e.key.until == e.at {
			r.hot--
		}
	}
	k := r.keys[key]
	if k == nil {
		k = &keyState{KeyResult: KeyResult{Key: key, FirstHot: now.Seconds()}}
		r.keys[key] = k
	}
	if now >= k.until {
		k.from, k.loads, k.held = now, 0, 0
		k.TurnedHot++
		r.hot++
	}
	k.until, k.quietUntil = now+duration, now+rules.Suppression
	r.expiries, r.MostHot = append(r.expiries, expiry{k, k.until}), max(r.MostHot, r.hot)
}

func (r *ruleState) result() RuleResult {
	r.HotKeys = []KeyResult{}
	for _, k := range r.keys {
		r.HotKeys = append(r.HotKeys, k.KeyResult)
	}
	slices.SortFunc(r.HotKeys, func(a, b KeyResult) int { return cmp.Or(cmp.Compare(b.Served, a.Served), cmp.Compare(a.Key, b.Key)) })
	return r.RuleResult
}
