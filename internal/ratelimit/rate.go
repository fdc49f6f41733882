package ratelimit

import (
	"time"

	"github.com/hotkey/hotkey/rules"
)

// maxCost keeps sums of times from overflowing, whatever a rule or a client says.
const maxCost = 10 * 365 * 24 * time.Hour

// A Rate is a rules.Limit in terms of time.
type Rate struct {
	each     time.Duration // in which a bucket earns one use
	capacity time.Duration // in which an empty bucket fills
	shadow   bool
}

// RateOf returns the rate of a limit that is set.
func RateOf(l rules.Limit) Rate {
	r := Rate{each: max(1, l.Per/time.Duration(l.Count)), shadow: l.Shadow}
	r.capacity = r.cost(int64(l.BurstSize()))
	return r
}

// cost returns the time in which a bucket earns n uses.
func (r Rate) cost(n int64) time.Duration {
	if float64(n)*float64(r.each) > float64(maxCost) {
		return maxCost
	}
	return time.Duration(n) * r.each
}

func (r Rate) perSecond() float64 { return float64(time.Second) / float64(r.each) }

// idOf identifies a key's bucket. A key whose limit changes gets a new one, and so is rid of old debts and verdicts.
func (r Rate) idOf(keyHash uint64) uint64 {
	const oddA, oddB = 0x9e3779b97f4a7c15, 0xc2b2ae3d27d4eb4f // any two odd numbers with mixed bits
	return keyHash ^ uint64(r.each)*oddA ^ uint64(r.capacity)*oddB
}

// Tag tells r from other rates, in a verdict.
func (r Rate) Tag() uint32 { return uint32(r.idOf(0) >> 32) }

// A Count is what an instance has decided of one key in a round.
type Count struct {
	Admitted, Refused int64
	// Held says that a verdict was in force for the last of those requests.
	Held bool
}

// A Verdict says how instances are to treat a key's requests.
type Verdict struct {
	// Block is for how long all are refused.
	Block time.Duration
	// Chance is that of being admitted afterwards, until Lifetime has passed. Both times count from the verdict's arrival.
	Chance   float32
	Lifetime time.Duration
	// Tag is that of the rate by which the key was judged. While a rule changes, an instance may have another.
	Tag uint32
}
