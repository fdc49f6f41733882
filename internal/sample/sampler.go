// Package sample thins out a stream of counted uses, without bias.
package sample

import "math/rand/v2"

// A Sampler picks about one use in every step, and lets it stand for step uses.
// A count of at least step is always picked, as it is, so busy keys stay exact.
// The zero value is ready to use. It belongs to one goroutine at a time.
//
// The gaps between picks are random. With fixed gaps, traffic that repeats itself
// could have one key picked always and another never.
type Sampler struct {
	step int64
	skip int64 // uses until the next pick
}

// SetStep changes how few uses are picked. A step of 1 picks all.
func (s *Sampler) SetStep(step int64) {
	if step == s.step {
		return
	}
	s.step = step
	// A fresh gap would make the first uses less likely than later ones. What is left
	// of a gap at a random moment is distributed like the smaller of two.
	s.skip = min(s.gap(), s.gap())
}

// Step returns the step in force.
func (s *Sampler) Step() int64 { return s.step }

func (s *Sampler) gap() int64 { return 1 + rand.Int64N(max(1, 2*s.step-1)) }

// Skips says whether none of count uses is picked. Otherwise the caller must call Pick.
// It is apart from Pick so that it is inlined in the fast path.
func (s *Sampler) Skips(count int64) bool {
	if count >= s.step {
		return false
	}
	s.skip -= count
	return s.skip > 0
}

// Pick returns how many uses the picked ones stand for, and the step, which is 1 if that is exact.
func (s *Sampler) Pick(count int64) (uses, step int64) {
	if count >= s.step {
		return count, 1
	}
	for s.skip <= 0 {
		s.skip += s.gap()
		uses += s.step
	}
	return uses, s.step
}
