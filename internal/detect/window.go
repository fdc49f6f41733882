package detect

import (
	"time"

	"github.com/hotkey/hotkey/rules"
)

const (
	// A window is the current slice and the nine before it, so it covers at
	// least 90% of the interval and never more than all of it.
	slices = 10
	// Intervals are whole seconds, so a slice is a whole number of ticks.
	tick       = time.Second / slices
	quietTicks = uint32(rules.Suppression/tick) + 1
)

// A moment is a time in the two units that the tables use.
type moment struct {
	tick  uint32
	milli uint32 // wraps; only ever compared with one less than an interval old
}

func momentOf(now time.Duration) moment {
	return moment{uint32(now / tick), uint32(now / time.Millisecond)}
}

// A window is all that is kept of a key: one cache line, with no pointers and
// no text. The report that makes the key hot brings the text along.
type window struct {
	high       uint64 // with low, 96 bits of the fingerprint
	low        uint32
	seconds    uint32 // the interval that counts was cut for
	slice      uint32 // the newest slice in counts
	quietUntil uint32 // in milliseconds
	counts     [slices]uint32
}

func (w *window) is(f fingerprint) bool { return w.high == f.high && w.low == uint32(f.low) }

func (w *window) start(f fingerprint, uses, seconds uint32, now moment) {
	w.high, w.low, w.seconds, w.slice, w.quietUntil = f.high, uint32(f.low), seconds, now.tick/seconds, now.milli
	w.counts = [slices]uint32{}
	w.counts[w.slice%slices] = uses
}

func (w *window) quiet(now moment) bool { return int32(w.quietUntil-now.milli) > 0 }

// add counts uses and returns the total in the window.
func (w *window) add(uses, seconds uint32, now moment) (total uint64) {
	c, slice := &w.counts, now.tick/seconds
	if w.seconds != seconds || slice-w.slice >= slices {
		w.seconds, w.slice, *c = seconds, slice, [slices]uint32{}
	}
	for w.slice != slice {
		w.slice++
		c[w.slice%slices] = 0
	}
	c[slice%slices], w.quietUntil = saturatingAdd(c[slice%slices], uses), now.milli
	return uint64(c[0]) + uint64(c[1]) + uint64(c[2]) + uint64(c[3]) + uint64(c[4]) +
		uint64(c[5]) + uint64(c[6]) + uint64(c[7]) + uint64(c[8]) + uint64(c[9])
}
