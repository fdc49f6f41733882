package bench

import (
	"cmp"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"slices"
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
		Format:          "keys",
		Reads:           501,
		Unmatched:       1,
		Seconds:         50,
		Limits:          []LimitResult{},
		ExampleKey:      "ka",
		SkippedCommands: map[string]int{},
		MostWritten:     []BusyKey{},
		Families: []Family{
			{Name: "kc", Reads: 300, Rules: []string{"k"}},
			{Name: "ka", Reads: 100, Rules: []string{"k"}},
			{Name: "kb", Reads: 100, Rules: []string{"k"}},
			{Name: "other", Reads: 1, Rules: []string{""}},
		},
		Busiest: []BusyKey{
			{Key: "kc", Reads: 300, Peak: 10, Rule: "k"},
			{Key: "ka", Reads: 100, Peak: 5, Rule: "k"},
			{Key: "kb", Reads: 100, Peak: 5, Rule: "k"},
			{Key: "other", Reads: 1, Peak: 1},
		},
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
	const finer = `[2026-12-21T03:18:19.5Z] "GET /b HTTP/1.1" 200` + "\n"
	if got := servedFromMemory(t, strings.Repeat(line, 10)+finer); got != 7 {
		t.Errorf("beside a line with a finer time, %d reads were served, want 7", got)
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

// tryStar tries the rule that five uses of any key in 2 s make it hot. It returns a summary, or the error.
func tryStar(t *testing.T, trace Trace, o TryOptions) (TryResult, string) {
	t.Helper()
	file, err := os.ReadFile("testdata/star.yaml")
	testkit.Must(t, err)
	o.Rules, err = rules.Parse(file)
	testkit.Must(t, err)

	var notes []string
	trace.Note = func(note string) { notes = append(notes, note) }
	result, err := Try(t.Context(), trace, o)
	if err != nil {
		return result, err.Error()
	}
	var hot []string
	for _, k := range result.Rules[0].HotKeys {
		hot = append(hot, k.Key)
	}
	return result, fmt.Sprintf("%d reads, %d writes, hot %q, written %v; %s",
		result.Reads, result.Writes, hot, result.MostWritten, notes)
}

func TestTryOnOrdinaryFiles(t *testing.T) {
	for _, c := range []struct {
		file    string
		trace   Trace
		options TryOptions
		want    string
	}{
		{file: "two-servers.log", want: `24 reads, 0 writes, hot []`},
		{file: "post-and-query.log", want: `10 reads, 10 writes, hot ["/item"], written [{/cart 0 10`},
		{file: "post-and-query.log", want: `merged 10 different ones into the key /item; --keep-query`},
		{file: "post-and-query.log", trace: Trace{KeepQuery: true}, want: `10 reads, 10 writes, hot []`},
		{file: "post-and-query.log", trace: Trace{KeepQuery: true}, options: TryOptions{CountWrites: true}, want: `hot ["/cart"]`},
		{file: "nginx-json.log", want: `8 reads, 0 writes, hot ["/p/1"]`},
		{file: "nginx-json.log", options: TryOptions{Rate: 100}, want: "leave out --rate"},
		{file: "nginx-iso8601.log", want: `8 reads, 0 writes, hot ["/p/1"]`},
		{file: "alb.log", want: `8 reads, 0 writes, hot ["/p/1"]`},
		{file: "alb.log", want: `as format access, with the key in request`},
		{file: "alb.log", trace: Trace{KeyField: "client"}, want: `hot ["192.0.2.1"]`},
		{file: "twitter.csv", want: `8 reads, 0 writes, hot ["ns:u:abc"]`},
		{file: "other-key-column.csv", want: "version, time, op, size, block"},
		{file: "other-key-column.csv", trace: Trace{KeyField: "block"}, want: `hot ["77"]`},
		{file: "no-key-column.csv", want: "looks like a key"},
		{file: "redis-writes.txt", want: `40 reads, 8 writes, hot ["a" "b" "c" "d" "e"], written [{stock:1 0 8 8 8 *}]`},
		{file: "redis-binary.txt", want: `hot ["k\xac" "k\xad"]`},
	} {
		c.trace.Files = []string{"testdata/" + c.file}
		if _, got := tryStar(t, c.trace, c.options); !strings.Contains(got, c.want) {
			t.Errorf("%s gives no %s in: %s", c.file, c.want, got)
		}
	}
}

func TestASenderTurnsHotByItsWritesToo(t *testing.T) {
	trace := traceOf(strings.Repeat(`::1 - - [21/Dec/2026:03:18:19 +0000] "POST /login HTTP/1.1" 200 5`+"\n", 10))
	trace.KeyField = "client"
	result, got := tryStar(t, trace, TryOptions{})
	if !strings.Contains(got, `hot ["::1"]`) || result.Rules[0].Served != 0 {
		t.Errorf("got %s, and %+v", got, result.Rules)
	}
}

func TestTheOrderOfLinesAndFilesMakesNoDifference(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 0))
	keys := rand.NewZipf(random, 1.1, 1, 50_000)
	var lines []string
	uses, peaks := map[string]int64{}, map[string]int64{}
	for second := range 300 {
		inSecond := map[string]int64{}
		for range random.IntN(400) {
			key := fmt.Sprint("/", keys.Uint64())
			method := []string{"GET", "PUT"}[random.IntN(10)/9]
			lines = append(lines, fmt.Sprintf("%d.0 %s %s\n", 1797823099+second, method, key))
			uses[key]++
			inSecond[key]++
			peaks[key] = max(peaks[key], inSecond[key])
		}
	}
	want, summary := tryStar(t, traceOf(strings.Join(lines, "")), TryOptions{})
	if len(want.Busiest) != listedKeys || want.Rules[0].Served == 0 {
		t.Fatalf("the sorted lines give %s", summary)
	}

	ranked := slices.SortedFunc(maps.Keys(uses), func(a, b string) int {
		return cmp.Or(cmp.Compare(peaks[b], peaks[a]), cmp.Compare(uses[b], uses[a]), cmp.Compare(a, b))
	})
	for i, k := range want.Busiest {
		if key := ranked[i]; k.Key != key || k.Peak != peaks[key] || k.Reads+k.Writes != uses[key] {
			t.Fatalf("in place %d is %+v, want %s with a peak of %d and %d uses", i, k, key, peaks[key], uses[key])
		}
	}

	random.Shuffle(len(lines), func(i, j int) { lines[i], lines[j] = lines[j], lines[i] })
	shuffled := traceOf(strings.Join(lines[:1000], ""))
	shuffled.Files = []string{filepath.Join(t.TempDir(), "log"), "-", filepath.Join(t.TempDir(), "empty")}
	testkit.Must(t, os.WriteFile(shuffled.Files[0], []byte(strings.Join(lines[1000:], "")), 0o600))
	testkit.Must(t, os.WriteFile(shuffled.Files[2], nil, 0o600))
	got, summary := tryStar(t, shuffled, TryOptions{})
	got.ExampleKey = want.ExampleKey
	if !reflect.DeepEqual(got, want) {
		t.Errorf("shuffled, the lines give another result: %.300s", summary)
	}
}
