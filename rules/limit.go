package rules

import "time"

// A Limit is the rate at which each key of a rule may be used, over all instances. The zero value is no limit.
type Limit struct {
	// Count uses are allowed in each Per, on average.
	Count int
	Per   time.Duration
	// Burst is how many uses a key may save up. Zero stands for a second's worth, and at least one.
	Burst int
	// Shadow means that refusals are counted and shown, but that nothing is refused.
	Shadow bool
}

// IsSet says whether l limits anything.
func (l Limit) IsSet() bool { return l.Count > 0 && l.Per > 0 }

// PerSecond returns the uses a second that l allows. l must be set.
func (l Limit) PerSecond() float64 { return float64(l.Count) / l.Per.Seconds() }

// BurstSize returns Burst, or its default. l must be set.
func (l Limit) BurstSize() int {
	if l.Burst > 0 {
		return l.Burst
	}
	return max(1, int(time.Duration(l.Count)*time.Second/l.Per))
}
