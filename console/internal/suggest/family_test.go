package suggest

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hotkey/hotkey/rules"
)

func TestAFamilyGetsARuleFromItsRates(t *testing.T) {
	for _, c := range []struct {
		family    Family
		verdict   Verdict
		threshold int
		interval  time.Duration
	}{
		{Family{}, Cacheable, 100, 2 * time.Second},
		{Family{Busiest: new(2470.0), Written: new(0.2)}, Cacheable, 400, 2 * time.Second},
		{Family{Busiest: new(65.0)}, Cacheable, 60, 10 * time.Second},
		{Family{Busiest: new(3.0)}, Cacheable, 20, 10 * time.Second},
		{Family{Busiest: new(0.0), Written: new(0.0)}, NoRepeats, 20, 10 * time.Second},
		{Family{Busiest: new(500.0), Written: new(0.48)}, MostlyWritten, 0, 0},
		{Family{Busiest: new(0.0), Written: new(1.0)}, MostlyWritten, 0, 0},
	} {
		c.family.Pattern = "user:*:cart"
		rule := c.family.Rule()
		asWanted := rule.Threshold == c.threshold && rule.Interval == c.interval && rule.Never == (c.verdict == MostlyWritten)
		if !asWanted || rule.Match != "user:*:cart" || c.family.Verdict() != c.verdict {
			t.Errorf("a family that should be %q is %q, with the rule %v", c.verdict, c.family.Verdict(), rule)
		}
		if _, err := rules.Parse(rules.FormatYAML([]rules.Rule{rule})); err != nil {
			t.Error(err)
		}
	}
}

// ruleFrom reads a pattern, a prefix that ends in ">", or a key that starts with "=". A leading "!" means never.
func ruleFrom(text string) rules.Rule {
	text, never := strings.CutPrefix(text, "!")
	rule := rules.Rule{Never: never, Interval: time.Second, Threshold: 1, Duration: time.Hour}
	if key, isKey := strings.CutPrefix(text, "="); isKey {
		rule.Key = key
	} else if rule.Key, rule.Prefix = strings.CutSuffix(text, ">"); !rule.Prefix {
		rule.Key = ""
		rule.Match = text
	}
	return rule
}

func rulesFrom(texts string) (list []rules.Rule) {
	for text := range strings.FieldsSeq(texts) {
		list = append(list, ruleFrom(text))
	}
	return list
}

func TestANewRuleBeatsWiderRulesAndNoOthers(t *testing.T) {
	for _, c := range []struct{ before, added, after string }{
		{"", "user:*", "user:*"},
		{"=* sku>", "user:*", "user:* =* sku>"},
		{"user:> sku>", "user:*:profile", "user:> user:*:profile sku>"},
		{"!user:*:cart user:*:profile", "user:*", "user:* !user:*:cart user:*:profile"},
		{"u> user:* !*:lock", "user:*:*", "u> user:* user:*:* !*:lock"},
		{"user:> user:vip:*:cart *", "!user:*:cart", "user:> user:vip:*:cart * !user:*:cart"},
		{"user:> user:vip:*:cart", "!user:*:cart", "user:> !user:*:cart user:vip:*:cart"},
		{"*:profile", "!user:*", "!user:* *:profile"},
		{"!lock:> user:[0-9]*", "user:*:profile", "!lock:> user:[0-9]* user:*:profile"},
		{"!user:admin> user:[0-9]*", "user:*:profile", "user:*:profile !user:admin> user:[0-9]*"},
		{"!user:> user:*:p*", "user:*:profile", "!user:> user:*:p* user:*:profile"},
		{"a*>", `a\*b*`, `a*> a\*b*`},
		{"a*>", "ab*", "ab* a*>"},
		{"sku> stock:> user:>", "!stock:*", "sku> !stock:* user:>"},
	} {
		got, err := Place(rulesFrom(c.before), ruleFrom(c.added))
		if err != nil || !slices.Equal(got.Rules, rulesFrom(c.after)) || got.Rules[got.Index] != ruleFrom(c.added) {
			t.Errorf("%s in %s gives %v and %v, want %s", c.added, c.before, got, err, c.after)
		}
	}
}

func TestANeverRuleIsNotOverridden(t *testing.T) {
	for _, before := range []string{"!user:>", "!user:*:profile", "user:> !*", "sku> !=*"} {
		if got, err := Place(rulesFrom(before), ruleFrom("user:*:profile")); err == nil {
			t.Errorf("%s has become %v", before, got.Rules)
		}
	}
}

func TestAReplacedRuleKeepsItsSettings(t *testing.T) {
	old := rules.Rule{Key: "sku:", Prefix: true, Threshold: 5, Duration: time.Hour, Desc: "pages", Relaxed: true}
	got, err := Place([]rules.Rule{old, ruleFrom("sku:*:stock")}, Family{Pattern: "sku:*"}.Rule())

	want := rules.Rule{Match: "sku:*", Interval: interval, Threshold: 100, Duration: time.Hour, Desc: "pages", Relaxed: true}
	if err != nil || !got.Replaced || got.Rules[0] != want || !slices.Equal(got.Narrower, []string{"sku:*:stock"}) {
		t.Errorf("got %+v and %v", got, err)
	}
}
