// Package hitcount sums what an app's clients say of their hit rates, until it is written to etcd.
package hitcount

import (
	"sync"
	"time"

	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/rules"
)

// maxSums bounds the pairs of rule and second that gather between two calls of Take.
const maxSums = 30_000

// Sums holds one app's hit counts. The zero value is ready, and safe for concurrent use.
type Sums struct {
	mu   sync.Mutex
	sums map[registry.RuleSecond]registry.Hits
}

// Add takes in the counts of a frame that arrived at now. It passes over those
// that are malformed or name a rule that is not in set.
func (s *Sums) Add(counts []*proto.HitCount, set *rules.Set, now time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.sums == nil {
		s.sums = map[registry.RuleSecond]registry.Hits{}
	}
	for _, count := range counts {
		at, ok := ruleSecondOf(count, set, now)
		if !ok || count.GetHot() < 0 || count.GetTotal() < 0 {
			continue
		}
		sum, found := s.sums[at]
		if found || len(s.sums) < maxSums {
			s.sums[at] = sum.Plus(registry.Hits{Hot: int64(count.GetHot()), Total: int64(count.GetTotal())})
		}
	}
}

// ruleSecondOf returns the rule that count is for, and its second on our own clock.
func ruleSecondOf(count *proto.HitCount, set *rules.Set, now time.Time) (registry.RuleSecond, bool) {
	sent := now
	if count.GetTime() > 0 {
		sent = time.UnixMilli(count.GetTime())
	}
	at, ok := registry.ParseRuleSecond(count.GetRuleSecond(), sent)
	rule := set.Named(at.Rule)
	if !ok || rule == nil {
		return registry.RuleSecond{}, false
	}

	// The frame has only just been sent, so the difference is the client's clock error.
	clockError := now.Sub(sent).Round(time.Second)
	return registry.RuleSecond{Rule: rule.Name(), Second: at.Second + int64(clockError/time.Second)}, true
}

// Take returns the sums, and starts anew.
func (s *Sums) Take() map[registry.RuleSecond]registry.Hits {
	s.mu.Lock()
	defer s.mu.Unlock()
	sums := s.sums
	s.sums = nil
	return sums
}
