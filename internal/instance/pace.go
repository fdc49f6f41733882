package instance

import (
	"time"

	"github.com/hotkey/hotkey/internal/link"
	"github.com/hotkey/hotkey/rules"
)

// A frame costs a worker as much as a hundred reports, so an instance sends what matters at once, and the
// rest in rounds. The workers choose the length of a round by how many connections they have.
//
// What matters is a key whose uses on this instance, since its last report, suggest that the fleet
// is about to reach the threshold: an eighth of the instance's share of the threshold, and at least two uses.
//
//	threshold   instances   share   uses that cause an early report
//	   10,000          20     500   63
//	      200          20      10   2
//	      200       2,000     0.1   2
//
// The guess is wrong for a key that only one instance uses, or that is never pushed. So each round earns
// one early report, and wrong guesses at most double the frames. Once they are used up, a spike waits for a round.
const (
	earlyPerShare = 8
	minEarlyUses  = 2
	// maxSavedReports is enough for two spikes at once.
	maxSavedReports = 2 * earlyPerShare
	// urgentGap is the least time between two urgent reports. Without it, a busy key that
	// is never pushed, such as an ignored key, would cause them nonstop.
	urgentGap = 5 * time.Millisecond
	// earlyGapPerInstance holds a whole fleet to 8,000 early reports a second. A spike lasts until its
	// push has arrived, and all that is reported after the deciding use only competes with that push.
	earlyGapPerInstance = 125 * time.Microsecond
)

// earlyGap returns the least time between two early reports.
func earlyGap(instances int64) time.Duration {
	return max(urgentGap, time.Duration(instances)*earlyGapPerInstance)
}

// roundTicks returns the length of a round, in ticks. No use waits for more than a tenth of its rule's interval.
func roundTicks(pace link.Pace, shortestInterval time.Duration) int {
	longest := min(pace.ReportEvery, shortestInterval/10, usageEvery)
	// A round of several ticks must end with a sweep, or the uses of hot keys would wait for the round after it.
	wholeSweeps := longest.Truncate(sweepEvery)
	return max(1, int(wholeSweeps/tickEvery))
}

// A rider is a regular message that needs no write of its own: it leaves with the last round before it is due.
//
//	tick                      0   4   8   12  16  20
//	rounds of 4 ticks         |   |   |   |   |   |
//	usage, due after 10       U       U       U
//	a ping, due after 20      P                   P
type rider struct {
	every    time.Duration
	lastTick int
}

// rides says whether the message leaves with the round that ends at this tick.
func (r *rider) rides(tick, roundTicks int) bool {
	nextRound := tick + roundTicks
	if nextRound <= r.lastTick+int(r.every/tickEvery) {
		return false
	}
	r.lastTick = tick
	return true
}

// suggestsSpike says whether so many unreported uses on one instance are worth an early report.
// instances is zero while the workers have not said how many there are.
func suggestsSpike(uses, threshold, instances int64) bool {
	return uses*instances*earlyPerShare >= threshold && uses >= minEarlyUses
}

func shortestInterval(set *rules.Set) time.Duration {
	shortest := rules.MaxInterval
	for _, rule := range set.Rules() {
		if rule.Heats() {
			shortest = min(shortest, rule.Interval)
		}
	}
	return shortest
}
