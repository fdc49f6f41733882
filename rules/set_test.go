package rules

import (
	"fmt"
	"math/rand/v2"
	"reflect"
	"strings"
	"testing"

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
		if r.Match != "" && matchNaively(r.Match, key) {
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

func TestPatternsRankWithPrefixes(t *testing.T) {
	set := NewSet([]Rule{
		{Match: "*:profile"},
		{Key: "user:", Prefix: true},
		{Match: "user:*:cart", Never: true},
		{Key: "user:9", Prefix: true},
		{Key: "user:1:cart"},
		{Match: "user:1:*"},
		{Key: Any},
	})
	for key, want := range map[string]string{
		"shop:2:profile": "*:profile",
		"user:2:profile": "user:",
		"user:2:cart":    "user:*:cart",
		"user:9:cart":    "user:9",
		"user:1:cart":    "user:1:cart",
		"user:1:name":    "user:1:*",
		"other":          Any,
	} {
		if got := set.Match(key); got.Name() != want || got != set.Named(want) {
			t.Errorf("%q matches %v, want %q", key, got, want)
		}
	}
	if !set.HasPatterns() || NewSet([]Rule{{Key: "a*"}}).HasPatterns() {
		t.Error("HasPatterns is wrong")
	}
	if set.Match("user:2:cart").Heats() || set.Match("").Heats() || !set.Match("other").Heats() {
		t.Error("Heats is wrong")
	}
}

func checkAgainstScan(t interface{ Fatalf(string, ...any) }, list []Rule, keys ...string) {
	set := NewSet(list)
	for _, key := range keys {
		if got, want := set.Match(key), matchByScan(list, key); !reflect.DeepEqual(got, want) {
			t.Fatalf("%q matches %v, want %v, of\n%s", key, got, want, FormatJSON(list))
		}
	}
}

func TestSetMatchesPatternsAsAScanWould(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for range 2000 {
		checkAgainstScan(t, randomRules(random, random.IntN(30)), randomKeys(random, 30)...)
	}
}

// Each pattern has a gram of its own, so the limit fills every set of a filter.
func TestSetFindsEachOfManyPatterns(t *testing.T) {
	for _, format := range []string{"user:*:%03d", "*:%03d:*", "*%d*", "?%d?*"} {
		for _, n := range []int{maxPatterns, maxPatterns + 1} {
			var list []Rule
			var keys []string
			for i := range n {
				list = append(list, Rule{Match: fmt.Sprintf(format, i)})
				keys = append(keys, strings.NewReplacer("*", "x", "?", "y").Replace(list[i].Match))
			}
			checkAgainstScan(t, list, keys...)
		}
	}
}

func TestMatchingAllocatesNothing(t *testing.T) {
	set := NewSet([]Rule{{Match: "*:a:*"}, {Match: "*:b?"}, {Match: "*:[c-d]"}, {Match: "user:*:cart"}})
	key := []byte("user:1:b:cart")
	if n := testing.AllocsPerRun(10, func() { set.MatchBytes(key) }); n != 0 {
		t.Errorf("a match takes %v allocations", n)
	}
}

// FuzzSet takes a rule a line. Its first byte says whether the rest is a key, a prefix or a pattern.
func FuzzSet(f *testing.F) {
	f.Add("mu:*:cart\npu:\nm*:c?rt\nm*:[a-c]*\nm*rt\nk*", "u:1:cart")
	f.Add("m\\**\nm[^a]\nk*", "*")
	f.Fuzz(func(t *testing.T, lines, key string) {
		var list []Rule
		for line := range strings.SplitSeq(lines, "\n") {
			if text, isPattern := strings.CutPrefix(line, "m"); isPattern && text != "" {
				list = append(list, Rule{Match: text, Threshold: len(list)})
			} else if line != "" {
				list = append(list, Rule{Key: line[1:], Prefix: line[0] == 'p', Threshold: len(list)})
			}
		}
		checkAgainstScan(t, list, key)
	})
}
