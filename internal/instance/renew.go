package instance

import (
	"time"

	"github.com/hotkey/hotkey/internal/link"
)

// HeldUses counts the uses of a hot key that wait for its worker's suppression to end.
type HeldUses int64

// Report adds a hot key's new uses, and returns how many to report now: only uses
// that could renew the key, and none while the key is suppressed.
func (held *HeldUses) Report(uses int64, interval, hotFor, suppressedFor time.Duration) int64 {
	if renews(interval, hotFor, suppressedFor) {
		*held += HeldUses(uses)
	}
	if suppressedFor > 0 {
		return 0
	}
	due := int64(*held)
	*held = 0
	return due
}

// renews says whether the uses of a hot key are worth reporting, given how
// long it stays hot and how long its worker still suppresses it.
//
//	push        suppression ends             lead before it cools        cools
//	 |  suppressed  |     nothing to gain yet         |      reported       |
//
// The lead is long enough to fill the rule's window twice, with a worker lost in between. If the lead
// overlaps the suppression, the uses in the suppression's last interval are held, and reported when it ends.
func renews(interval, hotFor, suppressedFor time.Duration) bool {
	const lostWorker = link.Silence + 2*time.Second // the time to notice it, and a margin
	lead := 2*interval + lostWorker

	coolsSoon := hotFor < lead
	countsSoon := suppressedFor < interval
	return coolsSoon && countsSoon
}
