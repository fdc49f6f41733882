package rank

import (
	"slices"
	"time"

	"github.com/hotkey/hotkey/internal/top"
)

const (
	// TickEvery is the length of a tick. Clients send their usage as often.
	TickEvery      = 500 * time.Millisecond
	ticksPerSecond = int64(time.Second / TickEvery)
	// A tick is read this long after its end, when every client has sent its usage for it.
	readLag = TickEvery + 100*time.Millisecond
	// A series keeps the trend, and the ticks that are not read yet.
	keptTicks = top.TrendSeconds*ticksPerSecond + 4

	// A rate is the mean of at most this many seconds.
	meanSeconds = 10
)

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

// spread counts uses that were made over the last TickEvery. Counted at their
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

// seconds is the uses in each of the last whole seconds, the latest first.
type seconds [top.TrendSeconds]float64

func (s *series) seconds(now time.Duration) (all seconds) {
	tick := tickOf(now-readLag+TickEvery) - 2 // the last that ended readLag ago
	for i := range all {
		for range ticksPerSecond {
			all[i] += s.at(tick)
			tick--
		}
	}
	return all
}

// rate returns the mean of the last span seconds, or of fewer if the uses have
// doubled or halved since. It also returns how many it took.
//
// So a spike shows at its true rate within two seconds, while steady or bursty
// traffic is averaged. A difference below noise is not taken for a change.
func (s seconds) rate(span int, noise float64) (rate float64, taken int) {
	taken = span
	for n := 1; n < span; n++ {
		// The second between the two is left out, as the change came somewhere within it.
		//
		//	latest first:   900 910 905 | 400 | 20 25 18 22 ...
		//	                  recent             before
		recent := s[:n]
		before := s[n+1 : min(n+1+meanSeconds, len(s))]
		rose := slices.Min(recent) > 2*slices.Max(before)+noise
		// A pause of a second or two is not a fall, and neither is a key that had only just risen.
		fell := n >= 3 && 2*slices.Max(recent)+noise < slices.Min(before[:3])
		if rose || fell {
			taken = n
			break
		}
	}

	for _, uses := range s[:taken] {
		rate += uses
	}
	return rate / float64(taken), taken
}

// span returns how many of the last seconds had traffic, up to meanSeconds. If
// it began within them, the first is left out, as it had traffic only in part.
func (s seconds) span() int {
	for n := len(s); n > 0; n-- {
		if s[n-1] > 0 {
			return max(1, min(n-1, meanSeconds))
		}
	}
	return 1
}
