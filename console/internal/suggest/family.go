package suggest

import (
	"time"

	"github.com/hotkey/hotkey/rules"
)

const (
	// A key that is read and then written has half of its uses as writes, and a sample may show a little less.
	mostlyWritten = 0.45

	// A family's threshold is this part of its busiest key's rate, so that the next busiest keys turn hot too.
	partOfBusiest = 0.1
	// longInterval is for a family whose keys are too quiet to reach minThreshold within interval.
	longInterval = 10 * time.Second
)

// A Family is the keys that match a pattern, with what was measured of them. A figure is nil if it was not.
type Family struct {
	Pattern string
	Busiest *float64 // the uses a second of its busiest key
	Written *float64 // the share of its uses that are writes
}

// A Verdict says whether caching suits a family.
type Verdict string

// The verdicts.
const (
	Cacheable     Verdict = "cacheable"
	MostlyWritten Verdict = "mostly written"
	NoRepeats     Verdict = "no key repeats" // not even the busiest could reach the lowest threshold
)

// Verdict is Cacheable unless a measurement speaks against it.
func (f Family) Verdict() Verdict {
	switch {
	case f.Written != nil && *f.Written >= mostlyWritten:
		return MostlyWritten
	case f.Busiest != nil && *f.Busiest*longInterval.Seconds() < minThreshold:
		return NoRepeats
	default:
		return Cacheable
	}
}

// Rule returns a rule for exactly the family's pattern.
func (f Family) Rule() rules.Rule {
	if f.Verdict() == MostlyWritten {
		return rules.Rule{Match: f.Pattern, Never: true}
	}

	rule := rules.Rule{Match: f.Pattern, Interval: interval, Threshold: defaultThreshold, Duration: duration}
	if f.Busiest == nil {
		return rule
	}
	rate := *f.Busiest * partOfBusiest
	if rate*interval.Seconds() < minThreshold {
		rule.Interval = longInterval
	}
	rule.Threshold = roundThreshold(rate * rule.Interval.Seconds())
	return rule
}
