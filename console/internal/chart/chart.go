// Package chart draws bar charts: of an app's traffic, of each rule's detections and hot uses, and of a key's rate.
//
// A chart is a Plot: SVG paths with a bar for each step of time, the labels of
// both axes, and a text for each step. The page supplies the box and the colours.
package chart

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/hotkey/hotkey/console/internal/store"
	"github.com/hotkey/hotkey/internal/show"
)

const (
	// Steps is the number of bars in a Period.
	Steps = 60

	maxRules = 12
)

// Charts are the charts of one app.
type Charts struct {
	From  time.Time
	Step  time.Duration
	Rules []Rule // the busiest first
	More  int    // how many quieter rules are left out
}

// A Rule is the totals and the two charts of one rule.
type Rule struct {
	Rule       string
	Detections int64
	Peak       int64 // the most detections in one step
	HotUses    int64
	Uses       int64

	DetectionPlot Plot
	HotUsePlot    Plot // the share of the uses that found their key hot
}

// Period divides length into Steps steps, of which the last is under way at now.
func Period(length time.Duration, now time.Time) (from time.Time, step time.Duration) {
	step = length / Steps
	lastStep := now.UTC().Truncate(step)
	return lastStep.Add(-(Steps - 1) * step), step
}

// Draw charts the points of a Period. They must be sorted by rule, as Store.Activity returns them.
func Draw(points []store.Point, from time.Time, step time.Duration) Charts {
	c := Charts{From: from, Step: step}
	for _, ofRule := range splitByRule(points) {
		c.Rules = append(c.Rules, drawRule(ofRule, from, step))
	}

	slices.SortStableFunc(c.Rules, func(a, b Rule) int {
		return cmp.Or(cmp.Compare(b.Detections, a.Detections), cmp.Compare(b.Uses, a.Uses))
	})
	if len(c.Rules) > maxRules {
		c.More = len(c.Rules) - maxRules
		c.Rules = c.Rules[:maxRules]
	}
	return c
}

func splitByRule(points []store.Point) [][]store.Point {
	var byRule [][]store.Point
	start := 0
	for i, p := range points {
		lastOfRule := i+1 == len(points) || points[i+1].Rule != p.Rule
		if lastOfRule {
			byRule = append(byRule, points[start:i+1])
			start = i + 1
		}
	}
	return byRule
}

func drawRule(points []store.Point, from time.Time, step time.Duration) Rule {
	r := Rule{Rule: points[0].Rule}
	for _, p := range points {
		r.Detections += p.Detections
		r.Peak = max(r.Peak, p.Detections)
		r.HotUses += p.HotUses
		r.Uses += p.Uses
	}

	detections, axisTop := newPlot("detections", float64(r.Peak))
	detections.setPeriod(from, step)
	hotUses := Plot{YTitle: "found hot", YLabels: [3]string{"100%", "50%", "0"}}
	hotUses.setPeriod(from, step)

	var byColumn [Steps]store.Point
	for _, p := range points {
		if column, inPeriod := columnOf(p.Time, from, step); inPeriod {
			byColumn[column] = p
		}
	}
	for column, p := range byColumn {
		detections.Bars += bar(column, float64(p.Detections), axisTop)
		detections.Slots[column].Tip += "detections: " + show.Number(p.Detections)
		hotUses.Bars += bar(column, float64(p.HotUses), float64(p.Uses))
		hotUses.Slots[column].Tip += hotUseTip(p)
	}

	r.DetectionPlot = detections
	r.HotUsePlot = hotUses
	return r
}

func hotUseTip(p store.Point) string {
	if p.Uses == 0 {
		return "no uses were reported"
	}
	return fmt.Sprintf("%s of %s uses found their key hot", show.Percent(p.HotUses, p.Uses), show.Number(p.Uses))
}

func columnOf(t, from time.Time, step time.Duration) (column int, inPeriod bool) {
	column = int(t.Sub(from) / step)
	return column, !t.Before(from) && column < Steps
}
