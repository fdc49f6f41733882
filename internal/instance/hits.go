package instance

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
	hitsEvery    = 10 * time.Second
	hitsPerFrame = 500
)

// hitCounts sums uses by rule and second, for the console's charts. It belongs to the reporter.
type hitCounts struct {
	counts map[registry.RuleSecond]registry.Hits

	// Consecutive keys mostly have the same rule and second, so their uses are summed here to save map lookups.
	rule    *rules.Rule
	second  int64
	pending registry.Hits
}

func (h *hitCounts) add(rule *rules.Rule, second int64, hits registry.Hits) {
	if rule != h.rule || second != h.second {
		h.storePending()
		h.rule = rule
		h.second = second
	}
	h.pending = h.pending.Plus(hits)
}

func (h *hitCounts) storePending() {
	if h.pending.Total > 0 {
		at := registry.RuleSecond{Rule: h.rule.Name(), Second: h.second}
		h.counts[at] = h.counts[at].Plus(h.pending)
	}
	h.pending = registry.Hits{}
}

// queue gives the counts to any one worker. They only feed charts, so a failure just loses them.
func (h *hitCounts) queue(app string, workers []*link.Conn) {
	h.storePending()
	defer clear(h.counts)
	if len(workers) == 0 {
		return
	}

	var counts []*proto.HitCount
	now := time.Now().UnixMilli()
	for at, hits := range h.counts {
		if label := at.Label(); proto.EscapeKey(label) == label {
			counts = append(counts, &proto.HitCount{
				RuleSecond: &label,
				Total:      new(int32(min(hits.Total, math.MaxInt32))),
				Hot:        new(int32(min(hits.Hot, math.MaxInt32))),
				Time:       &now,
			})
		}
	}

	for part := range slices.Chunk(counts, hitsPerFrame) {
		e := proto.NewEnvelope(proto.Type_HIT_COUNTS, app)
		e.HitCounts = part
		if frame, err := proto.Encode(e); err == nil {
			_ = workers[rand.N(len(workers))].Queue(frame)
		}
	}
}
