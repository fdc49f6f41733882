// Package chart turns an app's activity into bar charts, two for each rule:
// its detections and its hit rate.
//
// A chart is an SVG path in a box that is Steps wide and 100 high, with a bar
// for each step of time. The page supplies the box, the colours and the labels.
package chart

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/hotkey/hotkey/console/internal/store"
)

const (
	// Steps is the number of bars. The viewBox in pages/app.html must agree with it.
	Steps = 60

	maxRules     = 12
	boxHeight    = 100
	minBarHeight = 2 // so that any activity at all can be seen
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

	DetectionBars string // scaled to Peak
	HitBars       string // scaled to a hit rate of 100%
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

	var detections, hits strings.Builder
	for _, p := range points {
		column := int(p.Time.Sub(from) / step)
		detections.WriteString(bar(column, p.Detections, r.Peak))
		hits.WriteString(bar(column, p.HotUses, p.Uses))
	}
	r.DetectionBars = detections.String()
	r.HitBars = hits.String()
	return r
}

// bar returns the path of a bar whose height is part of whole. For half of column 3 that is
// "M3.1 100v-50.0h.8V100z": start on the floor at x = 3.1, go up 50, right 0.8, and down again.
func bar(column int, part, whole int64) string {
	if part <= 0 || whole <= 0 {
		return ""
	}
	height := boxHeight * float64(part) / float64(whole)
	height = min(max(height, minBarHeight), boxHeight)
	return fmt.Sprintf("M%d.1 100v-%.1fh.8V100z", column, height)
}
