package rules

import (
	"encoding/binary"
	"slices"
	"strings"
	"unsafe"
)

// A Set finds the rule for a key, at a cost that does not grow with the number
// of keys and prefixes, and hardly with that of patterns whose fixed text
// differs. It never changes, and a nil Set has no rules.
type Set struct {
	root     branch
	list     []Rule
	reaches  []reach // of each rule
	fallback *Rule   // the last "*", or nil
	named    map[string]*Rule

	hasPatterns bool
}

// NewSet returns the set of these rules. Their order matters: see [Set.Match].
// A rule whose pattern cannot be parsed matches nothing.
func NewSet(list []Rule) *Set {
	s := &Set{list: slices.Clone(list), reaches: reachesOf(list), named: make(map[string]*Rule, len(list))}

	sorted := make([]int, len(list))
	for i, r := range list {
		sorted[i] = i
		if s.named[r.Name()] == nil {
			s.named[r.Name()] = &s.list[i]
		}
		if r.Match != "" {
			s.hasPatterns = true
		} else if r.Key == Any {
			s.fallback = &s.list[i]
		}
	}
	slices.SortStableFunc(sorted, func(a, b int) int {
		return strings.Compare(s.reaches[a].beginning, s.reaches[b].beginning)
	})

	s.build(&s.root, sorted, 0, ranking{lastPrefix: noRule})
	return s
}

// Rules returns a copy of the list.
func (s *Set) Rules() []Rule {
	if s == nil {
		return nil
	}
	return slices.Clone(s.list)
}

// Named returns the first rule with this [Rule.Name], or nil. The caller must not change the result.
func (s *Set) Named(name string) *Rule {
	if s == nil {
		return nil
	}
	return s.named[name]
}

// HasPatterns says whether any rule has a pattern.
func (s *Set) HasPatterns() bool { return s != nil && s.hasPatterns }

// Match returns the rule for key, or nil. The first rule whose Key equals the
// key wins; then the last matching prefix or pattern in the list, not the
// longest; then the last whose Key is "*". The rule may be one that is never
// hot: see [Rule.Heats]. The caller must not change the result.
func (s *Set) Match(key string) *Rule {
	return s.MatchBytes(unsafe.Slice(unsafe.StringData(key), len(key))) // It is only read.
}

// MatchBytes is Match for a key that has not been copied into a string.
func (s *Set) MatchBytes(key []byte) *Rule {
	if s == nil || len(key) == 0 { // An empty key is never counted.
		return nil
	}

	b := &s.root
walk:
	for {
		if uint(b.end) >= uint(len(key)) {
			if b.exact != nil {
				return b.exact
			}
			break
		}
		if len(b.children) == 0 {
			break
		}
		i := int(key[b.end] - b.first) // A byte below first wraps around, to beyond the last child.
		if i >= len(b.children) || b.children[i] == nil {
			break
		}

		child := b.children[i]
		switch {
		case child.end <= wordSize && len(key) >= wordSize: // as most prefixes are short
			if binary.LittleEndian.Uint64(key)&child.mask != child.word {
				break walk
			}
		case !startsWith(key[b.end+1:], child.label):
			break walk
		}
		b = child
	}

	if b.patterns == nil {
		return b.longer
	}
	return s.matchPatterns(b, key)
}

// matchPatterns returns the rule for a key that has come as far as b, and has no rule of its own.
func (s *Set) matchPatterns(b *branch, key []byte) *Rule {
	text := unsafe.String(unsafe.SliceData(key), len(key)) // It is not kept.
	best := b.lastPrefix
	for group := b.patterns; group != nil; group = group.shorter {
		best = group.lastMatch(text, best)
	}
	if best == noRule {
		return s.fallback
	}
	return &s.list[best]
}

// startsWith is a loop because labels are too short to be worth a call.
func startsWith(key []byte, label string) bool {
	if len(key) < len(label) {
		return false
	}
	for i := range len(label) {
		if key[i] != label[i] {
			return false
		}
	}
	return true
}
