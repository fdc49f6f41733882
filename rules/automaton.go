package rules

// An automaton matches any pattern without backtracking, by following all the
// ways through it at once. State n means that the first n tokens other than
// stars have matched, and each state is one bit. A byte moves a state on if
// the next token accepts it, and also leaves the state set if a star comes
// next. For the pattern "?*b", where a star follows state 1:
//
//	text    states
//	""      0
//	"b"     1
//	"bb"    1 and 2, the last, so "bb" matches
//	"bba"   1
type automaton struct {
	last    int      // the state in which the whole pattern has matched
	starred []uint64 // the states that a star follows
	entered []uint64 // for each byte in turn, the states to which it can lead
}

// maxStateWords is enough for the states of the longest pattern.
const maxStateWords = maxPatternSize/64 + 1

func newAutomaton(tokens []token) *automaton {
	words := len(tokens)/64 + 1
	a := &automaton{starred: make([]uint64, words), entered: make([]uint64, 256*words)}
	for _, t := range tokens {
		if t.kind == starToken {
			a.starred[a.last/64] |= 1 << (a.last % 64)
			continue
		}

		a.last++
		for c := range 256 {
			if t.accepts(byte(c)) {
				a.entered[c*words+a.last/64] |= 1 << (a.last % 64)
			}
		}
	}
	return a
}

func (a *automaton) match(text string) bool {
	words := len(a.starred)
	states := [maxStateWords]uint64{1}
	for i := range len(text) {
		entered := a.entered[int(text[i])*words:]
		var carry, alive uint64
		for w, starred := range a.starred {
			before := states[w]
			states[w] = (before<<1|carry)&entered[w] | before&starred
			carry = before >> 63
			alive |= states[w]
		}
		if alive == 0 {
			return false
		}
	}
	return states[a.last/64]&(1<<(a.last%64)) != 0
}
