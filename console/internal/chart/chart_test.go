package chart

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/hotkey/hotkey/console/internal/store"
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
	want := []Rule{
		{
			Rule:          "b",
			Detections:    1001,
			Peak:          1000,
			HotUses:       5,
			Uses:          20,
			DetectionBars: "M0.1 100v-100.0h.8V100z" + "M3.1 100v-2.0h.8V100z",
			HitBars:       "M3.1 100v-50.0h.8V100z",
		},
		{Rule: "a", HotUses: 5, Uses: 4, HitBars: "M0.1 100v-100.0h.8V100z"},
	}

	got := Draw(points, from, time.Minute)
	if !slices.Equal(got.Rules, want) || got.More != 0 {
		t.Errorf("got %+v\nwant %+v", got, want)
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
