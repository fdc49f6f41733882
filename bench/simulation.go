package bench

import (
	"cmp"
	"slices"
	"time"

	"github.com/hotkey/hotkey/bench/internal/trace"
	"github.com/hotkey/hotkey/internal/detect"
	"github.com/hotkey/hotkey/internal/instance"
	"github.com/hotkey/hotkey/rules"
)

const (
	// pushDelay is how long news of a hot key is taken to need: a client's shortest
	// round and a worker's push interval.
	pushDelay = 60 * time.Millisecond
	// simulationMemory is the most that one simulation's counters take.
	simulationMemory = 1 << 30
)

// A simulation is one worker, with the real detector, and a model of its
// clients. All its times count from the start of the trace.
type simulation struct {
	set       *rules.Set
	instances int
	countsAll bool         // not only reads
	rules     []*ruleState // in the order given
	byRule    map[rules.Rule]*ruleState
	arena     *detect.Arena
	counter   *detect.Counter
	batch     *detect.Batch
}

type ruleState struct {
	RuleResult
	keys     map[string]*keyState // those that were ever hot
	expiries []expiry             // in order, since all of a rule's keys have one duration
	hot      int                  // how many keys were hot at the last push
}

type expiry struct {
	key *keyState
	at  time.Duration
}

type keyState struct {
	KeyResult
	hotFrom         time.Duration
	hotUntil        time.Duration
	suppressedUntil time.Duration
	heldUses        instance.HeldUses // those of all instances
	loadedAt        time.Duration
	loads           int // instances that have the value
}

func newSimulation(list []rules.Rule, instances int) (*simulation, error) {
	arena, err := detect.NewArena(simulationMemory, 1)
	if err != nil {
		return nil, err
	}

	s := &simulation{
		set:       rules.NewSet(list),
		instances: instances,
		byRule:    map[rules.Rule]*ruleState{},
		arena:     arena,
		counter:   arena.NewCounter(),
		batch:     arena.NewBatch(),
	}
	for _, rule := range list {
		state := &ruleState{
			RuleResult: RuleResult{Rule: rule.Name(), Threshold: rule.Threshold, Never: rule.Never},
			keys:       map[string]*keyState{},
		}
		s.rules = append(s.rules, state)
		s.byRule[rule] = state
	}
	return s, nil
}

func (s *simulation) close() { _ = s.arena.Close() }

// evicted returns how many keys the detector has dropped for lack of memory.
func (s *simulation) evicted() uint64 {
	return s.counter.Sweep(0).Evicted
}

// play applies one use, and says whether a rule matches its key.
func (s *simulation) play(use trace.Use, now time.Duration) (matched bool) {
	rule := s.set.Match(use.Key)
	if rule == nil {
		return false
	}

	state := s.byRule[*rule]
	k := state.keys[use.Key]
	if use.Kind == trace.Write && k != nil {
		k.loads = 0 // A write invalidates the value on every instance.
	}
	if use.Kind.IsRead() {
		state.Reads++
	} else if !s.countsAll {
		return true
	}
	if rule.Never {
		return true
	}

	reported := int64(1)
	if k != nil && k.isHot(now) {
		if use.Kind == trace.Read && k.read(now, rule.Duration, s.instances) {
			state.Served++
		}
		reported = k.heldUses.Report(1, rule.Interval, k.hotUntil-now, k.suppressedUntil-now)
	}
	if reported == 0 {
		return true
	}

	s.batch.Add([]byte(use.Key), 0, reported, rule)
	if hot := s.counter.Count(s.batch, now, nil); len(hot) > 0 {
		state.push(use.Key, now+pushDelay, rule.Duration)
	}
	return true
}

func (k *keyState) isHot(now time.Duration) bool {
	return now >= k.hotFrom && now < k.hotUntil
}

// read reads a hot key, and says whether memory served it. Reads go to the instances in turn.
func (k *keyState) read(now, duration time.Duration, instances int) (served bool) {
	expired := now-k.loadedAt >= duration
	if k.loads == 0 || expired {
		k.loadedAt = now
		k.loads = 0
	}

	if k.loads < instances {
		k.loads++
		return false
	}
	k.Served++
	return true
}

// push makes a key hot, or renews it.
func (r *ruleState) push(key string, now, duration time.Duration) {
	r.expire(now)

	k := r.keys[key]
	if k == nil {
		k = &keyState{KeyResult: KeyResult{Key: key, FirstHot: now.Seconds()}}
		r.keys[key] = k
	}
	if now >= k.hotUntil {
		k.hotFrom = now
		k.loads = 0
		k.heldUses = 0
		k.TurnedHot++
		r.hot++
	}

	k.hotUntil = now + duration
	k.suppressedUntil = now + rules.Suppression
	r.expiries = append(r.expiries, expiry{key: k, at: k.hotUntil})
	r.MostHot = max(r.MostHot, r.hot)
}

// expire takes the keys that have cooled out of the number that are hot.
func (r *ruleState) expire(now time.Duration) {
	for len(r.expiries) > 0 && r.expiries[0].at <= now {
		oldest := r.expiries[0]
		r.expiries = r.expiries[1:]

		renewed := oldest.key.hotUntil != oldest.at
		if !renewed {
			r.hot--
		}
	}
}

func (r *ruleState) result() RuleResult {
	r.HotKeys = []KeyResult{}
	for _, k := range r.keys {
		r.HotKeys = append(r.HotKeys, k.KeyResult)
	}
	slices.SortFunc(r.HotKeys, func(a, b KeyResult) int {
		return cmp.Or(cmp.Compare(b.Served, a.Served), cmp.Compare(a.Key, b.Key))
	})
	return r.RuleResult
}
