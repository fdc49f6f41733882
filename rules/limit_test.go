package rules

import (
	"errors"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"
)

func mustParse(t *testing.T, text string) []Rule {
	t.Helper()
	list, err := Parse([]byte(text))
	if err != nil {
		t.Fatalf("%s: %v", text, err)
	}
	return list
}

func TestSpellingsOfALimit(t *testing.T) {
	for text, want := range map[string]string{
		"100/s": "100/s", "100 / Sec": "100/s", "1000000/second": "1000000/s", "20/min": "20/m", "20/60s": "20/m",
		"5/10s": "5/10s", "5/1m30s": "5/90s", "1000/h": "1000/h", "7/2 hours": "7/2h", "1/day": "1/d", "9/24h": "9/d",
	} {
		list := mustParse(t, "- match: ip:*\n  limit: "+text)
		if r := list[0]; r.Limit.String() != want || !r.Never || r.Threshold != unreachable {
			t.Errorf("%s: got %#v, want %s", text, r, want)
		}
		checkStoredForm(t, list)
	}
}

func TestALimitAlonePrintsWithoutAThreshold(t *testing.T) {
	const yaml = "- match: \"login:*\"\n  limit: 20/m\n  burst: 5\n  shadow: true\n"
	list := mustParse(t, yaml)
	if got := FormatYAML(list); string(got) != yaml {
		t.Errorf("got\n%s", got)
	}
	if got := list[0].String(); got != `{"match":"login:*","limit":"20/m","burst":5,"shadow":true,"desc":""}` {
		t.Errorf("got %s", got)
	}
}

func TestEachMistakeInALimitHasOneError(t *testing.T) {
	for fields, want := range map[string]string{
		"limit: 100, interval: 2, duration: 60": `write 100/s for a rate limit, or name it "threshold"`,
		"limit: 0/s":                            "write a whole number from 1",
		"limit: 0.5/s":                          "write a whole number from 1",
		"limit: 5/":                             "from 1s to 24h",
		"limit: 5/10":                           "from 1s to 24h",
		"limit: 5/ms":                           "from 1s to 24h",
		"limit: 5/0s":                           "from 1s to 24h",
		"limit: 5/2d":                           "from 1s to 24h",
		"limit: 5/25h":                          "from 1s to 24h",
		"limit: 1000001/s":                      "above the highest rate",
		"limit: 5/s, burst: 0":                  `burst is "0"`,
		"limit: 5/s, shadow: maybe":             "write true or false",
		"limit: 5/s, duration: 60":              "threshold is missing, which interval and duration go with",
		"threshold: never, burst: 5":            "burst goes with limit",
		"threshold: never, shadow: true":        "shadow goes with limit",
		"rate: 5/s, burst: 5":                   `did you mean "limit"?`,
	} {
		_, err := Parse([]byte("- {key: a, " + fields + "}"))
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "\n") {
			t.Errorf("%s: got %v, want %q", fields, err, want)
		}
	}
}

func TestLoadIgnoresBadValuesOfALimit(t *testing.T) {
	for fields, limit := range map[string]Limit{
		`"limit":100`:                           {},
		`"limit":{"a":1},"burst":5`:             {},
		`"shadow":true`:                         {},
		`"limit":"5/s","burst":-1,"shadow":"?"`: {Count: 5, Per: time.Second},
	} {
		want := sku()
		want.Limit = limit
		if got, faults := Load(skuWith(fields), nil); faults != nil || !slices.Equal(got, []Rule{want}) {
			t.Errorf("%s: got %v, %v", fields, got, faults)
		}
	}
}

func TestLimitsDoNotChangeWhatOlderWorkersDetect(t *testing.T) {
	random := rand.New(rand.NewPCG(5, 5))
	for range 1000 {
		list := randomRules(random, random.IntN(8))
		unlimited := slices.Clone(list)
		for i := range unlimited {
			unlimited[i].Limit = Limit{}
		}
		got, want := readAsOlder(t, Marshal(list)), readAsOlder(t, Marshal(unlimited))
		if !slices.EqualFunc(got, want, func(a, b Rule) bool { return detection(a) == detection(b) }) {
			t.Fatalf("got %v, want %v", got, want)
		}
	}
}

func TestEditingTheNumbersAroundAStoredLimitIsAFault(t *testing.T) {
	list := mustParse(t, "- {key: a, interval: 2, threshold: 10, duration: 60, limit: 5/s}")
	for _, field := range []string{`"interval":2`, `"threshold":10`, `"duration":60`, `"key":"a`} {
		stored := strings.Replace(string(Marshal(list)), field, field+"0", 1)
		got, faults := Load([]byte(stored), nil)
		if err := errors.Join(faults...); err == nil || !strings.Contains(err.Error(), "was edited") || !slices.Equal(got, list) {
			t.Errorf("%s: got %v, %v", stored, got, err)
		}
	}
}

func TestCheckLimits(t *testing.T) {
	const caches, limits = "interval: 1, threshold: 5, duration: 60", "limit: 5/s"
	rule := func(keys string, fields ...string) string {
		return "- {" + keys + ", " + strings.Join(fields, ", ") + "}\n"
	}
	all, price := `match: "sku:*"`, `match: "sku:*:price"`

	for text, want := range map[string]string{ // in the only warning; empty for none
		rule(all, caches) + rule(`match: "ip:*"`, limits):          "",
		rule(all, caches) + rule(price, caches, limits):            "",
		rule(all, limits) + rule(price, caches, limits):            "",
		rule(all, limits) + rule(price, "threshold: never"):        "",
		rule(all, limits) + rule("key: sku:1", "threshold: never"): "",
		rule(all, caches) + rule(`key: "*"`, limits):               "",
		rule(all, caches) + rule(price, limits):                    `takes keys such as "sku:1:price" from rule 1 ("sku:*"), so they are not cached`,
		rule("key: sku:7", limits) + rule(all, caches):             `takes keys such as "sku:7" from rule 2`,
		rule(`key: "*"`, caches) + rule(all, limits):               `takes keys such as "sku:1" from rule 1 ("*")`,
		rule(all, limits) + rule(price, caches):                    `rule 2 ("sku:*:price") takes keys such as "sku:1:price", so they have no limit`,
		rule(price, limits) + rule(all, "threshold: never"):        "so they have no limit",
		rule(all, caches, limits) + rule("key: sku:7", caches):     `takes keys such as "sku:7", so they have no limit`,
		rule(price, limits) + rule(all, limits):                    "shadowed by rule 2",
	} {
		got := Check(mustParse(t, text))
		asWanted := len(got) == 0
		if want != "" {
			asWanted = len(got) == 1 && strings.Contains(got[0], want)
		}
		if !asWanted {
			t.Errorf("%s got %q\nwant %q", text, got, want)
		}
	}
}
