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
			UsesPerSecond: 1000,
			Total:         top.Total{UsesPerSecond: 1000, Load: top.Load{ServedFromMemory: new(0.75)}},
			LowerBound:    true,
			SilentClients: true,
			Missing:       []top.Missing{{Worker: "10.0.0.1:11111", Reason: "no answer\x1b[2J"}},
			Keys: []top.Key{
				{
					Key: "商品1", UsesPerSecond: 800, Share: 0.8, Trend: rising, MeasuredSeconds: 10, Hot: true, LowerBound: true,
					Rule: &top.Rule{Key: "商品", OfThreshold: 16},
				},
				{Key: "a\x1b[31m", UsesPerSecond: 2.5, Share: 0.0025, Trend: make([]float64, 10), Estimated: true, Instances: 1},
				{Key: "exact", UsesPerSecond: 2, Share: 0.002, Trend: rising, MeasuredSeconds: 3, Instances: 12, PinWithoutRule: true},
			},
		},
	}
}

func TestThePlainList(t *testing.T) {
	want := `shop  20:03:00  >=1,000 uses a second, 75.0% served from memory

KEY          USES/S  SHARE   TREND   HOT     RULE  OF THRESHOLD  INSTANCES
商品1        >=800   ~80.0%  rising  hot     商品  >=1,600%      -
"a\x1b[31m"  ~2.5    ~0.2%   -       -       -     -             1
exact        2.0     <=0.2%  steady  pinned  -     -             12

The list is partial. Worker 10.0.0.1:11111: no answer\x1b[2J
>= at least: Java and older Go clients report neither hot keys nor those without a rule.
~ an estimate from a small sample.
pinned: the key is not hot until a rule with a threshold matches it.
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
	screen := v.screen(100, 14)
	lines := strings.Split(strings.NewReplacer("\x1b[H", "", "\x1b[K", "", "\x1b[J", "").Replace(screen), "\n")
	if len(lines) > 14 {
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

func TestANarrowScreenKeepsWhatMattersMost(t *testing.T) {
	v := sampleView()
	v.list.Keys[0].Key = "sku__" + strings.Repeat("x", 4000) + "42"
	for columns, want := range map[int]string{
		200: "KEY USES/S SHARE TREND HOT RULE OF THRESHOLD INSTANCES",
		70:  "KEY USES/S SHARE TREND HOT OF THRESHOLD",
		50:  "KEY USES/S SHARE HOT",
		24:  "KEY USES/S",
	} {
		lines := strings.Split(strings.ReplaceAll(v.screen(columns, 24), "\x1b[K", ""), "\n")
		if got := strings.Join(strings.Fields(lines[2]), " "); got != want {
			t.Errorf("%d columns have %q", columns, got)
		}
		row := lines[3]
		if !strings.HasPrefix(row, "sku__") || !strings.Contains(row, "x42  ≥800") || strings.HasSuffix(row, "…") {
			t.Errorf("%d columns have the row %q", columns, row)
		}
	}
}

func TestALongKeyInAPipeIsWholeAndStretchesNoOtherRow(t *testing.T) {
	v := sampleView()
	long := strings.Repeat("x", 4096)
	v.list.Keys[0].Key = long
	if text := v.plain(); !strings.Contains(text, long) || len(text) > len(long)+1000 {
		t.Errorf("got %d bytes:\n%.500s", len(text), text)
	}
}

func TestAnEmptyListSaysWhy(t *testing.T) {
	for want, list := range map[string]top.List{
		"Check its name":          {NoRules: true, NoClients: true},
		"No client":               {NoClients: true},
		"has no rules. --all":     {NoRules: true},
		"No such key with a rule": {},
	} {
		if text := (topView{list: list}).plain(); !strings.Contains(text, want) {
			t.Errorf("%q is missing from\n%s", want, text)
		}
	}
}

func groupView() topView {
	proxied := top.Load{BytesPerSecond: new(13.0 * (1 << 20)), WritesPerSecond: new(0.0), ServedFromMemory: new(0.0), LargestReply: new(int64(250 << 10))}
	return topView{
		app:   "shop",
		now:   time.Date(2026, 1, 1, 20, 3, 0, 0, time.UTC),
		query: top.Query{Group: top.Families, By: top.ByBytes, Match: "*:*"},
		list: top.List{
			Total:   top.Total{UsesPerSecond: 9000, Load: proxied},
			Matched: &top.Group{Name: "*:*", UsesPerSecond: 8100, Share: 0.9},
			Groups: []top.Group{
				{Name: "product:*", UsesPerSecond: 8000, Share: 0.85, Load: proxied, Busiest: &top.BusiestKey{Key: "product:1", UsesPerSecond: 0.2}},
				{
					Name: "\x1b:*", UsesPerSecond: 90, Share: 0.04, Estimated: true,
					Busiest: &top.BusiestKey{Key: "\x1b:1", UsesPerSecond: 40, Rule: &top.Rule{Key: "?:*", Never: true}},
				},
				{Name: top.RestName, Rest: true, UsesPerSecond: 10, Share: 0.01},
			},
		},
	}
}

func TestGroupsLeaveBlankWhatWasNotMeasured(t *testing.T) {
	want := `shop  20:03:00  9,000 uses a second (0 writes), 13MiB/s, 0.0% served from memory
*:* has 90.0%: 8,100 uses a second

FAMILY     USES/S  SHARE  BYTES/S  WRITES/S  LARGEST  FROM MEMORY  BUSIEST KEY      RULE
product:*  8,000   85.0%  13MiB    0.0       250KiB   0.0%         each under 1/s   -
"\x1b:*"   ~90     ~4.0%  -        -         -        -            "\x1b:1" (40/s)  ?:*
(other)    10      1.0%   -        -         -        -            -                -

~ an estimate from a small sample.
`
	if got := groupView().plain(); got != want {
		t.Errorf("got\n%s", got)
	}
}

func TestANarrowScreenKeepsTheMeasureOfTheList(t *testing.T) {
	lines := strings.Split(strings.ReplaceAll(groupView().screen(30, 24), "\x1b[K", ""), "\n")
	if got := strings.Join(strings.Fields(lines[3]), " "); got != "FAMILY USES/S BYTES/S" {
		t.Errorf("the columns are %q", got)
	}
}

func TestAListSaysWhatItCannotShow(t *testing.T) {
	scraped := top.List{Total: top.Total{UsesPerSecond: 1000}, Keys: []top.Key{{Key: "k", UsesPerSecond: 60}}}
	for want, v := range map[string]topView{
		"These keys have 6.0% of the uses. --group family": {list: scraped},
		"- uses a second\n\nNo worker has answered":        {unanswered: true},
		"No bytes are measured":                            {query: top.Query{By: top.ByBytes, All: true}},
		"No writes are measured":                           {query: top.Query{By: top.ByWrites, All: true}},
		"No nodes are known":                               {query: top.Query{Group: top.Nodes, All: true}},
		"Workers of an older release":                      {query: top.Query{Group: top.Tags, All: true}, list: top.List{OlderWorkers: true}},
	} {
		if text := v.plain(); !strings.Contains(text, want) {
			t.Errorf("%q is missing from\n%s", want, text)
		}
	}
}
