// Package suggest makes a first rule for a key or a family of keys, and finds its place, for a person to review.
package suggest

import (
	"math"
	"strings"
	"time"

	"github.com/hotkey/hotkey/rules"
)

const (
	interval = 2 * time.Second
	duration = time.Minute

	// Below minThreshold, chance alone would make keys hot. defaultThreshold is for a key of unknown rate.
	minThreshold     = 20
	defaultThreshold = 100
	maxThreshold     = 1_000_000

	separators = ":_/.-|#=@ "
	digits     = "0123456789"
)

// Rule returns a rule for key and the keys that are named like it. At half of
// usesPerSecond or more, they turn hot. Give zero if the rate is not known.
func Rule(key string, usesPerSecond float64) rules.Rule {
	rule := rules.Rule{Key: key, Interval: interval, Threshold: threshold(usesPerSecond), Duration: duration}

	// A rule for "*" would match every key, and not those that start with a star.
	if prefix := prefixOf(key); prefix != "" && prefix != rules.Any {
		rule.Key = prefix
		rule.Prefix = true
	}
	return rule
}

// prefixOf returns what comes before the part of key that looks like an ID, or "" if nothing does.
func prefixOf(key string) string {
	isSeparator := func(r rune) bool { return strings.ContainsRune(separators, r) }
	end := 0
	for part := range strings.FieldsFuncSeq(key, isSeparator) {
		start := end + strings.Index(key[end:], part)
		end = start + len(part)
		if !looksLikeID(part) {
			continue
		}
		if start == 0 {
			return wordBeforeNumber(part)
		}
		return key[:start]
	}

	// Without a number, the last part is taken for the ID, as in "session:alice".
	return key[:strings.LastIndexAny(key, separators)+1]
}

// looksLikeID says whether part starts with a digit or has two of them. So "7" and "ab12" do, and "v1" does not.
func looksLikeID(part string) bool {
	first := strings.IndexAny(part, digits)
	return first == 0 || first != strings.LastIndexAny(part, digits)
}

// wordBeforeNumber returns "img" for "img123", and "" for a hash such as "ab12cd".
func wordBeforeNumber(part string) string {
	word := strings.TrimRight(part, digits)
	if strings.ContainsAny(word, digits) {
		return ""
	}
	return word
}

// threshold returns half the uses in an interval.
func threshold(usesPerSecond float64) int {
	if usesPerSecond <= 0 {
		return defaultThreshold
	}
	return roundThreshold(usesPerSecond * interval.Seconds() / 2)
}

// roundThreshold keeps uses within the limits, and rounds down to one leading digit.
func roundThreshold(uses float64) int {
	uses = min(max(uses, minThreshold), maxThreshold)

	unit := 1.0
	for unit*10 <= uses {
		unit *= 10
	}
	return int(math.Floor(uses/unit) * unit)
}
