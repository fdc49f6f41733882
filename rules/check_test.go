package rules

import (
	"slices"
	"strings"
	"testing"
	"time"
)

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
		`rule 5 ("user*"): the key looks like a pattern, but is taken literally; for a pattern, write match: "user*"`,
	}
	if !slices.Equal(got, want) {
		t.Errorf("got\n%s", strings.Join(got, "\n"))
	}
}

func TestCheckPatterns(t *testing.T) {
	heats := func(pattern string) Rule { return Rule{Match: pattern, Duration: time.Minute} }
	never := func(pattern string) Rule { return Rule{Match: pattern, Never: true} }
	prefix := func(key string) Rule { return Rule{Key: key, Prefix: true, Duration: time.Minute} }

	for _, c := range []struct {
		list []Rule
		want string // in the only warning; empty for none
	}{
		{list: []Rule{prefix("user:"), never("user:*:cart"), {Key: "lock", Never: true}}},
		{list: []Rule{never("user:*:cart"), heats("user:*:profile"), prefix("sku:")}},
		{list: []Rule{never("user:*"), heats("user:*:profile"), prefix("user:vip:")}},
		{list: []Rule{never("*:cart"), prefix("user:"), never("user:*:cart")}},
		{list: []Rule{heats("user:*"), heats("user:?"), heats("*:profile")}},
		{list: []Rule{heats("img.*"), heats("/health"), prefix("/search?q="), prefix("/list?"), prefix("row[0]")}},
		{[]Rule{heats("a:*"), heats("a:*")}, "duplicate of rule 1"},
		{[]Rule{heats("user:*:name"), prefix("user:")}, `shadowed by rule 2 ("user:"), since the last matching prefix or pattern wins`},
		{[]Rule{prefix("user:"), heats("user:*")}, `shadowed by rule 2 ("user:*")`},
		{[]Rule{heats("user:?:name"), heats("*:name")}, `shadowed by rule 2 ("*:name")`},
		{[]Rule{heats("*"), {Key: Any, Duration: time.Minute}}, `rule 2 ("*"): never applies, since rule 1 ("*") takes every key`},
		{[]Rule{never("user:*:cart"), prefix("user:")}, `rule 2 ("user:") makes keys such as "user:1:cart" hot all the same`},
		{[]Rule{never("*:cart"), prefix("user:")}, `makes keys such as "user:1:cart" hot`},
		{[]Rule{never("*:lock:*"), heats("sku:*:price")}, `makes keys such as "sku:1:lock:1:price" hot`},
		{[]Rule{never("u:[a-f]:cart"), heats("u:?:*")}, `makes keys such as "u:a:cart" hot`},
		{[]Rule{{Key: "lock:", Prefix: true, Never: true}, heats("*:sku")}, `makes keys such as "lock:1:sku" hot`},
		{[]Rule{{Key: "user:*:profile", Duration: time.Minute}}, `write match: "user:*:profile"`},
		{[]Rule{prefix("user:[0-9]:")}, `write match: "user:[0-9]:*"`},
		{[]Rule{heats(`^user:\d+$`)}, "regular expression"},
		{[]Rule{heats("user:")}, `no wildcard, so it matches one key; for all keys that start so, write "user:*"`},
		{[]Rule{heats("caf[éè]")}, "single bytes"},
		{[]Rule{heats("“user:*”")}, "typographic"},
		{[]Rule{heats("user:*, sku:*")}, "looks like a list"},
		{[]Rule{heats("user:* ")}, "outer white space"},
	} {
		got := Check(c.list)
		asWanted := len(got) == 0
		if c.want != "" {
			asWanted = len(got) == 1 && strings.Contains(got[0], c.want)
		}
		if !asWanted {
			t.Errorf("%s\n got %q\nwant %q", FormatJSON(c.list), got, c.want)
		}
	}
}
