package rules

import (
	"encoding/binary"
	"math"
	"slices"
)

// A gramFilter finds, in one pass over a key, the few members of a group that
// may match it. Each member is filed under one gram: a short run of its fixed
// text, which as few others as possible have. For example:
//
//	user:*:cart        :cart
//	user:*:orders:*    rders
//	user:*:folders:*   lders, as the orders have "ders:" too
//
// A key without a member's gram cannot match that member.
type gramFilter struct {
	slots      [1 << slotBits]uint8 // by a gram's hash: an index into filed, or 0 for none
	filed      []memberSet
	unfiled    memberSet // the members with too little fixed text, which may match any key
	size       int       // of every gram
	multiplier uint64
	// The grams lie after the first skip bytes of a key, and within its last tail bytes.
	skip, tail int
}

const (
	slotBits = 13
	// A gram of one byte would be in most keys, and the longest fills a word.
	minGramSize = 2
	maxGramSize = wordSize
	// goldenRatio is 2^64 divided by that ratio, which spreads similar grams over the slots.
	goldenRatio = 0x9e3779b97f4a7c15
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

	// The shift makes the product ignore all but the lowest size bytes of a window.
	multiplier := uint64(goldenRatio) << (8 * (wordSize - size))
	f := &gramFilter{size: size, multiplier: multiplier, skip: len(members[0].beginning), filed: make([]memberSet, 1)}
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
	slot := &f.slots[slotOf(lastBytes(g.text, f.size), f.multiplier)]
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

func slotOf(window, multiplier uint64) uint64 { return window * multiplier >> (64 - slotBits) }

// find sets candidates to the members that may match key, which has the group's beginning.
func (f *gramFilter) find(key string, candidates *memberSet) {
	*candidates = f.unfiled
	first := max(f.skip, len(key)-f.tail)
	last := len(key) - f.size
	if last < first {
		return
	}

	// The window moves backwards over the key. Its lowest byte is the first of the gram.
	window := lastBytes(key, f.size)
	before := key[first:last]
	multiplier := f.multiplier
	for i := len(before) - 1; ; i-- {
		if slot := f.slots[slotOf(window, multiplier)]; slot != 0 {
			candidates.addAll(&f.filed[slot])
		}
		if i < 0 {
			return
		}
		window = window<<8 | uint64(before[i])
	}
}

// lastBytes returns the last n bytes of text as a little-endian number. n is at most 8, and at most the text's length.
func lastBytes(text string, n int) (word uint64) {
	if len(text) >= wordSize {
		return binary.LittleEndian.Uint64([]byte(text[len(text)-wordSize:])) >> (8 * uint(wordSize-n))
	}
	for i := range n {
		word = word<<8 | uint64(text[len(text)-1-i])
	}
	return word
}
