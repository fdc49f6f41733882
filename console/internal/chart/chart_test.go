package chart

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hotkey/hotkey/console/internal/store"
	"github.com/hotkey/hotkey/internal/top"
)

func TestAPeriodEndsWithTheStepUnderWay(t *testing.T) {
	from, step := Period(time.Hour, time.Date(2026, 12, 21, 3, 18, 19, 0, time.UTC))
	want := time.Date(2026, 12, 21, 2, 19, 0, 0, time.UTC)
	if !from.Equal(want) || step != time.Minute {
		t.Errorf("got steps of %v from %v", step, from)
	}
}

func TestDraw(t *testing.T) {
	from := time.Unix(0, 0)
	points := []store.Point{
		{Rule: "a", Time: from, HotUses: 5, Uses: 4}, // a client's counts cannot be trusted
		{Rule: "b", Time: from, Detections: 1000, Uses: 10},
		{Rule: "b", Time: from.Add(3 * time.Minute), Detections: 1, HotUses: 5, Uses: 10},
	}
	type drawn struct {
		Rule                            string
		Detections, Peak, HotUses, Uses int64
		DetectionBars, HotBars          string
	}
	want := []drawn{
		{
			Rule:          "b",
			Detections:    1001,
			Peak:          1000,
			HotUses:       5,
			Uses:          20,
			DetectionBars: "M0.1 100v-100.0h.8V100z" + "M3.1 100v-2.0h.8V100z",
			HotBars:       "M3.1 100v-50.0h.8V100z",
		},
		{Rule: "a", HotUses: 5, Uses: 4, HotBars: "M0.1 100v-100.0h.8V100z"},
	}

	got := Draw(points, from, time.Minute)
	var rules []drawn
	for _, r := range got.Rules {
		rules = append(rules, drawn{
			Rule:          r.Rule,
			Detections:    r.Detections,
			Peak:          r.Peak,
			HotUses:       r.HotUses,
			Uses:          r.Uses,
			DetectionBars: r.DetectionPlot.Bars,
			HotBars:       r.HotUsePlot.Bars,
		})
	}
	if !slices.Equal(rules, want) || got.More != 0 {
		t.Errorf("got %+v\nwant %+v", rules, want)
	}

	detections := got.Rules[0].DetectionPlot
	if detections.YLabels != [3]string{"1k", "500", "0"} || detections.XLabels != [3]string{"00:00", "00:30", "01:00"} {
		t.Errorf("the axes are %q and %q", detections.YLabels, detections.XLabels)
	}
	if tip := got.Rules[0].HotUsePlot.Slots[3].Tip; tip != "00:03 UTC\n50.0% of 10 uses found their key hot" {
		t.Errorf("the tip is %q", tip)
	}
}

func TestOnlyTheBusiestRulesAreDrawn(t *testing.T) {
	from := time.Unix(0, 0)
	var points []store.Point
	for i := range maxRules + 3 {
		points = append(points, store.Point{Rule: fmt.Sprintf("%02d", i), Time: from, Uses: int64(i)})
	}

	got := Draw(points, from, time.Minute)
	if len(got.Rules) != maxRules || got.More != 3 {
		t.Fatalf("%d rules are drawn, and %d left out", len(got.Rules), got.More)
	}
	if quietest := got.Rules[maxRules-1].Rule; quietest != "03" {
		t.Errorf("the quietest rule drawn is %s", quietest)
	}
}

func TestAnAxisEndsAtARoundNumber(t *testing.T) {
	for highest, want := range map[float64][3]string{
		0:       {"2", "1", "0"},
		5:       {"6", "3", "0"},
		21:      {"30", "15", "0"},
		2400:    {"3k", "1.5k", "0"},
		900_000: {"1M", "500k", "0"},
	} {
		if p, _ := newPlot("", highest); p.YLabels != want {
			t.Errorf("up to %v the labels are %q, want %q", highest, p.YLabels, want)
		}
	}
}

func TestALowerBoundIsNotDrawnAsAMeasurement(t *testing.T) {
	p := Seconds(top.Key{Trend: []float64{0, 50}, MeasuredSeconds: 2, LowerBound: true}, 100)
	if p.Bars != "" || p.Uncertain != "M1.1 100v-50.0h.8V100z" {
		t.Errorf("the bars are %q, and the uncertain ones %q", p.Bars, p.Uncertain)
	}
	if p.Threshold != "M0 0.0H2" || p.Slots[1].Tip != "1 s ago\n≥50 uses" {
		t.Errorf("the threshold is %q, and the tip %q", p.Threshold, p.Slots[1].Tip)
	}
}

func TestAStepShowsItsBusiestMinuteAndAGapIsNotZero(t *testing.T) {
	from := time.Unix(0, 0)
	minutes := []store.KeyRate{
		{Time: from, Rate: store.Rate{UsesPerSecond: 10, Peak: 20}},
		{Time: from.Add(time.Minute), Rate: store.Rate{UsesPerSecond: 50, Peak: 100}},
		{Time: from.Add(time.Hour), Rate: store.Rate{UsesPerSecond: 25, Peak: 25}, Partial: true},
		{Time: from.Add(25 * time.Hour), Rate: store.Rate{UsesPerSecond: 9000}},
	}

	p := Minutes(minutes, from, 24*time.Minute, 75)
	if p.Bars != "M0.1 100v-50.0h.8V100z" || p.Uncertain != "M2.1 100v-25.0h.8V100z" || p.Threshold != "M0 25.0H60" {
		t.Errorf("the paths are %q, %q and %q", p.Bars, p.Uncertain, p.Threshold)
	}
	if !p.Slots[0].At.Equal(minutes[1].Time) {
		t.Errorf("the first bar is of %v", p.Slots[0].At)
	}
	if tip := p.Slots[1].Tip; !strings.Contains(tip, "not among the busiest") {
		t.Errorf("a gap has the tip %q", tip)
	}
}

func TestATrendHasTheMeasuredSecondsAndNoOthers(t *testing.T) {
	for _, rule := range []*top.Rule{nil, {}} {
		k := top.Key{Trend: []float64{0, 0, 0, 50, 100}, MeasuredSeconds: 2, Rule: rule}
		if got := Trend(k); got != (Line{Path: "M3 50L4 0", Area: "M3 50L4 0V100H3z", Tip: "50 to 100 uses a second"}) {
			t.Errorf("with the rule %v: %+v", rule, got)
		}
		if tip := Seconds(k, 0).Slots[0].Tip; tip != "5 s ago\nnot measured" {
			t.Errorf("with the rule %v, the first tip is %q", rule, tip)
		}

		k.MeasuredSeconds = 5
		if got := Trend(k).Path; got != "M0 100L1 100L2 100L3 50L4 0" {
			t.Errorf("with the rule %v, measured zeros give %s", rule, got)
		}
	}
}

func TestALowRateIsNotShownAsNone(t *testing.T) {
	for rate, want := range map[float64]string{0: "0", 0.02: "0.02", 2.46: "2.5", 9.99: "10", 1234.5: "1,235"} {
		if got := Rate(rate); got != want {
			t.Errorf("Rate(%v) = %s, want %s", rate, got, want)
		}
	}
}
