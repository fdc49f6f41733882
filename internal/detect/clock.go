package detect

import (
	"time"

	"github.com/hotkey/hotkey/rules"
)

const (
	// A window is the current slice and the nine before it, so it covers at
	// least 90% of the interval and never more than all of it.
	slices = 10
	// Intervals are whole seconds, so a slice is a whole number of ticks: as many as the interval has seconds.
	tick       = time.Second / slices
	quietTicks = uint32(rules.Suppression/tick) + 1
	maxSeconds = uint32(rules.MaxInterval / time.Second)
)

// A moment is a time in the two units that the tables use.
type moment struct {
	tick  uint32
	milli uint32 // wraps; only ever compared with one that is less than an interval old
}

func momentOf(now time.Duration) moment {
	return moment{tick: uint32(now / tick), milli: uint32(now / time.Millisecond)}
}

// A span is what the present means for one interval.
type span struct {
	interval time.Duration
	seconds  uint32
	inverse  uint64 // 2³² over seconds, rounded up
	slice    uint32 // the current one, counted from the start of time
	expires  uint32 // the tick at which the current slice leaves the window
}

func spanOf(interval time.Duration, now moment) span {
	seconds := uint32(interval / time.Second)
	slice := now.tick / seconds
	return span{
		interval: interval,
		seconds:  seconds,
		inverse:  1<<32/uint64(seconds) + 1,
		slice:    slice,
		expires:  (slice + slices) * seconds,
	}
}

// slicesSince returns how many slices have passed since a slot was given this expiry.
// A small window keeps no slice number, as its expiry says the same.
func (s *span) slicesSince(expiry uint32) uint32 {
	ticks := (s.expires - expiry) & tickMask
	return uint32(uint64(ticks) * s.inverse >> 32) // ticks / seconds, without the wait for a division
}
