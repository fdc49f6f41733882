package suggest

import (
	"strings"

	"github.com/hotkey/hotkey/rules"
)

// A keySet is the keys of a prefix or a pattern, as a sequence of parts.
// It is nil for a rule whose place in the list does not matter.
type keySet []part

// A part is a star, or else one of some bytes.
type part struct {
	star  bool
	bytes [4]uint64 // a bit for each
}

func oneOf(bytes string) part {
	var p part
	for _, b := range []byte(bytes) {
		p.bytes[b/64] |= 1 << (b % 64)
	}
	return p
}

func keysOf(r rules.Rule) keySet {
	pattern := r.Match
	if r.Prefix && r.Key != rules.Any {
		pattern = rules.QuotePattern(r.Key) + "*"
	}

	var keys keySet
	for pattern != "" {
		p, length := firstPart(pattern)
		keys = append(keys, p)
		pattern = pattern[length:]
	}
	return keys
}

// firstPart reads the start of a valid pattern.
func firstPart(pattern string) (p part, length int) {
	switch pattern[0] {
	case '*':
		return part{star: true}, 1
	case '\\':
		return oneOf(pattern[1:2]), 2
	case '?', '[':
		// The shortest start that is a pattern in itself is the whole class.
		for length = 1; length <= len(pattern); length++ {
			if class, err := rules.ParsePattern(pattern[:length]); err == nil {
				return oneOf(bytesMatching(class)), length
			}
		}
	}
	return oneOf(pattern[:1]), 1
}

func bytesMatching(class *rules.Pattern) string {
	var matching strings.Builder
	for b := range 256 {
		if class.Match(string([]byte{byte(b)})) {
			matching.WriteByte(byte(b))
		}
	}
	return matching.String()
}

func (p part) intersect(other part) part {
	for i := range p.bytes {
		p.bytes[i] &= other.bytes[i]
	}
	return p
}

// covers says whether s has every key of other. It matches s against other's parts as a
// pattern is matched against bytes, so it misses only odd cases, such as "?*" against "*?".
func (s keySet) covers(other keySet) bool {
	if s == nil || other == nil {
		return false
	}

	// matched[n] says that the parts of s so far can stand for the first n of other.
	matched := make([]bool, len(other)+1)
	matched[0] = true
	for _, p := range s {
		if p.star {
			for n := range other {
				matched[n+1] = matched[n+1] || matched[n]
			}
			continue
		}
		for n := len(other) - 1; n >= 0; n-- {
			matched[n+1] = matched[n] && p.intersect(other[n]) == other[n]
		}
		matched[0] = false
	}
	return matched[len(other)]
}

// mayOverlap is false only if the two differ before either has a star.
func (s keySet) mayOverlap(other keySet) bool {
	for i := range min(len(s), len(other)) {
		if s[i].star || other[i].star {
			return true
		}
		if s[i].intersect(other[i]) == (part{}) {
			return false
		}
	}
	return other != nil
}

// withNumbers returns the keys of s in which each star stands for a number of four digits.
func (s keySet) withNumbers() keySet {
	digit := oneOf(digits)
	var keys keySet
	for _, p := range s {
		if p.star {
			keys = append(keys, digit, digit, digit, digit)
		} else {
			keys = append(keys, p)
		}
	}
	return keys
}
