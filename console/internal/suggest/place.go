package suggest

import (
	"fmt"
	"slices"

	"github.com/hotkey/hotkey/rules"
)

// A Placement is a list of rules with a new one in it.
type Placement struct {
	Rules    []rules.Rule
	Index    int  // of the new rule
	Replaced bool // The list had a rule for the same keys, which the new one replaces.
	// Narrower names the more specific prefixes and patterns, which keep their keys.
	Narrower []string
}

// Place adds a rule with a valid pattern to list. It returns an error if a never rule has all of the pattern's keys.
//
// The last matching prefix or pattern wins. So right below the last wider rule, the new one takes
// keys from that rule alone: those above it had none of them, and those below it keep theirs.
// The new rule takes over that rule's limit too, so that no key's limit changes.
func Place(list []rules.Rule, rule rules.Rule) (Placement, error) {
	own := keysOf(rule)
	wider := lastCovering(list, own)
	if covering := ruleOrFallback(list, wider); covering != nil {
		if covering.Never {
			return Placement{}, neverHotError(rule.Match, *covering)
		}
		rule.Limit = covering.Limit
	}

	p := Placement{Rules: slices.Clone(list)}
	p.Replaced = wider >= 0 && own.covers(keysOf(list[wider]))
	if p.Replaced {
		p.Index = wider
		p.Rules[wider] = withSettingsOf(list[wider], rule)
	} else {
		p.Index = belowNearlyWider(list, wider+1, rule)
		p.Rules = slices.Insert(p.Rules, p.Index, rule)
	}

	for _, later := range p.Rules[p.Index+1:] {
		if own.covers(keysOf(later)) {
			p.Narrower = append(p.Narrower, later.Name())
		}
	}
	return p, nil
}

// neverHotError also serves a rule with only a limit, which cannot be told from a limited rule that says never.
func neverHotError(pattern string, covering rules.Rule) error {
	if covering.Limit.IsSet() {
		return fmt.Errorf("%.60q falls under the rule %.60q, which has a limit and no threshold; "+
			"to cache it too, give that rule a threshold", pattern, covering.Name())
	}
	return fmt.Errorf(`%.60q is already never hot, by the rule %.60q; `+
		"to cache it all the same, edit that rule or write one for this pattern below it", pattern, covering.Name())
}

// lastCovering returns the index of the last prefix or pattern that has all these keys, or -1.
func lastCovering(list []rules.Rule, keys keySet) int {
	for i, r := range slices.Backward(list) {
		if keysOf(r).covers(keys) {
			return i
		}
	}
	return -1
}

// ruleOrFallback returns list[i] or, for -1, the rule for all other keys. That may be nil.
func ruleOrFallback(list []rules.Rule, i int) *rules.Rule {
	if i >= 0 {
		return &list[i]
	}
	for _, r := range slices.Backward(list) {
		if r.Key == rules.Any {
			return &r
		}
	}
	return nil
}

// belowNearlyWider moves a place down past the rules that have the family's usual keys without having
// all that its pattern matches, as "user:[0-9]*" does for "user:*:cart". It passes no rule that must keep its keys.
func belowNearlyWider(list []rules.Rule, place int, rule rules.Rule) int {
	own := keysOf(rule)
	numbered := own.withNumbers()
	for i := place; i < len(list); i++ {
		other := keysOf(list[i])
		wouldHeatNever := list[i].Never && !rule.Never && own.mayOverlap(other)
		wouldChangeLimit := list[i].Limit != rule.Limit && own.mayOverlap(other)
		if wouldHeatNever || wouldChangeLimit || own.covers(other) {
			break
		}
		if other.covers(numbered) {
			place = i + 1
		}
	}
	return place
}

// withSettingsOf keeps what no measurement can tell of the rule that is replaced.
func withSettingsOf(old, rule rules.Rule) rules.Rule {
	rule.Desc = old.Desc
	if !rule.Never {
		rule.Duration = old.Duration
		rule.Relaxed = old.Relaxed
	}
	return rule
}
