package top

import (
	"math"
	"slices"
)

const (
	// MeanSeconds is the most seconds that a rate is the mean of.
	MeanSeconds = 10

	// Uses have changed once they differ by changeFactor, and by changeSamples samples on top.
	// Together that is over three standard deviations of steady random traffic, at any rate.
	changeFactor  = 1.3
	changeSamples = 10
	// fallSeconds is how long a fall must last. A pause of a second or two is not one.
	fallSeconds = 3
)

// A Trend is the uses in each of the last seconds that were measured, the latest last.
type Trend []float64

// TrendOf returns the trend that a worker has sent.
func TrendOf(sent []float32) (t Trend) {
	for _, uses := range sent[max(0, len(sent)-TrendSeconds):] {
		t = append(t, float64(uses))
	}
	return t
}

// Proto returns t as a worker sends it.
func (t Trend) Proto() (sent []float32) {
	for _, uses := range t {
		sent = append(sent, float32(uses))
	}
	return sent
}

// Last returns the last n seconds, or all if there are fewer.
func (t Trend) Last(n int) Trend { return t[max(0, len(t)-n):] }

// plus returns the sum of each second. It is as long as the longer of the two.
func (t Trend) plus(other Trend) Trend {
	sum := make(Trend, max(len(t), len(other)))
	copy(sum.Last(len(t)), t)
	shared := sum.Last(len(other))
	for i, uses := range other {
		shared[i] += uses
	}
	return sum
}

// padded returns TrendSeconds whole numbers, with zeros for the seconds before t.
func (t Trend) padded() []float64 {
	counts := make(Trend, TrendSeconds).plus(t)
	for i, count := range counts {
		counts[i] = math.Round(count)
	}
	return counts
}

// RateOf returns the rate of all an app's traffic, given its trend from a sample of one in step.
func RateOf(t Trend, step int64) float64 { return t.Last(t.Span()).Steady(step).Mean() }

// Mean returns the uses a second over all of t.
func (t Trend) Mean() float64 {
	var sum float64
	for _, uses := range t {
		sum += uses
	}
	return sum / float64(max(1, len(t)))
}

// Span returns how many of an app's last seconds to take rates from. If its traffic has only just begun, those are
// the seconds since, without the first, which had traffic only in part. Otherwise they are all.
func (t Trend) Span() int {
	first := slices.IndexFunc(t, func(uses float64) bool { return uses > 0 })
	justBegun := first > 0 && !slices.Contains(t[first:], 0)
	if justBegun {
		return max(1, len(t)-first-1)
	}
	return TrendSeconds
}

// Steady returns the seconds whose mean is the rate: the last MeanSeconds, or those since the uses last changed.
// So a spike shows at its true rate at once, while steady or bursty traffic is averaged.
// The uses come from a sample of one in step.
func (t Trend) Steady(step int64) Trend {
	exceeds := func(high, low float64) bool { return high > changeFactor*low+changeSamples*float64(step) }

	for n := 1; n < min(MeanSeconds, len(t)-1); n++ {
		// The second between the two is left out, as the change came somewhere within it.
		//
		//	... 22 18 25 20 | 400 | 905 910 900
		//	      before              recent
		recent := t.Last(n)
		before := t[:len(t)-n-1].Last(MeanSeconds)
		rose := exceeds(slices.Min(recent), slices.Max(before))
		fell := n >= fallSeconds && exceeds(slices.Min(before.Last(fallSeconds)), slices.Max(recent))
		if rose || fell {
			return recent
		}
	}
	return t.Last(MeanSeconds)
}
