package rules

import "sort"

// A branch of a radix tree stands for the text on the path to it. It holds the
// answers ready, so a match is one walk with no rules to compare. For the
// prefix "sku", the key "sku_1" and the key "*", the tree is:
//
//	path      label   exact   longer
//	""        ""      none    *
//	  "*"     ""      *       *
//	  "sku"   "ku"    sku     sku
//	    "_1"  "1"     sku_1   sku
//
// A pattern hangs on the branch of its fixed beginning. Only a key that passes
// that branch is compared with it, and only if the pattern outranks the prefixes.
type branch struct {
	label    string // the text after the byte that leads here
	exact    *Rule  // the first whose Key is the path, if any
	longer   *Rule  // for any other key that reaches no child, unless a pattern matches
	first    byte   // the byte that leads to children[0]
	children []*branch

	// If the path to here has 8 bytes at most: a key's first word if it starts with it, and which bytes count.
	word, mask uint64
	end        int // the length of the path

	ranking
}

// A ranking has the prefixes and patterns on the path to a branch.
type ranking struct {
	lastPrefix int           // the index of the winner among the prefixes
	patterns   *patternGroup // with the longest beginning, or nil
}

const wordSize = 8

// noRule stands for no index into a list of rules. It is less than any index.
const noRule = -1

// build fills in b. sorted has the indexes, in order of beginning, of the rules
// that begin with the depth bytes that b stands for. above is its parent's ranking.
func (s *Set) build(b *branch, sorted []int, depth int, above ranking) {
	b.ranking = above

	// The beginnings that end here sort first.
	var members []member
	for len(sorted) > 0 && len(s.reaches[sorted[0]].beginning) == depth {
		index := sorted[0]
		sorted = sorted[1:]

		if b.exact == nil && s.list[index].Match == "" {
			b.exact = &s.list[index]
		}
		if reach := s.reaches[index]; reach.whole {
			b.lastPrefix = max(b.lastPrefix, index)
		} else if reach.pattern != nil {
			members = append(members, member{Pattern: reach.pattern, index: index})
		}
	}
	if len(members) > 0 {
		b.patterns = newPatternGroup(members, above.patterns)
	}

	b.longer = s.fallback
	if b.lastPrefix != noRule {
		b.longer = &s.list[b.lastPrefix]
	}

	if len(sorted) > 0 {
		s.addChildren(b, sorted, depth)
	}
}

// addChildren gives b a child for each byte with which one of these keys goes on.
func (s *Set) addChildren(b *branch, sorted []int, depth int) {
	keyAt := func(i int) string { return s.reaches[sorted[i]].beginning }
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
		s.build(child, sorted[:n], shared, b.ranking)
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
