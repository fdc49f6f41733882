package rules

import (
	"fmt"
	"strconv"
	"strings"
)

// Check returns warnings about rules that are valid but unlikely to do what was meant.
func Check(list []Rule) (warnings []string) {
	for i, r := range list {
		warn := func(format string, args ...any) {
			warnings = append(warnings, label(i, r)+": "+fmt.Sprintf(format, args...))
		}
		for j, earlier := range list[:i] {
			if earlier.Key == r.Key {
				warn("duplicate of rule %d; keep one of them", j+1)
				break
			}
		}
		for j := len(list) - 1; j > i && r.Prefix; j-- {
			if later := list[j]; later.Prefix && later.Key != r.Key && strings.HasPrefix(r.Key, later.Key) {
				warn("shadowed by %s, since the last matching prefix wins; move it below that rule", label(j, later))
				break
			}
		}
		if r.Duration <= Suppression {
			warn("a duration of %v makes a busy key flap, since a key is pushed at most once in %v; use 10s or more", r.Duration, Suppression)
		}
		if stem, starred := strings.CutSuffix(r.Key, Any); starred && stem != "" {
			warn("a star is a wildcard only on its own; for all keys that start so, use key %q with prefix true", stem)
		}
		if r.Key != strings.TrimSpace(r.Key) || strings.ContainsFunc(r.Key, func(c rune) bool { return !strconv.IsPrint(c) }) {
			warn("the key has an invisible character or outer white space, which keys must then have too")
		}
	}
	return warnings
}
