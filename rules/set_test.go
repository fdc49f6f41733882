package rules

import (
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"
)

// matchByScan is the order of precedence, written out.
func matchByScan(list []Rule, key string) *Rule {
	if key == "" {
		return nil
	}

	var lastPrefix, lastAny *Rule
	for _, r := range list {
		if r.Key == key {
			return &r
		}
		if r.Prefix && strings.HasPrefix(key, r.Key) {
			lastPrefix = &r
		}
		if r.Key == Any {
			lastAny = &r
		}
	}

	if lastPrefix != nil {
		return lastPrefix
	}
	return lastAny
}

func TestSetMatchesAsAScanWould(t *testing.T) {
	// With a stem, rules and keys lie on both sides of the eight bytes that are compared as one word.
	text := rapid.Custom(func(t *rapid.T) string {
		stem := rapid.SampledFrom([]string{"", "", "aaaa", "aaaaaa", "aabaaaaa"}).Draw(t, "stem")
		return stem + rapid.StringOfN(rapid.SampledFrom([]rune("ab*é\x00")), 0, 4, -1).Draw(t, "rest")
	})
	rapid.Check(t, func(t *rapid.T) {
		var list []Rule
		for i, key := range rapid.SliceOfN(text, 0, 12).Draw(t, "rules") {
			list = append(list, Rule{Key: key, Prefix: rapid.Bool().Draw(t, "prefix"), Threshold: i})
		}
		set := NewSet(list)
		for _, key := range rapid.SliceOfN(text, 20, 20).Draw(t, "keys") {
			got := set.Match(key)
			if want := matchByScan(list, key); !reflect.DeepEqual(got, want) {
				t.Fatalf("%q matches %v, want %v", key, got, want)
			}
			if asBytes := set.MatchBytes([]byte(key)); asBytes != got {
				t.Fatalf("%q matches %v as bytes, but %v as a string", key, asBytes, got)
			}
		}
	})
}

func TestTheLastPrefixWinsNotTheLongest(t *testing.T) {
	set := NewSet([]Rule{{Key: "sku__1", Prefix: true}, {Key: "sku", Prefix: true}, {Key: Any}})
	for key, want := range map[string]string{"sku__12": "sku", "sku__1": "sku__1", "user": Any} {
		if got := set.Match(key).Key; got != want {
			t.Errorf("%q matches %q, want %q", key, got, want)
		}
	}
}

func TestCheck(t *testing.T) {
	got := Check([]Rule{
		{Key: "sku__1", Prefix: true, Duration: time.Minute},
		{Key: "sku", Prefix: true, Duration: time.Minute},
		{Key: "sku__2", Prefix: true, Duration: 6 * time.Second},
		{Key: "sku", Duration: 5 * time.Second},
		{Key: "user*", Duration: time.Minute},
		{Key: Any, Duration: time.Minute},
	})
	want := []string{
		`rule 1 ("sku__1"): shadowed by rule 2 ("sku"), since the last matching prefix wins; move it below that rule`,
		`rule 4 ("sku"): duplicate of rule 2; keep one of them`,
		`rule 4 ("sku"): a duration of 5s makes a busy key flap, since a key is pushed at most once in 5s; use 10s or more`,
		`rule 5 ("user*"): a star is a wildcard only on its own; for all keys that start so, use key "user" with prefix true`,
	}
	if !slices.Equal(got, want) {
		t.Errorf("got\n%s", strings.Join(got, "\n"))
	}
}
