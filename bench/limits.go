package bench

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/hotkey/hotkey/internal/ratelimit"
	"github.com/hotkey/hotkey/rules"
)

const (
	// maxRefusedKeys bounds the refused keys that are counted. Beyond it, the less refused half is forgotten.
	maxRefusedKeys   = 1 << 17
	requestsPerDrain = 1 << 16
)

// A LimitResult is what one rule's limit would have done. A shadow limit is taken as if it were enforced.
type LimitResult struct {
	Rule     string `json:"rule"`
	Limit    string `json:"limit"` // such as 100/s
	Burst    int    `json:"burst"`
	Shadow   bool   `json:"shadow"`
	Requests int64  `json:"requests"` // of every kind
	Refused  int64  `json:"refused"`
	// KeysRefused counts the keys that were refused at least once.
	KeysRefused int `json:"keys_refused"`
	// MostRefused has up to 100 keys.
	MostRefused []RefusedKey `json:"most_refused_keys"`
	// Incomplete means that too many keys were refused to remember, so KeysRefused and MostRefused are lower bounds.
	Incomplete bool `json:"incomplete"`
}

// A RefusedKey is a key that would have been over its limit.
type RefusedKey struct {
	Key     string `json:"key"`
	Refused int64  `json:"refused"`
}

// A limitTrial gives each key one token bucket, which is what a fleet's decisions come to on average.
type limitTrial struct {
	set      *rules.Set
	buckets  *ratelimit.Local
	requests int
	limits   []*limitState // in the order of the rules
	byRule   map[rules.Rule]*limitState
	refused  map[string]int64
}

type limitState struct {
	LimitResult
	rate ratelimit.Rate
}

func newLimitTrial(list []rules.Rule) *limitTrial {
	t := &limitTrial{set: rules.NewSet(list), byRule: map[rules.Rule]*limitState{}, refused: map[string]int64{}}
	for _, rule := range list {
		limit := rule.Limit
		if !limit.IsSet() {
			continue
		}
		state := &limitState{LimitResult: LimitResult{
			Rule: rule.Name(), Limit: limit.String(), Burst: limit.BurstSize(), Shadow: limit.Shadow,
			MostRefused: []RefusedKey{},
		}}
		limit.Shadow = false
		state.rate = ratelimit.RateOf(limit)
		t.limits = append(t.limits, state)
		t.byRule[rule] = state
	}

	if len(t.limits) > 0 {
		noDraw := func() float64 { return 0 } // Only a worker's verdict calls for a draw.
		t.buckets = ratelimit.NewLocal(ratelimit.LocalSlots, noDraw)
	}
	return t
}

// limitOf returns the state of key's limit, or nil.
func (t *limitTrial) limitOf(key string) *limitState {
	rule := t.set.Match(key)
	if rule == nil {
		return nil
	}
	return t.byRule[*rule]
}

func (t *limitTrial) play(key string, now time.Duration) {
	if len(t.limits) == 0 {
		return
	}
	state := t.limitOf(key)
	if state == nil {
		return
	}

	t.requests++
	if t.requests%requestsPerDrain == 0 {
		t.buckets.Drain(func([]byte, ratelimit.Count) {}) // There is no worker to report to.
	}
	state.Requests++
	if ok, _ := t.buckets.Allow(key, state.rate, 1, now); ok {
		return
	}

	state.Refused++
	t.refused[key]++
	if t.refused[key] == 1 && !state.Incomplete { // Once keys are forgotten, one could be counted twice.
		state.KeysRefused++
	}
	if len(t.refused) > maxRefusedKeys {
		t.forgetLeastRefused()
	}
}

func (t *limitTrial) forgetLeastRefused() {
	for _, key := range t.mostRefusedFirst()[maxRefusedKeys/2:] {
		t.limitOf(key).Incomplete = true
		delete(t.refused, key)
	}
}

func (t *limitTrial) mostRefusedFirst() []string {
	return slices.SortedFunc(maps.Keys(t.refused), func(a, b string) int {
		return cmp.Or(cmp.Compare(t.refused[b], t.refused[a]), cmp.Compare(a, b))
	})
}

// finish returns a result for each limit. Call it once.
func (t *limitTrial) finish() []LimitResult {
	for _, key := range t.mostRefusedFirst() {
		if state := t.limitOf(key); len(state.MostRefused) < listedKeys {
			state.MostRefused = append(state.MostRefused, RefusedKey{Key: key, Refused: t.refused[key]})
		}
	}

	results := []LimitResult{}
	for _, state := range t.limits {
		results = append(results, state.LimitResult)
	}
	return results
}
