package bench

import (
	"reflect"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/hotkey/hotkey/rules"
)

func TestTryLimits(t *testing.T) {
	// For 10 s, "a" is used 8 times a second, and "b" twice.
	trace := traceOf(strings.Repeat("a\na\na\na\nb\n", 20))
	list, err := rules.Parse([]byte(`[{match: "ip:*", limit: "2/s", burst: 3, shadow: true}]`))
	if err != nil {
		t.Fatal(err)
	}
	got, err := Try(t.Context(), trace, TryOptions{Rules: list, Rate: 10, KeyPrefix: "ip:", Thresholds: []int{1, 2}})
	if err != nil {
		t.Fatal(err)
	}

	const refused = 80 - 3 - 19 // all but the burst, and what is earned in 9.8 s
	want := []LimitResult{{
		Rule: "ip:*", Limit: "2/s", Burst: 3, Shadow: true, Requests: 100, Refused: refused,
		KeysRefused: 1, MostRefused: []RefusedKey{{Key: "ip:a", Refused: refused}},
	}}
	if !reflect.DeepEqual(got.Limits, want) {
		t.Errorf("got %+v, want %+v", got.Limits, want)
	}
	if len(got.Rules) != 1 || len(got.Rules[0].HotKeys) > 0 || got.Busiest[0].Key != "ip:a" {
		t.Errorf("got the rules %+v, and the busiest keys %+v", got.Rules, got.Busiest)
	}
}

func TestTheMostRefusedKeyOutlastsACrowd(t *testing.T) {
	trial := newLimitTrial([]rules.Rule{{Key: rules.Any, Never: true, Limit: rules.Limit{Count: 1, Per: time.Second}}})
	for range 10 {
		trial.play("scraper", 0)
	}
	const crowd = maxRefusedKeys + 1000
	for i := range crowd {
		now := time.Duration(i) * time.Second
		trial.play(strconv.Itoa(i), now)
		trial.play(strconv.Itoa(i), now)
	}

	got := trial.finish()[0]
	if len(trial.refused) > maxRefusedKeys || !got.Incomplete || got.KeysRefused <= maxRefusedKeys || got.Refused != crowd+9 {
		t.Errorf("%d keys are kept, of %d, with %d refusals", len(trial.refused), got.KeysRefused, got.Refused)
	}
	if want := (RefusedKey{Key: "scraper", Refused: 9}); len(got.MostRefused) != listedKeys || got.MostRefused[0] != want {
		t.Errorf("got %v", got.MostRefused)
	}
}
