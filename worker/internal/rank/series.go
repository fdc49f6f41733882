package rank

import (
	"math"
	"time"

	"github.com/hotkey/hotkey/internal/top"
)

const (
	// TickEvery is the length of a tick. Clients send their usage at least as often.
	TickEvery      = 500 * time.Millisecond
	ticksPerSecond = int64(time.Second / TickEvery)
	// A tick is read this long after its end, when every client has sent its usage for it.
	readLag = TickEvery + 100*time.Millisecond
	// A series keeps the trend, and the ticks that are not read yet.
	keptTicks = top.TrendSeconds*ticksPerSecond + 4

	// always is before any tick.
	always = time.Duration(math.MinInt64)
)

// StartOfTick returns the time from which a worker that starts at t is to count. Then all workers' ticks are in step,
// as far as their clocks agree. Otherwise the sum of their trends could have up to half a second of a moved key twice.
func StartOfTick(t time.Time) time.Time {
	intoTick := time.Duration(t.UnixNano()) % TickEvery
	return t.Add(-intoTick) // unlike Truncate, this keeps the monotonic clock
}

func tickOf(now time.Duration) int64 { return int64(now / TickEvery) }

// A series is the uses in each recent tick.
type series struct {
	uses   [keptTicks]float32 // a ring
	latest int64              // the newest tick that it has
}

// add counts uses that were made just now.
func (s *series) add(uses float64, now time.Duration) {
	tick := tickOf(now)
	for t := max(s.latest+1, tick-keptTicks+1); t <= tick; t++ {
		s.uses[t%keptTicks] = 0
	}
	s.latest = max(s.latest, tick)
	s.uses[tick%keptTicks] += float32(uses)
}

// spread counts uses that were made within the last TickEvery. Counted at their
// arrival instead, a tick would have now two of a client's messages and now none.
func (s *series) spread(uses float64, now time.Duration) {
	inThisTick := float64(now%TickEvery) / float64(TickEvery)
	s.add(uses*inThisTick, now)
	if tick := tickOf(now); tick > 0 {
		s.uses[(tick-1)%keptTicks] += float32(uses * (1 - inThisTick))
	}
}

func (s *series) at(tick int64) float64 {
	if tick < 0 || tick > s.latest || tick <= s.latest-keptTicks {
		return 0
	}
	return float64(s.uses[tick%keptTicks])
}

// trend returns the last whole seconds that can be read at now, without any that began before since.
func (s *series) trend(since, now time.Duration) top.Trend {
	// Every client has sent its usage for the ticks before this one.
	firstUnread := tickOf(now - readLag)
	firstOfTrend := firstUnread - top.TrendSeconds*ticksPerSecond

	trend := make(top.Trend, 0, top.TrendSeconds)
	for start := firstOfTrend; start < firstUnread; start += ticksPerSecond {
		if time.Duration(start)*TickEvery < since {
			continue
		}
		var uses float64
		for tick := range ticksPerSecond {
			uses += s.at(start + tick)
		}
		trend = append(trend, uses)
	}
	return trend
}
