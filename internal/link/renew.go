package link

import "time"

// Renews says whether the uses of a hot key are worth reporting, given how
// long it stays hot and how long its worker still suppresses it.
//
//	push        suppression ends             lead before it cools        cools
//	 |  suppressed  |     nothing to gain yet         |      reported       |
//
// The lead is long enough to fill a window twice, with a worker lost in
// between. If it reaches back into the suppression, the caller holds those
// uses, one interval's worth at most, and reports them when that ends.
func Renews(interval, hotFor, suppressedFor time.Duration) bool {
	const lostWorker = Silence + 2*time.Second // the time to notice it, and a margin
	lead := 2*interval + lostWorker

	coolsSoon := hotFor < lead
	countsSoon := suppressedFor < interval
	return coolsSoon && countsSoon
}
