package suggest

import (
	"testing"

	"github.com/hotkey/hotkey/rules"
)

func TestThePrefixEndsBeforeTheID(t *testing.T) {
	// An empty prefix stands for a rule that matches exactly.
	for key, prefix := range map[string]string{
		"sku__42":            "sku__",
		"user:7:cart":        "user:",
		"/api/v1/items/42":   "/api/v1/items/",
		"session:ab12-9f3a":  "session:",
		"session:alice":      "session:",
		"商品:42":              "商品:",
		"img123":             "img",
		"homepage":           "",
		"42:cart":            "",
		"ab12cd34":           "",
		"*12":                "",
		"a \"quoted\"\n: 42": "a \"quoted\"\n: ",
	} {
		rule := Rule(key, 0)
		if rule.Prefix != (prefix != "") || (rule.Prefix && rule.Key != prefix) {
			t.Errorf("for %q the rule is %v, want the prefix %q", key, rule, prefix)
		}

		list, err := rules.Parse(rules.Marshal([]rules.Rule{rule}))
		if err != nil || rules.NewSet(list).Match(key) == nil {
			t.Errorf("%v does not match %q: %v", rule, key, err)
		}
	}
}

func TestTheThresholdIsHalfTheRate(t *testing.T) {
	for rate, want := range map[float64]int{0: 100, 3: 20, 87: 80, 1000: 1000, 2470: 2000, 1e30: 1_000_000} {
		if got := Rule("a", rate).Threshold; got != want {
			t.Errorf("at %v uses a second the threshold is %d in 2 s, want %d", rate, got, want)
		}
	}
}
