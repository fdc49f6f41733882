package rules

import (
	"encoding/binary"
	"slices"
	"sort"
	"strings"
	"unsafe"
)

// A Set finds the rule for a key, at a cost that does not grow with the
// number of rules. It never changes, and a nil Set has no rules.
type Set struct {
	list []Rule
	root branch

	reaches  []reach
	fallback *Rule // the last "*", or nil
	named    map[string]*Rule
	patterns []int
}

// A branch of a radix tree stands for the text on the path to it. It holds the
// answers ready, so a match is one walk with no rules to compare. For the
// prefix "sku", the key "sku_1" and the key "*", the tree is:
//
//	path      label   exact   longer
//	""        ""      none    *
//	  "*"     ""      *       *
//	  "sku"   "ku"    sku     sku
//	    "_1"  "1"     sku_1   sku
type branch struct {
	label    string // the text after the byte that leads here
	exact    *Rule  // for a key that ends here
	longer   *Rule  // for a key that goes on, and reaches no child
	first    byte   // the byte that leads to children[0]
	children []*branch

	// If the path to here has 8 bytes at most: a key's first word if it starts with it, and which bytes count.
	word, mask uint64
	end        int // the length of the path
}

const wordSize = 8

// noRule stands for no index into a list of rules. It is less than any index.
const noRule = -1

// NewSet returns the set of these rules. Their order matters: see [Set.Match].
func NewSet(list []Rule) *Set {
	s := &Set{list: slices.Clone(list)}

	s.reaches = reachesOf(list)
	s.named = make(map[string]*Rule, len(list))
	var sorted []int
	for i, r := range list {
		if s.named[r.Name()] == nil {
			s.named[r.Name()] = &s.list[i]
		}
		if r.Match != "" {
			s.patterns = append(s.patterns, i)
			continue
		}
		sorted = append(sorted, i)
		if r.Key == Any {
			s.fallback = &s.list[i]
		}
	}
	builder := treeBuilder{list: s.list, fallback: s.fallback}
	slices.SortStableFunc(sorted, func(a, b int) int { return strings.Compare(list[a].Key, list[b].Key) })

	builder.build(&s.root, sorted, 0, noRule)
	s.root.exact = nil // An empty key is never counted.
	return s
}

type treeBuilder struct {
	list     []Rule
	fallback *Rule // the last "*", or nil
}

// build fills in b. sorted has the indexes, in order of key, of the rules whose
// keys start with the depth bytes that b stands for. lastPrefix is the index
// of the winner among the shorter prefixes.
func (t treeBuilder) build(b *branch, sorted []int, depth, lastPrefix int) {
	// The keys that end here sort first.
	for len(sorted) > 0 && len(t.list[sorted[0]].Key) == depth {
		index := sorted[0]
		sorted = sorted[1:]

		if b.exact == nil {
			b.exact = &t.list[index]
		}
		if t.list[index].Prefix {
			lastPrefix = max(lastPrefix, index)
		}
	}

	b.longer = t.fallback
	if lastPrefix != noRule {
		b.longer = &t.list[lastPrefix]
	}
	if b.exact == nil {
		b.exact = b.longer
	}

	if len(sorted) > 0 {
		t.addChildren(b, sorted, depth, lastPrefix)
	}
}

// addChildren gives b a child for each byte with which one of these keys goes on.
func (t treeBuilder) addChildren(b *branch, sorted []int, depth, lastPrefix int) {
	keyAt := func(i int) string { return t.list[sorted[i]].Key }
	b.first = keyAt(0)[depth]
	last := keyAt(len(sorted) - 1)[depth]
	b.children = make([]*branch, int(last-b.first)+1)

	for len(sorted) > 0 {
		// The next n keys go on with the same byte.
		lowest := keyAt(0)
		next := lowest[depth]
		n := sort.Search(len(sorted), func(i int) bool { return keyAt(i)[depth] > next })
		highest := keyAt(n - 1)

		// What the lowest and the highest of them share, all of them share.
		shared := depth + 1
		for shared < len(lowest) && lowest[shared] == highest[shared] {
			shared++
		}

		child := &branch{label: lowest[depth+1 : shared]}
		child.setPath(lowest[:shared])
		b.children[next-b.first] = child
		t.build(child, sorted[:n], shared, lastPrefix)
		sorted = sorted[n:]
	}
}

func (b *branch) setPath(path string) {
	b.end = len(path)
	for i := range min(len(path), wordSize) {
		b.word |= uint64(path[i]) << (8 * i)
		b.mask |= 0xff << (8 * i)
	}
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
func (s *Set) HasPatterns() bool { return s != nil && len(s.patterns) > 0 }

// Match returns the rule for key, or nil. The first rule whose Key equals the
// key wins; then the last matching prefix in the list, not the longest; then
// the last "*". The caller must not change the result.
func (s *Set) Match(key string) *Rule {
	return s.MatchBytes(unsafe.Slice(unsafe.StringData(key), len(key))) // It is only read.
}

// MatchBytes is Match for a key that has not been copied into a string.
func (s *Set) MatchBytes(key []byte) *Rule {
	if s == nil {
		return nil
	}
	rule := s.walk(key)
	if len(s.patterns) == 0 || len(key) == 0 || (rule != nil && rule.Key == string(key)) {
		return rule
	}
	for i := len(s.list) - 1; i >= 0; i-- {
		r := s.reaches[i]
		if r.covers(string(key)) || (r.pattern != nil && r.pattern.Match(string(key))) {
			return &s.list[i]
		}
	}
	return rule
}

func (s *Set) walk(key []byte) *Rule {
	b := &s.root
	for uint(b.end) < uint(len(key)) {
		if len(b.children) == 0 {
			return b.longer
		}
		i := int(key[b.end] - b.first) // A byte below first wraps around, to beyond the last child.
		if i >= len(b.children) || b.children[i] == nil {
			return b.longer
		}

		child := b.children[i]
		switch {
		case child.end <= wordSize && len(key) >= wordSize: // as most prefixes are short
			if binary.LittleEndian.Uint64(key)&child.mask != child.word {
				return b.longer
			}
		case !startsWith(key[b.end+1:], child.label):
			return b.longer
		}
		b = child
	}
	return b.exact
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
