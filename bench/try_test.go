package bench

import (
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/hotkey/hotkey/internal/testkit"
	"github.com/hotkey/hotkey/rules"
)

func TestTry(t *testing.T) {
	// At 10 uses a second in all, "ka" and "kb" are each used 5 times a second
	// for 20 s, and then "kc" 10 times a second for 30 s.
	trace := traceOf(strings.Repeat("ka\nkb\n", 100) + strings.Repeat("kc\n", 300) + "other\n")
	rule := rules.Rule{Key: "k", Prefix: true, Interval: 2 * time.Second, Threshold: 1, Duration: 10 * time.Second}
	got, err := Try(t.Context(), trace, TryOptions{
		Rules:      []rules.Rule{rule},
		Thresholds: []int{5, 15, 50},
		Rate:       10,
		Instances:  2,
	})
	testkit.Must(t, err)

	// A key is served after its first threshold uses, less 2 loads in every 10 s.
	want := TryResult{
		Format:    "keys",
		Reads:     501,
		Unmatched: 1,
		Seconds:   50,
		Rules: []RuleResult{
			{Rule: "k", Threshold: 5, Reads: 500, Served: 471, MostHot: 3, HotKeys: []KeyResult{
				{Key: "kc", FirstHot: 20.46, Served: 300 - 5 - 6, TurnedHot: 1},
				{Key: "ka", FirstHot: 0.86, Served: 100 - 5 - 4, TurnedHot: 1},
				{Key: "kb", FirstHot: 0.96, Served: 100 - 5 - 4, TurnedHot: 1},
			}},
			{Rule: "k", Threshold: 15, Reads: 500, Served: 279, MostHot: 1, HotKeys: []KeyResult{
				{Key: "kc", FirstHot: 21.46, Served: 300 - 15 - 6, TurnedHot: 1},
			}},
			{Rule: "k", Threshold: 50, Reads: 500, HotKeys: []KeyResult{}},
		},
	}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got  %+v\nwant %+v", got, want)
	}
}

// servedFromMemory tries a rule that makes any key hot at its second use within a second.
func servedFromMemory(t *testing.T, trace string) int64 {
	t.Helper()
	rule := rules.Rule{Key: rules.Any, Interval: time.Second, Threshold: 2, Duration: time.Minute}
	result, err := Try(t.Context(), traceOf(trace), TryOptions{Rules: []rules.Rule{rule}})
	testkit.Must(t, err)
	return result.Rules[0].Served
}

func TestTrySpreadsWholeSeconds(t *testing.T) {
	const line = `::1 - - [21/Dec/2026:03:18:19 +0000] "GET /a HTTP/1.1" 200 5` + "\n"
	if got := servedFromMemory(t, strings.Repeat(line, 10)); got != 7 {
		t.Errorf("%d reads were served, want 7", got)
	}
}

func TestTryHonoursWrites(t *testing.T) {
	const trace = `1.1 [0 a] "GET" "k"
1.2 [0 a] "GET" "k"
1.3 [0 a] "GET" "k"
1.4 [0 a] "GET" "k"
1.5 [0 a] "SET" "k" "v"
1.6 [0 a] "GET" "k"
1.7 [0 a] "GET" "k"`
	if got := servedFromMemory(t, trace); got != 2 {
		t.Errorf("%d reads were served, want 2", got)
	}
}
