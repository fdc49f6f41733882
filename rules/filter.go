package rules

import (
	"math"
	"slices"
)

// A gramFilter finds, in one pass over a key, the few members of a group that
// may match it. Each member is filed under one gram: a short run of its fixed
// text, which as few others as possible have. For example:
//
//	user:*:cart        cart
//	user:*:orders:*    ers:
//	user:*:offers:*    :off, or another that the orders lack
//
// A key without a member's gram cannot match that member.
type gramFilter struct {
	slots      [1 << slotBits]uint8 // by a gram's hash: an index into filed, or 0 for none
	filed      []memberSet
	unfiled    memberSet // the members with too little fixed text, which may match any key
	multiplier uint32
	// The grams lie after the first skip bytes of a key, and within its last tail bytes.
	skip, tail int
}

const (
	slotBits = 13
	// A gram of one byte would be in most keys, and one of four fits a word.
	minGramSize = 2
	maxGramSize = 4
	// goldenRatio is 2^32 divided by that ratio, which spreads similar grams over the slots.
	goldenRatio = 0x9e3779b1
)

// A gram is a run of a pattern's fixed text.
type gram struct {
	text string
	tail int // it lies within this many bytes of a key's end
}

func newGramFilter(members []member) *gramFilter {
	size := gramSize(members)
	holders := map[string]int{}
	for _, m := range members {
		for _, g := range m.grams(size) {
			holders[g.text]++
		}
	}

	// The shift makes the product ignore all but the last size bytes of a window.
	f := &gramFilter{multiplier: goldenRatio << (8 * (maxGramSize - size)), skip: len(members[0].beginning)}
	f.filed = make([]memberSet, 1)
	for i, m := range members {
		grams := m.grams(size)
		if len(grams) == 0 {
			f.unfiled.add(i)
			continue
		}
		f.file(i, slices.MinFunc(grams, func(a, b gram) int { return holders[a.text] - holders[b.text] }))
	}
	return f
}

// gramSize returns the largest size at which no member is left without a gram that could have had one.
func gramSize(members []member) int {
	size := maxGramSize
	for _, m := range members {
		longest := len(m.end)
		for _, piece := range m.pieces {
			longest = max(longest, len(piece))
		}
		if longest >= minGramSize {
			size = min(size, longest)
		}
	}
	return size
}

// grams returns the pattern's grams after its beginning. Those nearest a key's end, the cheapest to find, come first.
func (p *Pattern) grams(size int) (grams []gram) {
	for tail := size; tail <= len(p.end); tail++ {
		grams = append(grams, gram{text: p.end[len(p.end)-tail:][:size], tail: tail})
	}
	for _, piece := range p.pieces {
		for start := len(piece) - size; start >= 0; start-- {
			grams = append(grams, gram{text: piece[start:][:size], tail: math.MaxInt})
		}
	}
	return grams
}

// file files the i-th member under g.
func (f *gramFilter) file(i int, g gram) {
	var window uint32
	for j := range len(g.text) {
		window = window<<8 | uint32(g.text[j])
	}

	slot := &f.slots[slotOf(window, f.multiplier)]
	if *slot == 0 {
		// If a slot cannot count any further, the last set is shared.
		if len(f.filed) <= math.MaxUint8 {
			f.filed = append(f.filed, memberSet{})
		}
		*slot = uint8(len(f.filed) - 1)
	}
	f.filed[*slot].add(i)
	f.tail = max(f.tail, g.tail)
}

func slotOf(window, multiplier uint32) uint32 { return window * multiplier >> (32 - slotBits) }

// find sets candidates to the members that may match key, which has the group's beginning.
func (f *gramFilter) find(key string, candidates *memberSet) {
	*candidates = f.unfiled
	key = key[max(f.skip, len(key)-f.tail):]

	multiplier := f.multiplier
	var window uint32 // the last four bytes
	for i := range len(key) {
		window = window<<8 | uint32(key[i])
		if slot := f.slots[slotOf(window, multiplier)]; slot != 0 {
			candidates.addAll(&f.filed[slot])
		}
	}
}
