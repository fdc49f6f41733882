package rules

import (
	"encoding/json"
	"errors"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"
)

func cart() Rule { return Rule{Match: "user:*:cart", Threshold: unreachable, Never: true} }

// readAsOlder returns the stored rules as Java and earlier releases see them.
func readAsOlder(t *testing.T, stored []byte) (list []Rule) {
	t.Helper()
	var entries []struct {
		Key, Desc                     string
		Prefix                        bool
		Interval, Threshold, Duration int32
	}
	decoder := json.NewDecoder(strings.NewReader(string(stored)))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&entries); err != nil {
		t.Fatalf("%s: %v", stored, err)
	}

	for _, e := range entries {
		if min(e.Interval, e.Threshold, e.Duration) < 1 || (e.Key == "" && !e.Prefix) {
			t.Fatalf("%+v is not a valid rule", e)
		}
		list = append(list, Rule{
			Key: e.Key, Prefix: e.Prefix, Desc: e.Desc, Threshold: int(e.Threshold),
			Interval: time.Duration(e.Interval) * time.Second, Duration: time.Duration(e.Duration) * time.Second,
		})
	}
	return list
}

// detection returns the part of a rule that says which keys turn hot.
func detection(r Rule) Rule {
	r.Limit, r.Desc = Limit{}, ""
	return r
}

func TestOlderReadersNeverCacheMoreThanTheRulesAllow(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 3))
	for range 5000 {
		list := randomRules(random, random.IntN(8))
		stored := Marshal(list)
		set, older := NewSet(list), readAsOlder(t, stored)

		for _, key := range randomKeys(random, 30) {
			rule, olderRule := set.Match(key), matchByScan(older, key)
			switch {
			case olderRule != nil && olderRule.Threshold != unreachable && (rule == nil || detection(*rule) != detection(*olderRule)):
				t.Fatalf("an older worker heats %q by %v, but its rule is %v, of\n%s", key, olderRule, rule, stored)
			case rule != nil && olderRule == nil:
				t.Fatalf("an older client does not report %q, of\n%s", key, stored)
			case rule.Heats() && olderRule.Duration > rule.Duration:
				t.Fatalf("an older client holds %q for %v, but its rule is %v, of\n%s", key, olderRule.Duration, rule, stored)
			case rule.Heats() && olderRule.Duration == time.Second:
				t.Fatalf("an older client drops %q at once, of\n%s", key, stored)
			}
		}
	}
}

func TestStandInDurations(t *testing.T) {
	list, err := Parse([]byte(`
- {key: "*", interval: 1, threshold: 5, duration: 20}
- {key: "user:", prefix: true, interval: 1, threshold: 5, duration: 90}
- {match: "user:*:profile", interval: 1, threshold: 5, duration: 60}
- {match: "user:*:cart", threshold: never}
- {match: "sku:*", interval: 1, threshold: 5, duration: 300}
- {match: "shop:*:name", interval: 1, threshold: 5, duration: 300}
- {match: "lock:*", threshold: never}
- {key: "stock", threshold: Never, duration: 50}
`))
	if err != nil {
		t.Fatal(err)
	}
	var got []int
	for _, r := range readAsOlder(t, Marshal(list)) {
		got = append(got, int(r.Duration.Seconds()))
	}
	if want := []int{20, 90, 60, 60, 300, 20, 1, 1}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

// Running clusters hold this form, so it must never change.
func TestTheStoredFormOfAStandIn(t *testing.T) {
	const want = `[
  {"key":"user:","prefix":true,"interval":1,"threshold":2147483647,"duration":1,` +
		`"desc":"Do not edit, move or delete, whatever a warning says: this entry stands in for a rule that needs a newer hotkey. ` +
		`The rule is {\"match\":\"user:*:cart\",\"threshold\":\"never\",\"desc\":\"\"}"}
]`
	if got := Marshal([]Rule{cart()}); string(got) != want {
		t.Errorf("got %s", got)
	}
}

func TestEveryFormReadsBack(t *testing.T) {
	random := rand.New(rand.NewPCG(4, 4))
	odd := func() string {
		return randomText(random, 4, `"`, "'", `\\`, "\n", "\r", "\t", "\x00", "\x1b", "\x7f", "\u0085", "\u00a0", "\u2028",
			"\ufeff", "\ufffd", "\U000e0001", "😀", " #", ": ", "- ", "null", "007", "{", "%")
	}
	for range 1000 {
		list := randomRules(random, random.IntN(5))
		for i := range list {
			r := &list[i]
			if r.Match != "" {
				r.Match += odd()
			} else {
				r.Key += odd()
			}
			r.Desc = odd()
			r.Relaxed = random.IntN(2) == 0
			r.Duration *= time.Duration(1 + 59*random.IntN(2))
			if r.Never && random.IntN(2) == 0 {
				r.Interval, r.Duration = 0, 0
			}
		}

		checkStoredForm(t, list)
		for line := range strings.Lines(string(FormatYAML(list))) {
			if hasInvisibleText(strings.TrimSpace(line)) {
				t.Fatalf("%q is not safe to print", line)
			}
		}
	}
}

func TestFormatYAML(t *testing.T) {
	const want = `- key: "sku__"
  prefix: true
  interval: 2s
  threshold: 10
  duration: 1m
- match: "user:*:cart"
  threshold: never
`
	if got := FormatYAML([]Rule{sku(), cart()}); string(got) != want {
		t.Errorf("got\n%s", got)
	}
}

func TestStandInsThatOtherToolsHaveEdited(t *testing.T) {
	excluded := Rule{Key: "user:", Prefix: true, Threshold: unreachable, Never: true}
	for _, c := range []struct {
		from, to string
		want     Rule
		fault    string
	}{
		{`"key":"user:"`, `"key":"u:"`, cart(), "stand-in was edited"},
		{`"prefix":true`, `"prefix":false`, cart(), "stand-in was edited"},
		{`2147483647`, `100`, cart(), "stand-in was edited"},
		{`"duration":1,`, ``, cart(), "duration is missing"},
		{`"duration":1`, `"duration":10`, cart(), ""},
		{`\"\"}`, ``, excluded, "none of its keys can be hot"},
		{`*:cart`, `[:cart`, excluded, "never closed"},
	} {
		stored := []byte(strings.Replace(string(Marshal([]Rule{cart()})), c.from, c.to, 1))
		got, faults := Load(stored, nil)
		if !slices.Equal(got, []Rule{c.want}) {
			t.Errorf("%s: Load = %v", stored, got)
		}

		_, parseErr := Parse(stored)
		for _, err := range []error{errors.Join(faults...), parseErr} {
			if (err == nil) != (c.fault == "") || (err != nil && !strings.Contains(err.Error(), c.fault)) {
				t.Errorf("%s: got %v, want %q", stored, err, c.fault)
			}
		}
	}
}

func TestLoadTakesNewFieldsAsItFindsThem(t *testing.T) {
	later := strings.Replace(string(Marshal([]Rule{cart()})), `\"desc\"`, `\"limit\":5,\"desc\"`, 1)
	for _, c := range []struct {
		stored string
		want   Rule
		faults int
	}{
		{stored: `[{"match":"user:*:cart","threshold":"never"}]`, want: cart()},
		{stored: later, want: cart()},
		{stored: string(skuWith(`"match":"a*"`)), want: sku(), faults: 1},
		{stored: string(skuWith(`"match":["a*"]`)), want: sku()},
		{stored: `[{"match":"user:*:cart","threshold":"soon"},{"match":"[","threshold":"never"}]`, want: cart(), faults: 2},
	} {
		got, faults := Load([]byte(c.stored), []Rule{cart()})
		if !slices.Equal(got, []Rule{c.want}) || len(faults) != c.faults {
			t.Errorf("%s: got %v, %v", c.stored, got, faults)
		}
	}
}

func TestAPatternBeyondTheLimitStillExcludesItsKeys(t *testing.T) {
	list := []Rule{{Key: Any, Interval: time.Second, Threshold: 1, Duration: time.Minute}}
	list = append(list, slices.Repeat([]Rule{{Match: "a?", Never: true}}, maxPatterns)...)
	list = append(list, cart())

	loaded, faults := Load(Marshal(list), nil)
	set := NewSet(loaded)
	if len(faults) != 1 || set.Match("user:1:cart").Heats() || !set.Match("sku").Heats() {
		t.Errorf("the last rule is %v, with the faults %v", loaded[len(loaded)-1], faults)
	}
}
