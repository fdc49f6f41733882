package worker

import (
	"sync"
	"time"

	"github.com/hotkey/hotkey/internal/registry"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/rules"
)

// maxHitCounts bounds the pairs of rule and second that an app gathers between two writes to etcd.
const maxHitCounts = 30_000

// hitCounts sums what an app's clients say of their hit rates.
type hitCounts struct {
	mu   sync.Mutex
	sums map[registry.RuleSecond]registry.Hits
}

func (h *hitCounts) add(counts []*proto.HitCount, set *rules.Set, now time.Time) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, count := range counts {
		sent := now
		if count.GetTime() > 0 {
			sent = time.UnixMilli(count.GetTime())
		}
		at, ok := registry.ParseRuleSecond(count.GetRuleSecond(), sent)
		rule := set.Match(at.Rule)
		if !ok || rule == nil || rule.Key != at.Rule || count.GetHot() < 0 || count.GetTotal() < 0 {
			continue
		}
		// The frame has only just been sent, so the difference is the client's clock error.
		at.Rule, at.Second = rule.Key, at.Second+int64(now.Sub(sent).Round(time.Second)/time.Second)
		if h.sums == nil {
			h.sums = map[registry.RuleSecond]registry.Hits{}
		}
		if sum, found := h.sums[at]; found || len(h.sums) < maxHitCounts {
			h.sums[at] = sum.Plus(registry.Hits{Hot: int64(count.GetHot()), Total: int64(count.GetTotal())})
		}
	}
}

func (h *hitCounts) take() (sums map[registry.RuleSecond]registry.Hits) {
	h.mu.Lock()
	defer h.mu.Unlock()
	sums, h.sums = h.sums, nil
	return sums
}
