package chart

import (
	"fmt"
	"strings"
	"time"

	"github.com/hotkey/hotkey/console/internal/store"
	"github.com/hotkey/hotkey/internal/show"
)

// A Traffic is the chart of all of an app's uses. Its Bars are the reads, or the uses where writes were not measured.
type Traffic struct {
	Plot
	// Each of these says that some step has the figure.
	HasPoints, HasWrites, HasServed, HasLowerBounds bool
	// ReadsKnown says that every step with uses tells its reads from its writes.
	ReadsKnown bool
}

// DrawTraffic charts the points of a Period.
func DrawTraffic(points []store.TrafficPoint, from time.Time, step time.Duration) Traffic {
	var byColumn [Steps]*store.TrafficPoint
	var highest float64
	for _, p := range points {
		if column, inPeriod := columnOf(p.Time, from, step); inPeriod {
			byColumn[column] = &p
			highest = max(highest, p.Uses)
		}
	}

	plot, axisTop := newPlot("uses a second", highest)
	plot.setPeriod(from, step)
	t := Traffic{Plot: plot, ReadsKnown: true}
	for column, p := range byColumn {
		if p == nil {
			t.Gaps += fmt.Sprintf("M%d 0h1V100h-1z", column)
			t.Slots[column].Tip += "not recorded"
			continue
		}
		t.drawPoint(column, *p, axisTop)
	}
	t.ReadsKnown = t.ReadsKnown && t.HasWrites
	return t
}

// drawPoint draws three bars from the floor, each over the last: all uses, the reads, and the reads served from memory.
// So what shows of the first is the writes.
func (t *Traffic) drawPoint(column int, p store.TrafficPoint, axisTop float64) {
	t.HasPoints = true
	t.Slots[column].Tip += trafficTip(p)

	reads := readsOf(p)
	if p.Writes != nil {
		t.HasWrites = true
		t.Writes += bar(column, p.Uses, axisTop)
	} else if p.Uses > 0 {
		t.ReadsKnown = false
	}
	t.Bars += bar(column, reads, axisTop)
	if p.Served != nil {
		t.HasServed = true
		t.Served += bar(column, min(*p.Served, reads), axisTop)
	}
	if p.LowerBound {
		t.HasLowerBounds = true
		t.Outlines += bar(column, p.Uses, axisTop)
	}
}

// readsOf returns all the uses if the writes were not measured.
func readsOf(p store.TrafficPoint) float64 {
	if p.Writes == nil {
		return p.Uses
	}
	return max(0, p.Uses-*p.Writes)
}

func trafficTip(p store.TrafficPoint) string {
	mark := Mark(p.LowerBound, false)
	var lines []string
	if p.Writes == nil {
		lines = append(lines, mark+Rate(p.Uses)+" uses a second")
	} else {
		lines = append(lines, mark+Rate(readsOf(p))+" reads a second", mark+Rate(*p.Writes)+" writes a second")
	}
	if p.Served != nil {
		lines = append(lines, mark+Rate(*p.Served)+" a second served from memory")
	}
	if p.Bytes != nil {
		lines = append(lines, mark+show.Bytes(int64(*p.Bytes))+" a second")
	}
	return strings.Join(lines, "\n")
}
