package rules

import (
	"math/bits"
	"slices"
)

// A patternGroup holds the patterns that have one beginning.
type patternGroup struct {
	members []member      // in the order of the list
	shorter *patternGroup // the group with the next shorter beginning that leads to this one, or nil
	filter  *gramFilter   // nil if the members are so few that it is quicker to try each
}

type member struct {
	*Pattern
	index int // of its rule
}

// maxUnfiltered is the most members that a group tries one by one.
const maxUnfiltered = 2

func newPatternGroup(members []member, shorter *patternGroup) *patternGroup {
	g := &patternGroup{members: members, shorter: shorter}
	// A list that has not come from Parse or Load may exceed the limit.
	if len(members) > maxUnfiltered && len(members) <= maxPatterns {
		g.filter = newGramFilter(members)
	}
	return g
}

// lastMatch returns the index of the last rule in the group that matches key,
// if that is above best, and otherwise best. The key has the group's beginning.
func (g *patternGroup) lastMatch(key string, best int) int {
	if g.filter == nil {
		for _, m := range slices.Backward(g.members) {
			if m.index > best && m.matchRest(key) {
				return m.index
			}
		}
		return best
	}

	var candidates memberSet
	g.filter.find(key, &candidates)
	for w := (len(g.members) - 1) / 64; w >= 0; w-- {
		for word := candidates[w]; word != 0; {
			highest := bits.Len64(word) - 1
			m := &g.members[64*w+highest]
			if m.index > best && m.matchRest(key) {
				return m.index
			}
			word &^= 1 << highest
		}
	}
	return best
}

// A memberSet has a bit for each member of a group.
type memberSet [maxPatterns / 64]uint64

func (s *memberSet) add(i int) { s[i/64] |= 1 << (i % 64) }

func (s *memberSet) addAll(other *memberSet) {
	for w := range s {
		s[w] |= other[w]
	}
}
