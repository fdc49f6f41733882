package console

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/hotkey/hotkey/console/internal/store"
)

const (
	chartSteps = 60
	maxCharts  = 12
)

// An activity is chartSteps steps of an app's detections and hits, the last being under way.
type activity struct {
	Hours       int64         `json:"hours"`
	From        time.Time     `json:"from"`
	StepSeconds int64         `json:"step_seconds"`
	Points      []store.Point `json:"points"` // none for a step without activity
}

func (c *Console) activity(r *request) (a activity, err error) {
	if a.Hours, err = r.number("hours", 1, 24*366); err != nil {
		return a, err
	}
	step := time.Duration(a.Hours) * time.Hour / chartSteps
	a.From, a.StepSeconds = time.Now().UTC().Truncate(step).Add(-(chartSteps-1)*step), int64(step/time.Second)
	a.Points, err = c.store.Activity(r.Context(), r.app, a.From, step)
	return a, err
}

type charts struct {
	Hours int64
	From  time.Time
	Step  time.Duration
	Rules []ruleChart // the busiest
	More  int
}

// A ruleChart has SVG paths for a box of chartSteps by 100.
type ruleChart struct {
	Rule                            string
	Detections, Peak, HotUses, Uses int64
	DetectionBars, HitBars          string
}

func draw(a activity) charts {
	c := charts{Hours: a.Hours, From: a.From, Step: time.Duration(a.StepSeconds) * time.Second}
	for rest := a.Points; len(rest) > 0; {
		n := 1
		for n < len(rest) && rest[n].Rule == rest[0].Rule {
			n++
		}
		c.Rules, rest = append(c.Rules, c.drawRule(rest[:n])), rest[n:]
	}
	slices.SortStableFunc(c.Rules, func(a, b ruleChart) int {
		return cmp.Or(cmp.Compare(b.Detections, a.Detections), cmp.Compare(b.Uses, a.Uses))
	})
	c.Rules, c.More = c.Rules[:min(maxCharts, len(c.Rules))], max(0, len(c.Rules)-maxCharts)
	return c
}

func (c charts) drawRule(points []store.Point) ruleChart {
	r := ruleChart{Rule: points[0].Rule}
	for _, p := range points {
		r.Detections, r.Peak, r.HotUses, r.Uses = r.Detections+p.Detections, max(r.Peak, p.Detections), r.HotUses+p.HotUses, r.Uses+p.Uses
	}
	var detections, hits strings.Builder
	for _, p := range points {
		bar := func(path *strings.Builder, part, whole int64) {
			if part > 0 && whole > 0 { // anything at all is visible
				fmt.Fprintf(path, "M%d.1 100v-%.1fh.8V100z", p.Time.Sub(c.From)/c.Step, min(100, max(2, 100*float64(part)/float64(whole))))
			}
		}
		bar(&detections, p.Detections, r.Peak)
		bar(&hits, p.HotUses, p.Uses)
	}
	r.DetectionBars, r.HitBars = detections.String(), hits.String()
	return r
}
