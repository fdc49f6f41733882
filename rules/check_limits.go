package rules

import (
	"fmt"
	"slices"
)

// withoutLimitOnly returns the set that list would be without the rules that only limit.
func withoutLimitOnly(list []Rule) *Set {
	return NewSet(slices.DeleteFunc(slices.Clone(list), Rule.isOnlyLimit))
}

// checkUncached returns a warning if the index-th rule only limits, and takes keys that otherwise would be cached.
func (s *Set) checkUncached(index int, otherwise *Set) string {
	if !s.list[index].isOnlyLimit() {
		return ""
	}
	for j, other := range s.list {
		if other.Never {
			continue
		}
		for _, key := range s.sharedKeys(index, j) {
			if loser := otherwise.Match(key); s.Match(key) == &s.list[index] && loser != nil && *loser == other {
				return fmt.Sprintf("takes keys such as %.60q from %s, so they are not cached, since one rule applies to a key; "+
					"to cache them too, give this rule an interval, a threshold and a duration", key, ruleLabel(j, other))
			}
		}
	}
	return ""
}

// checkUnlimited returns a warning if a rule without a limit takes keys from the limit of the index-th.
func (s *Set) checkUnlimited(index int) string {
	own := s.reaches[index]
	if !s.list[index].Limit.IsSet() || !own.ranked {
		return ""
	}
	for j, other := range s.list {
		// A never rule for nothing but some of these keys is an exemption that was meant.
		isNarrower := !s.reaches[j].ranked || (own.includes(s.reaches[j]) && !s.reaches[j].includes(own))
		if other.Limit.IsSet() || (other.Never && isNarrower) {
			continue
		}
		for _, key := range s.sharedKeys(index, j) {
			if s.Match(key) == &s.list[j] {
				return fmt.Sprintf("%s takes keys such as %.60q, so they have no limit, since one rule applies to a key; "+
					"give that rule a limit too", ruleLabel(j, other), key)
			}
		}
	}
	return ""
}

// sharedKeys returns a few keys that the i-th and the j-th rule both match.
func (s *Set) sharedKeys(i, j int) []string {
	a, b := s.reaches[i], s.reaches[j]
	var likely []string
	switch {
	case !a.ranked && s.list[i].Key != Any:
		likely = []string{s.list[i].Key}
	case !b.ranked && s.list[j].Key != Any:
		likely = []string{s.list[j].Key}
	case !b.ranked:
		likely = []string{a.beginning + a.sample + a.end}
	case a.overlaps(b.beginning):
		likely = a.likelyShared(b)
	}
	return slices.DeleteFunc(likely, func(key string) bool { return !s.matches(i, key) || !s.matches(j, key) })
}

// matches says whether the index-th rule would apply to key if it were the only rule.
func (s *Set) matches(index int, key string) bool {
	r := s.list[index]
	return r.Key == key || r.Key == Any || s.reaches[index].has(key)
}
