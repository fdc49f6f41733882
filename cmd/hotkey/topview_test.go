package main

import (
	"strings"
	"testing"
	"time"

	"github.com/hotkey/hotkey/internal/top"
)

func sampleView() topView {
	rising := []float64{0, 0, 0, 0, 0, 100, 400, 800, 800, 800}
	return topView{
		app: "shop",
		now: time.Date(2026, 1, 1, 20, 3, 0, 0, time.UTC),
		list: top.List{
			UsesPerSecond:    1000,
			ServedFromMemory: new(0.75),
			LowerBound:       true,
			Missing:          []top.Missing{{Worker: "10.0.0.1:11111", Reason: "no answer\x1b[2J"}},
			Keys: []top.Key{
				{
					Key: "商品1", UsesPerSecond: 800, Share: 0.8, Trend: rising, Hot: true, LowerBound: true,
					Instances: 12, Rule: &top.Rule{Key: "商品", OfThreshold: 16},
				},
				{Key: "a\x1b[31m", UsesPerSecond: 2.5, Share: 0.0025, Trend: make([]float64, 10), Estimated: true, Instances: 1},
			},
		},
	}
}

func TestThePlainList(t *testing.T) {
	want := `shop  20:03:00  >=1,000 uses a second, 75.0% served from memory

KEY          USES/S  SHARE  TREND   HOT  RULE  OF THRESHOLD  INSTANCES
商品1        >=800   80.0%  rising  hot  商品  1,600%        12
"a\x1b[31m"  ~2.5    0.2%   steady  -    -     -             1

The list is partial. Worker 10.0.0.1:11111: no answer\x1b[2J
>= at least: Java and older Go clients report neither hot keys nor those without a rule.
~ an estimate from a small sample.
`
	if got := sampleView().plain(); got != want {
		t.Errorf("got\n%s", got)
	}
}

func TestTheListFitsItsScreenAndKeepsItsWarning(t *testing.T) {
	v := sampleView()
	for range 30 {
		v.list.Keys = append(v.list.Keys, top.Key{Key: strings.Repeat("商", 200), Trend: make([]float64, 10), Instances: 77})
	}
	screen := v.screen(100, 12)
	lines := strings.Split(strings.NewReplacer("\x1b[H", "", "\x1b[K", "", "\x1b[J", "").Replace(screen), "\n")
	if len(lines) > 12 {
		t.Errorf("there are %d lines", len(lines))
	}
	for _, line := range lines {
		if columnsOf(line) > 100 || strings.Contains(line, "\x1b") {
			t.Errorf("this line is too wide, or holds an escape: %q", line)
		}
	}
	for _, want := range []string{"▁▁▁▁▁▂▅███", "商…", " 77\n", "partial"} {
		if !strings.Contains(screen, want) {
			t.Errorf("%q is missing from\n%s", want, screen)
		}
	}
}
