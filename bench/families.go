package bench

import (
	"cmp"
	"maps"
	"math/rand/v2"
	"slices"

	"github.com/hotkey/hotkey/bench/internal/trace"
	"github.com/hotkey/hotkey/internal/traffic"
	"github.com/hotkey/hotkey/rules"
)

// listedFamilies is the most families that a result has.
const listedFamilies = 50

// A Family is a group of keys of one shape, whatever the rules.
type Family struct {
	// Name is a pattern for a rule's Match. A key that several names match counts for the longest.
	Name   string `json:"name"`
	Reads  int64  `json:"reads"`
	Writes int64  `json:"writes"`
	// Rules names the rules that apply to its keys, the most used first. An empty name stands for no rule.
	Rules []string `json:"rules"`
}

// A familyFinder names a trace's families from a sample, which grows only with
// the logarithm of the trace's length. A second pass then counts them exactly.
type familyFinder struct{ meter *traffic.Meter }

func newFamilyFinder() familyFinder {
	random := rand.New(rand.NewPCG(1, 1)) // so that two runs agree
	return familyFinder{meter: traffic.NewMeter(traffic.SampleSize, random.Float64)}
}

func (f familyFinder) add(use trace.Use) {
	load := traffic.Load{Uses: traffic.Count{Sum: 1}}
	switch use.Kind {
	case trace.Other:
		return
	case trace.Write:
		load.Writes.Sum = 1
	}
	f.meter.Add(use.Key, "", load)
}

// names returns the families with the largest parts of the uses or the writes.
func (f familyFinder) names() (names []string) {
	rows := traffic.Merge(f.meter.Take())
	whole := traffic.Sum(rows)
	groups := traffic.Families(rows)
	slices.SortStableFunc(groups, func(a, b traffic.Group) int { return cmp.Compare(b.PartOf(&whole), a.PartOf(&whole)) })

	for _, g := range groups[:min(len(groups), listedFamilies)] {
		names = append(names, g.Name)
	}
	return names
}

// A familyCount counts the uses of named families.
type familyCount struct {
	rules    *rules.Set
	patterns *rules.Set // a rule for each family
	byName   map[string]*familyState
}

type familyState struct {
	Family
	usesByRule map[string]int64
}

func newFamilyCount(names []string, set *rules.Set) familyCount {
	c := familyCount{rules: set, byName: map[string]*familyState{}}
	var patterns []rules.Rule
	for _, name := range names {
		patterns = append(patterns, rules.Rule{Match: name})
		c.byName[name] = &familyState{Family: Family{Name: name}, usesByRule: map[string]int64{}}
	}

	// The last pattern that matches wins, so "user:*:cart" must follow "user:*".
	slices.SortStableFunc(patterns, func(a, b rules.Rule) int { return cmp.Compare(len(a.Match), len(b.Match)) })
	c.patterns = rules.NewSet(patterns)
	return c
}

func (c familyCount) add(use trace.Use) {
	pattern := c.patterns.Match(use.Key)
	if pattern == nil || use.Kind == trace.Other {
		return
	}

	family := c.byName[pattern.Match]
	if use.Kind == trace.Write {
		family.Writes++
	} else {
		family.Reads++
	}
	family.usesByRule[ruleName(c.rules, use.Key)]++
}

// list returns the families, the most used first.
func (c familyCount) list() []Family {
	families := []Family{}
	for _, f := range c.byName {
		f.Rules = slices.SortedFunc(maps.Keys(f.usesByRule), func(a, b string) int {
			return cmp.Or(cmp.Compare(f.usesByRule[b], f.usesByRule[a]), cmp.Compare(a, b))
		})
		if f.Reads+f.Writes > 0 {
			families = append(families, f.Family)
		}
	}
	slices.SortFunc(families, func(a, b Family) int {
		return cmp.Or(cmp.Compare(b.Reads+b.Writes, a.Reads+a.Writes), cmp.Compare(a.Name, b.Name))
	})
	return families
}

// ruleName returns the name of key's rule, or "" if it has none.
func ruleName(set *rules.Set, key string) string {
	if rule := set.Match(key); rule != nil {
		return rule.Name()
	}
	return ""
}
