package rules

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// Check returns warnings about rules that are valid but unlikely to do what was meant.
func Check(list []Rule) (warnings []string) {
	set := NewSet(list)
	otherwise := withoutLimitOnly(list)
	for i, r := range list {
		warn := func(warning string) {
			if warning != "" {
				warnings = append(warnings, ruleLabel(i, r)+": "+warning)
			}
		}

		sameName := func(other Rule) bool { return other.Key == r.Key && other.Match == r.Match }
		if j := slices.IndexFunc(list[:i], sameName); j >= 0 {
			warn(fmt.Sprintf("duplicate of rule %d; keep one of them", j+1))
		}
		warn(cmp.Or(set.checkUnlimited(i), set.checkOrder(i)))
		warn(set.checkUncached(i, otherwise))
		if !r.Never && r.Duration <= Suppression {
			warn(fmt.Sprintf("a duration of %v makes a busy key flap, since a key is pushed at most once in %v; "+
				"use 10s or more", r.Duration, Suppression))
		}
		if pattern := set.reaches[i].pattern; pattern != nil {
			warn(checkPattern(pattern))
		} else {
			warn(checkKey(r))
		}
		if hasInvisibleText(r.Name()) {
			warn("the key has an invisible character or outer white space, which keys must then have too")
		}
	}
	return warnings
}

// checkKey returns a warning if r's key was probably meant as a pattern.
func checkKey(r Rule) string {
	if r.Key == Any || !LooksLikePattern(r.Key) {
		return ""
	}
	pattern := r.Key
	if r.Prefix && !strings.HasSuffix(pattern, "*") {
		pattern += "*"
	}
	return fmt.Sprintf("the key looks like a pattern, but is taken literally; for a pattern, write match: %.60q", pattern)
}

// checkPattern returns a warning if p was probably meant as something else.
func checkPattern(p *Pattern) string {
	endsInSeparator := strings.TrimRight(p.text, ":/_-.") != p.text
	switch {
	case regexp.MustCompile(`^\^|\$$|\\[dw]|[.\]]\+`).MatchString(p.text):
		return "the pattern looks like a regular expression, but only *, ? and [abc] are wildcards; " +
			"a pattern always matches the whole key"
	case regexp.MustCompile(`(^|[^\\])\[[^\]]*[^[:ascii:]]`).MatchString(p.text):
		return "brackets match single bytes, and so no whole character outside ASCII; write a rule for each, or use *"
	case strings.IndexAny(p.text, "“”‘’") == 0:
		return "the pattern starts with a typographic quote, which keys must then have too; retype its quotes"
	case strings.Contains(p.text, "*, "):
		return "the pattern looks like a list, but a comma matches only a comma; write a rule for each"
	case p.fixed && endsInSeparator:
		return fmt.Sprintf("the pattern has no wildcard, so it matches one key; for all keys that start so, write %.60q",
			p.text+"*")
	}
	return ""
}

// checkOrder returns a warning if other rules take keys that the index-th rule was probably meant to have.
func (s *Set) checkOrder(index int) string {
	r := s.list[index]
	if r.Key == Any && !r.Prefix {
		if j := slices.IndexFunc(s.reaches, func(other reach) bool { return other.covers("") }); j >= 0 {
			return fmt.Sprintf("never applies, since %s takes every key; keep one of them", ruleLabel(j, s.list[j]))
		}
	}
	if !s.reaches[index].ranked {
		return ""
	}

	if r.Never && !r.isOnlyLimit() {
		if j, key := s.heatedDespite(index); j != noRule {
			return fmt.Sprintf("%s makes keys such as %.60q hot all the same, since the last match wins; "+
				"move this rule below that one", ruleLabel(j, s.list[j]), key)
		}
	}
	j := s.shadowedBy(index)
	if j == noRule {
		return ""
	}
	kinds := "prefix"
	if r.Match != "" || s.list[j].Match != "" {
		kinds = "prefix or pattern"
	}
	return fmt.Sprintf("shadowed by %s, since the last matching %s wins; move it below that rule",
		ruleLabel(j, s.list[j]), kinds)
}

// shadowedBy finds the last rule below the index-th that takes all its keys, and is not its duplicate.
func (s *Set) shadowedBy(index int) int {
	for j := len(s.list) - 1; j > index; j-- {
		if s.reaches[j].includes(s.reaches[index]) && !s.list[j].sameKeys(s.list[index]) {
			return j
		}
	}
	return noRule
}

// heatedDespite finds a later rule that heats some keys of the index-th, and one of those keys.
// A rule for nothing but such keys is an exception that was meant, and does not count.
func (s *Set) heatedDespite(index int) (later int, key string) {
	own := s.reaches[index]
	for j := len(s.list) - 1; j > index; j-- {
		other := s.reaches[j]
		if s.list[j].Never || !other.overlaps(own.beginning) {
			continue
		}
		if isException := own.includes(other) && !other.includes(own); isException {
			continue
		}
		for _, key := range own.likelyShared(other) {
			if own.has(key) && s.Match(key) == &s.list[j] {
				return j, key
			}
		}
	}
	return noRule, ""
}

func hasInvisibleText(key string) bool {
	unprintable := func(c rune) bool { return !strconv.IsPrint(c) }
	return key != strings.TrimSpace(key) || strings.ContainsFunc(key, unprintable)
}
