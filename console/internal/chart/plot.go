package chart

import (
	"fmt"
	"math"
	"strconv"
	"time"

	"github.com/hotkey/hotkey/internal/show"
)

const (
	boxHeight    = 100
	minBarHeight = 2 // so that any activity at all can be seen
)

// A Plot is one bar chart. Its paths are in a box that has a unit of width for each of Slots, and is 100 high.
type Plot struct {
	YTitle  string
	YLabels [3]string // at the top, in the middle and at the bottom
	XTitle  string
	XLabels [3]string // at the left, in the middle and at the right

	Bars      string // the measured values
	Uncertain string // lower bounds and estimates
	Peaks     string // drawn behind the others
	Threshold string // a line across, or ""

	// Only a Traffic has these.
	Gaps     string // the whole height of the steps that were not recorded
	Writes   string // drawn behind Bars
	Served   string // drawn over Bars
	Outlines string // around the lower bounds

	Slots []Slot
}

// A Slot is the place of one bar, whether there is one or not.
type Slot struct {
	Tip string    // shown on hover
	At  time.Time // the minute that a key's bar stands for, or zero
}

// newPlot returns a plot whose axis reaches at least highest, and the value at the top of that axis.
func newPlot(yTitle string, highest float64) (p Plot, top float64) {
	top = axisTop(highest)
	return Plot{YTitle: yTitle, YLabels: [3]string{axisLabel(top), axisLabel(top / 2), "0"}}, top
}

// axisTop returns the least round number from highest on whose half is whole.
func axisTop(highest float64) float64 {
	for unit := 1.0; ; unit *= 10 {
		for _, factor := range []float64{2, 3, 4, 5, 6, 8, 10} {
			top := factor * unit
			if top >= highest && math.Mod(top, 2) == 0 {
				return top
			}
		}
	}
}

// axisLabel returns "500", "1.5k" or "20M", which fit beside a narrow chart.
func axisLabel(value float64) string {
	short := func(n float64) string { return strconv.FormatFloat(n, 'g', 4, 64) }
	switch {
	case value >= 1e9:
		return short(value/1e9) + "G"
	case value >= 1e6:
		return short(value/1e6) + "M"
	case value >= 1e3:
		return short(value/1e3) + "k"
	default:
		return short(value)
	}
}

// setPeriod labels the axis of Steps steps, and starts each slot's tip with its time.
func (p *Plot) setPeriod(from time.Time, step time.Duration) {
	layout := "15:04"
	switch {
	case step < time.Minute:
		layout = time.TimeOnly
	case step > time.Minute:
		layout = "Jan 2 15:04"
	}
	label := func(steps int) string { return from.UTC().Add(time.Duration(steps) * step).Format(layout) }

	p.XTitle = "time (UTC)"
	p.XLabels = [3]string{label(0), label(Steps / 2), label(Steps)}
	p.Slots = make([]Slot, Steps)
	for i := range p.Slots {
		p.Slots[i].Tip = label(i)
		if step > time.Minute {
			p.Slots[i].Tip += " to " + label(i+1)
		}
		p.Slots[i].Tip += " UTC\n"
	}
}

func (p *Plot) setThreshold(value, top float64) {
	if value > 0 {
		p.Threshold = fmt.Sprintf("M0 %.1fH%d", boxHeight*(1-value/top), len(p.Slots))
	}
}

// bar returns the path of a bar whose height is part of whole. For half of column 3 that is
// "M3.1 100v-50.0h.8V100z": start on the floor at x = 3.1, go up 50, right 0.8, and down again.
func bar(column int, part, whole float64) string {
	if part <= 0 || whole <= 0 {
		return ""
	}
	height := min(max(boxHeight*part/whole, minBarHeight), boxHeight)
	return fmt.Sprintf("M%d.1 100v-%.1fh.8V100z", column, height)
}

// Mark returns what goes before a number that is not a plain measurement.
func Mark(lowerBound, estimated bool) string {
	switch {
	case lowerBound:
		return "≥"
	case estimated:
		return "~"
	default:
		return ""
	}
}

// Rate returns uses a second as text. A low rate keeps a decimal or two, so that it is not taken for none.
func Rate(usesPerSecond float64) string {
	if usesPerSecond >= 10 {
		return show.Number(usesPerSecond)
	}
	return strconv.FormatFloat(math.Round(100*usesPerSecond)/100, 'g', 2, 64)
}
