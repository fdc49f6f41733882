package hot

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/hotkey/hotkey/rules"
)

func second(n int64) time.Time { return time.Unix(n, 0) }

// pushed returns a key that is hot for a minute.
func pushed(key string, at int64) Key {
	return Key{Key: key, Since: second(at), Until: second(at + 60)}
}

func ruleFor(key string, duration time.Duration) *rules.Set {
	return rules.NewSet([]rules.Rule{{Key: key, Duration: duration}})
}

func TestListFollowsTimeAndRules(t *testing.T) {
	table := NewTable()
	table.Add("shop", pushed("a", 10))
	table.Add("shop", pushed("a", 5)) // an older push that arrives late
	table.Add("shop", pushed("b", 0))
	table.Add("shop", pushed("b", 20))
	table.Add("shop", pushed("removed", 20))
	table.Remove("shop", "removed")
	table.Add("blog", pushed("c", 20))

	all := ruleFor(rules.Any, time.Minute)
	cases := []struct {
		name  string
		rules *rules.Set
		now   int64
		want  []string
	}{
		{"both are hot", all, 69, []string{"b", "a"}},
		{"one has cooled", all, 70, []string{"b"}},
		{"a longer duration does not apply", ruleFor(rules.Any, time.Hour), 70, []string{"b"}},
		{"a shorter duration applies", ruleFor(rules.Any, 15*time.Second), 30, []string{"b"}},
		{"one has lost its rule", ruleFor("a", time.Minute), 30, []string{"a"}},
		{"there are no rules", nil, 30, nil},
	}
	for _, c := range cases {
		var got []string
		for _, k := range Newest(table.List("shop", c.rules, second(c.now)), 10) {
			got = append(got, k.Key)
		}
		if !slices.Equal(got, c.want) {
			t.Errorf("%s: got %v, want %v", c.name, got, c.want)
		}
	}

	if table.List("cart", all, second(0)) == nil {
		t.Error("an unknown app's list is nil")
	}
}

func TestAnAppsKeysAreBounded(t *testing.T) {
	all := ruleFor(rules.Any, time.Minute)
	for keyLength, room := range map[int]int{8: MaxKeys, 1024: maxKeyBytes / 1024} {
		table := NewTable()
		for i := range room + 1 {
			table.Add("shop", pushed(fmt.Sprintf("%0*d", keyLength, i), 0))
		}
		if got := len(table.List("shop", all, second(1))); got != room {
			t.Errorf("%d keys of %d bytes are listed, want %d", got, keyLength, room)
		}

		// A full app can still renew a key, and has room again once the others have expired.
		table.Add("shop", pushed(fmt.Sprintf("%0*d", keyLength, 0), 30))
		table.Expire(second(60))
		table.Add("shop", pushed("new", 60))
		if got := len(table.List("shop", all, second(61))); got != 2 {
			t.Errorf("%d keys are listed after the expiry, want 2", got)
		}
	}
}
