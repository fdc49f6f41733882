package rules

import (
	"slices"
	"sort"
)

// A Set finds the rule for a key, at a cost that does not grow with the
// number of rules. It never changes, and a nil Set has no rules.
type Set struct {
	list []Rule
	root branch
}

// A branch of a radix tree stands for the text on the way to it. It holds the
// answers ready, so a match is one walk with nothing to compare.
type branch struct {
	label    string // the text after the byte that leads here
	exact    *Rule  // for a key that ends here
	longer   *Rule  // for a key that goes on, and reaches no child
	first    byte   // the byte that leads to children[0]
	children []*branch
}

// NewSet returns the set of these rules. Their order matters: see [Set.Match].
func NewSet(list []Rule) *Set {
	s := &Set{list: slices.Clone(list)}
	order := make([]int, len(list))
	fallback := -1
	for i, r := range list {
		order[i] = i
		if r.Key == Any {
			fallback = i
		}
	}
	sort.SliceStable(order, func(a, b int) bool { return list[order[a]].Key < list[order[b]].Key })
	s.build(&s.root, order, 0, -1, fallback)
	s.root.exact = nil // an empty key is never counted
	return s
}

// build fills in b, which stands for the first depth bytes that these sorted
// rules share. lastPrefix is the winner among the shorter prefixes, or -1.
func (s *Set) build(b *branch, order []int, depth, lastPrefix, fallback int) {
	key := func(i int) string { return s.list[order[i]].Key }
	for ; len(order) > 0 && len(key(0)) == depth; order = order[1:] {
		r := &s.list[order[0]]
		if b.exact == nil {
			b.exact = r
		}
		if r.Prefix {
			lastPrefix = max(lastPrefix, order[0])
		}
	}
	if lastPrefix >= 0 {
		b.longer = &s.list[lastPrefix]
	} else if fallback >= 0 {
		b.longer = &s.list[fallback]
	}
	if b.exact == nil {
		b.exact = b.longer
	}
	if len(order) == 0 {
		return
	}
	b.first = key(0)[depth]
	b.children = make([]*branch, int(key(len(order) - 1)[depth]-b.first)+1)
	for len(order) > 0 {
		low := key(0)
		n := sort.Search(len(order), func(i int) bool { return key(i)[depth] > low[depth] })
		high, shared := key(n-1), depth+1
		for shared < len(low) && low[shared] == high[shared] {
			shared++
		}
		child := &branch{label: low[depth+1 : shared]}
		b.children[low[depth]-b.first] = child
		s.build(child, order[:n], shared, lastPrefix, fallback)
		order = order[n:]
	}
}

// Rules returns a copy of the list.
func (s *Set) Rules() []Rule {
	if s == nil {
		return nil
	}
	return slices.Clone(s.list)
}

// Match returns the rule for key, or nil. The first rule whose Key equals the
// key wins; then the last matching prefix in the list, not the longest; then
// the last "*". The caller must not change the result.
func (s *Set) Match(key string) *Rule { return match(s, key) }

// MatchBytes is Match for a key that has not been copied into a string.
func (s *Set) MatchBytes(key []byte) *Rule { return match(s, key) }

func match[Text string | []byte](s *Set, key Text) *Rule {
	if s == nil {
		return nil
	}
	b := &s.root
	for len(key) > 0 {
		i := int(key[0] - b.first)
		if i >= len(b.children) || b.children[i] == nil {
			return b.longer
		}
		child := b.children[i]
		end := 1 + len(child.label)
		if len(key) < end {
			return b.longer
		}
		for j := range len(child.label) { // labels are too short to be worth a call
			if key[1+j] != child.label[j] {
				return b.longer
			}
		}
		b, key = child, key[end:]
	}
	return b.exact
}
