package chart

import (
	"strings"
	"testing"
	"time"

	"github.com/hotkey/hotkey/console/internal/store"
)

func TestTrafficIsSplitIntoWritesReadsAndWhatMemoryServed(t *testing.T) {
	from := time.Unix(0, 0)
	const step = 5 * time.Second
	got := DrawTraffic([]store.TrafficPoint{
		{Time: from, Uses: 1000, Writes: new(200.0), Served: new(500.0), Bytes: new(2048.0)},
		{Time: from.Add(2 * step)},
	}, from, step)

	if got.Writes != "M0.1 100v-100.0h.8V100z" || got.Bars != "M0.1 100v-80.0h.8V100z" || got.Served != "M0.1 100v-50.0h.8V100z" {
		t.Errorf("the writes are %s, the reads %s, and those from memory %s", got.Writes, got.Bars, got.Served)
	}
	if !got.ReadsKnown || got.HasLowerBounds {
		t.Errorf("got %+v", got)
	}
	for column, want := range []string{
		"00:00:00 UTC\n800 reads a second\n200 writes a second\n500 a second served from memory\n2.0 KiB a second",
		"00:00:05 UTC\nnot recorded",
		"00:00:10 UTC\n0 uses a second",
	} {
		if tip := got.Slots[column].Tip; tip != want {
			t.Errorf("step %d says %q, want %q", column, tip, want)
		}
	}
	if !strings.HasPrefix(got.Gaps, "M1 0h1V100h-1zM3 ") {
		t.Errorf("a quiet step is not a gap, but the gaps are %.60s", got.Gaps)
	}
}

func TestUsesAreNotCalledReadsWhereWritesWereNotMeasured(t *testing.T) {
	from := time.Unix(0, 0)
	got := DrawTraffic([]store.TrafficPoint{
		{Time: from, Uses: 100, LowerBound: true},
		{Time: from.Add(time.Minute), Uses: 100, Writes: new(0.0)},
	}, from, time.Minute)

	if got.ReadsKnown || got.HasServed || got.Slots[0].Tip != "00:00 UTC\n≥100 uses a second" {
		t.Errorf("got %+v", got)
	}
	if got.Outlines != "M0.1 100v-100.0h.8V100z" {
		t.Errorf("the lower bounds are %s", got.Outlines)
	}
}
