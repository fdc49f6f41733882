package settings

import (
	"maps"
	"slices"

	"github.com/hotkey/hotkey/internal/ratelimit"
	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/rules"
)

// maxExemptText keeps the list within a frame, and a client's backlog. Further keys are limited like any other.
const maxExemptText = 1 << 20

// Exempt is an app's ignored keys that have a limit. Clients cannot read whitelists, so workers send them these. It does not change.
type Exempt struct {
	Keys  map[string]bool // not in their wire form
	Frame []byte
}

func newExempt(ignored []string, set *rules.Set) *Exempt {
	e := &Exempt{Keys: map[string]bool{}}
	text := 0
	for _, key := range ignored {
		const overhead = 4 // of a key in the frame
		rule := set.Match(key)
		if rule != nil && rule.Limit.IsSet() && len(key) <= proto.MaxKey && text < maxExemptText {
			e.Keys[key] = true
			text += len(key) + overhead
		}
	}
	e.Frame = ratelimit.ExemptFrame(slices.Sorted(maps.Keys(e.Keys)))
	return e
}
