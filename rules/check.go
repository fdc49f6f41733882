package rules

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// Check returns warnings about rules that are valid but unlikely to do what was meant.
func Check(list []Rule) (warnings []string) {
	for i, r := range list {
		warn := func(format string, args ...any) {
			warnings = append(warnings, ruleLabel(i, r)+": "+fmt.Sprintf(format, args...))
		}

		sameKey := func(other Rule) bool { return other.Key == r.Key }
		if j := slices.IndexFunc(list[:i], sameKey); j >= 0 {
			warn("duplicate of rule %d; keep one of them", j+1)
		}
		if j, shadowed := shadowedBy(list, i); shadowed {
			warn("shadowed by %s, since the last matching prefix wins; move it below that rule", ruleLabel(j, list[j]))
		}
		if r.Duration <= Suppression {
			warn("a duration of %v makes a busy key flap, since a key is pushed at most once in %v; use 10s or more",
				r.Duration, Suppression)
		}
		if stem, starred := strings.CutSuffix(r.Key, Any); starred && stem != "" {
			warn("a star is a wildcard only on its own; for all keys that start so, use key %q with prefix true", stem)
		}
		if hasInvisibleText(r.Key) {
			warn("the key has an invisible character or outer white space, which keys must then have too")
		}
	}
	return warnings
}

// shadowedBy finds the last rule below list[i] whose shorter prefix takes the keys of list[i]'s prefix.
func shadowedBy(list []Rule, i int) (index int, shadowed bool) {
	r := list[i]
	if !r.Prefix {
		return 0, false
	}
	for j := len(list) - 1; j > i; j-- {
		later := list[j]
		if later.Prefix && later.Key != r.Key && strings.HasPrefix(r.Key, later.Key) {
			return j, true
		}
	}
	return 0, false
}

func hasInvisibleText(key string) bool {
	unprintable := func(c rune) bool { return !strconv.IsPrint(c) }
	return key != strings.TrimSpace(key) || strings.ContainsFunc(key, unprintable)
}
