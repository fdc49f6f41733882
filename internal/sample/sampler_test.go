package sample

import (
	"math"
	"testing"
)

func TestTrafficThatRepeatsItselfIsSampledFairly(t *testing.T) {
	const rounds = 200_000
	counts := []int64{1, 1, 3, 5} // they add up to the step
	var s Sampler
	s.SetStep(10)
	picked := make([]int64, len(counts))
	for range rounds {
		for i, count := range counts {
			if !s.Skips(count) {
				uses, _ := s.Pick(count)
				picked[i] += uses
			}
		}
	}
	for i, count := range counts {
		// The tolerance is over ten standard deviations.
		if want := float64(rounds * count); math.Abs(float64(picked[i])-want) > want/12 {
			t.Errorf("key %d was used %v times, and its sample stands for %d", i, want, picked[i])
		}
	}
}

func TestLargeCountsAreExact(t *testing.T) {
	var s Sampler
	for _, step := range []int64{1, 7} {
		s.SetStep(step)
		if s.Skips(7) {
			t.Fatalf("with a step of %d, 7 uses were skipped", step)
		}
		if uses, step := s.Pick(7); uses != 7 || step != 1 {
			t.Errorf("7 uses stand for %d, with a step of %d", uses, step)
		}
	}
}
