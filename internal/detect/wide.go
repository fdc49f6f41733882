package detect

import (
	"math"
	"time"

	"github.com/hotkey/hotkey/rules"
)

// A window is the counts of a key that has outgrown its slot, in one cache line.
// It is in use for exactly as long as that slot is.
type window struct {
	counts     [slices]uint32 // by the slice's number, modulo slices
	slice      uint32         // the newest in counts
	quietUntil uint32         // in milliseconds
	expires    uint32         // the tick from which it is free
	seconds    uint32         // the interval that counts was cut for

	// These lead back to the slot: its page, and its bucket there.
	id     uint32
	bucket uint32
}

// pushedHeat keeps a key that was just pushed from being evicted, or it could be pushed again too soon.
const pushedHeat = math.MaxUint64

// start takes over the counts of a small window.
func (w *window) start(counts state, span *span, now moment) {
	for age := range uint32(slices) {
		w.counts[(span.slice+slices-age)%slices] = counts.count(age)
	}
	w.slice = span.slice
	w.seconds = span.seconds
	w.quietUntil = now.milli
}

func (w *window) live(now moment) bool  { return w.expires > now.tick }
func (w *window) quiet(now moment) bool { return int32(w.quietUntil-now.milli) > 0 }

// add counts uses, and returns the total in the window.
func (w *window) add(uses uint32, span *span, now moment) uint64 {
	if w.seconds != span.seconds || span.slice-w.slice >= slices {
		w.counts = [slices]uint32{}
		w.seconds = span.seconds
		w.slice = span.slice
	}
	for w.slice != span.slice {
		w.slice++
		w.counts[w.slice%slices] = 0
	}

	newest := &w.counts[w.slice%slices]
	*newest = saturatingAdd(*newest, uses)
	w.quietUntil = now.milli
	w.expires = span.expires
	return w.total()
}

// suppress starts the time after a push in which the key is not counted.
func (w *window) suppress(now moment) {
	w.quietUntil = now.milli + uint32(rules.Suppression/time.Millisecond)
	w.expires = max(w.expires, now.tick+quietTicks)
}

func (w *window) total() uint64 {
	c := &w.counts // Go would not unroll a loop.
	return uint64(c[0]) + uint64(c[1]) + uint64(c[2]) + uint64(c[3]) + uint64(c[4]) +
		uint64(c[5]) + uint64(c[6]) + uint64(c[7]) + uint64(c[8]) + uint64(c[9])
}

// heat says how much it would cost to evict the key: its total when it was last counted.
func (w *window) heat(now moment) uint64 {
	switch {
	case !w.live(now):
		return 0
	case w.quiet(now):
		return pushedHeat
	default:
		return w.total()
	}
}

func saturatingAdd(a, b uint32) uint32 { return uint32(min(uint64(a)+uint64(b), math.MaxUint32)) }
