package traffic

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/hotkey/hotkey/rules"
)

func TestShapes(t *testing.T) {
	for key, want := range map[string]string{
		"product:42":                  "product:*",
		"user:7:cart":                 "user:*:cart",
		"/items/9/reviews":            "/items/*/reviews",
		"sku__42":                     "sku__*",
		"order|12|lines|3":            "order|*|lines|*",
		"user42.cart":                 "user*.cart",
		"{user:1}:feed":               "{user:*}:feed",
		"ip__203.0.113.7":             "ip__*",
		"stats:2026-12-25:eu":         "stats:*:eu",
		"/api/v2/b2b/decade":          "/api/v2/b2b/decade",
		"blob:7f3a":                   "blob:*",
		"blob:deadbeefcafe":           "blob:*",
		"tx:0x1F":                     "tx:*",
		"sess:Zk3qP9xLm2VbTr8w":       "sess:*",
		"商品:1":                        "商品:*",
		"/search?q=[1]":               `/search\?*`,
		"a[1]":                        `a\[*\]`,
		"a:b:c:d:e:f:g:h:i:j:k:l:m:n": "a:b:c:d:e:f:g:h:i:j:k:l:*",
		"a*1":                         `a\**`,
		"id:\x00a\xffb\x01:meta":      "id:*:meta",

		"job:abcdefab-abcd-4bcd-abcd-abcdefabcdef:state": "job:*:state",
		"\xac\xed\x00\x05t\x00\x06user:1":                "*user:*",
	} {
		if got := shaper(nil).shapeOf(key); got != want {
			t.Errorf("%q has the shape %q, want %q", key, got, want)
		}
	}
}

func name(random *rand.Rand) string {
	letters := make([]byte, 5+random.IntN(4))
	for i := range letters {
		letters[i] = byte('g' + random.IntN(20))
	}
	return string(letters)
}

// keysOf returns n uses of keys in which each %s is a new random name.
func keysOf(random *rand.Rand, format string, n int) (rows []Row) {
	for range n {
		key := format
		for strings.Contains(key, "%s") {
			key = strings.Replace(key, "%s", name(random), 1)
		}
		key = strings.ReplaceAll(key, "%d", fmt.Sprint(random.IntN(1e6)))
		rows = append(rows, Row{Key: key, Load: Load{Uses: Count{Sum: 1}}})
	}
	return rows
}

func describe(groups []Group) string {
	var lines []string
	for _, g := range groups {
		lines = append(lines, fmt.Sprint(g.Name, "=", g.Uses.Sum))
	}
	return strings.Join(lines, " ")
}

func TestFamilies(t *testing.T) {
	for _, c := range []struct {
		name string
		uses map[string]int
		want string
	}{
		{
			"user names", map[string]int{"user:%s:cart": 300, "user:%s:profile": 400, "config:flags": 50},
			"config:flags=50 user:*:cart=300 user:*:profile=400",
		},
		{
			"a celebrity", map[string]int{"user:%s:profile": 300, "user:celebrity:profile": 5000},
			"user:*:profile=5300",
		},
		{
			"a large tenant", map[string]int{"t:%s:order:%d": 300, "t:acme:order:%d": 700},
			"t:*:order:*=1000",
		},
		{
			"a kind of key beside names", map[string]int{"user:%s": 300, "user:session:%d": 700},
			"user:*=300 user:session:*=700",
		},
		{"two names", map[string]int{"chat:%s:%s": 500}, "chat:*:*=500"},
		{"paths of any depth", map[string]int{"f/%s": 500, "f/%s/%s": 300, "f/%s/%d/%s": 200}, "f/*=1000"},
		{"names with digits", map[string]int{"s3:%d": 70, "db1:%d": 20, "db2:%d": 10}, "db1:*=20 db2:*=10 s3:*=70"},
		{"numbered first words", map[string]int{"u1:a": 1, "u2:a": 1, "u3:a": 1, "u4:a": 1, "u5:a": 1}, "u*:a=5"},
		{"slugs", map[string]int{"/blog/%s-%s": 500, "/blog/%s-%s-%s": 500, "/blog/%s-%s-%s-%s": 3}, "/blog/*=1003"},
		{"a name first", map[string]int{"%s:inbox": 400, "product:%d": 600}, "*:inbox=400 product:*=600"},
		{"few values", map[string]int{"feed:eu:%d": 90, "feed:us:%d": 80}, "feed:eu:*=90 feed:us:*=80"},
		{
			"a small family within a large one's pattern", map[string]int{"user:%d": 5000, "user:%d:settings": 20},
			"user:*=5000 user:*:settings=20",
		},
	} {
		random := seeded(1)
		var rows []Row
		for format, n := range c.uses {
			rows = append(rows, keysOf(random, format, n)...)
		}
		if got := describe(Families(Merge(rows))); got != c.want {
			t.Errorf("%s: got %.300s, want %s", c.name, got, c.want)
		}
	}
}

func TestAnAppsManyKindsOfKeyStayApart(t *testing.T) {
	random := seeded(1)
	var rows []Row
	for range 100 {
		rows = append(rows, keysOf(random, name(random)+":%d", 10)...)
	}
	if families := Families(Merge(rows)); len(families) != 100 {
		t.Errorf("there are %d families", len(families))
	}
}

func TestWorkersThatEachSeeFewNamesAgreeInTheEnd(t *testing.T) {
	random := seeded(1)
	var answers []Group
	for _, names := range []int{30, 30, 30} {
		answers = append(answers, Families(Merge(keysOf(random, "user:%s:cart", names)))...)
	}
	if got := describe(Fold(answers)); got != "user:*:cart=90" {
		t.Errorf("got %.300s", got)
	}
}

func TestEveryKeyIsCountedOnceUnderAPatternThatMatchesIt(t *testing.T) {
	pieces := []string{"a", "bc", "1", "23", "f00d", ":", "-", ".", "*", `\`, "[", "]", "?", "\xff", "\x00", "é", " ", "\uFFFD", strings.Repeat("*", 99)}
	for seed := range uint64(100) {
		random := seeded(seed)
		var rows []Row
		for range 400 {
			key := "k"
			for range random.IntN(7) {
				key += pieces[random.IntN(len(pieces))]
				if random.IntN(4) == 0 {
					key += name(random)
				}
			}
			rows = append(rows, Row{Key: key, Load: Load{Uses: Count{Sum: 1}}})
		}

		rows = Merge(rows)
		var uses float64
		var patterns []*rules.Pattern
		for _, g := range Families(rows) {
			pattern, err := rules.ParsePattern(g.Name)
			if err != nil || !utf8.ValidString(g.Name) || !pattern.Match(g.Busiest) {
				t.Fatalf("seed %d: the family %q has the key %q (%v)", seed, g.Name, g.Busiest, err)
			}
			patterns = append(patterns, pattern)
			uses += g.Uses.Sum
		}
		for _, r := range rows {
			if !slices.ContainsFunc(patterns, func(p *rules.Pattern) bool { return p.Match(r.Key) }) {
				t.Fatalf("seed %d: no family matches %q", seed, r.Key)
			}
		}
		if uses != 400 {
			t.Fatalf("seed %d: the families have %v uses", seed, uses)
		}
	}
}

func TestHashTagsAreThoseOfRedisCluster(t *testing.T) {
	for key, want := range map[string]string{"{a}:x": "a", "x{a}{b}": "a", "{{a}}": "{a", "x{}{a}": "", "x{a": "", "}{a}": "a", "x": ""} {
		if got := hashTag(key); got != want {
			t.Errorf("%q has the tag %q, want %q", key, got, want)
		}
	}
}

// BenchmarkFamilies gives the time to name the families of a worker's full sample, in which no key repeats.
func BenchmarkFamilies(b *testing.B) {
	for name, format := range map[string]string{
		"numbers": "user:%d:profile",
		"names":   "user:%s:profile",
		"URLs":    "page:/shop/%s/%s-%s-%s-%s/%s-%s?utm_source=%s&q=%s+%s",
	} {
		b.Run(name, func(b *testing.B) {
			rows := keysOf(seeded(1), format, 10*SampleSize)
			for b.Loop() {
				Families(rows)
			}
		})
	}
}
