package rules

import (
	"math/rand/v2"
	"strings"
	"testing"
)

// matchNaively keeps the set of places in key that the pattern's tokens so far can reach.
func matchNaively(pattern, key string) bool {
	tokens, err := scanPattern(pattern)
	if err != nil || len(pattern) > maxPatternSize {
		return false
	}

	reached := make([]bool, len(key)+1)
	reached[0] = true
	for _, t := range tokens {
		next := make([]bool, len(key)+1)
		for i := range next {
			if t.kind == starToken {
				next[i] = reached[i] || (i > 0 && next[i-1])
			} else {
				next[i] = i > 0 && reached[i-1] && t.accepts(key[i-1])
			}
		}
		reached = next
	}
	return reached[len(key)]
}

func mustParsePattern(t *testing.T, text string) *Pattern {
	t.Helper()
	p, err := ParsePattern(text)
	if err != nil {
		t.Fatal(err)
	}
	return p
}

func TestMalformedPatternsNameTheFix(t *testing.T) {
	for text, want := range map[string]string{
		"":                       `the pattern is empty; use "*"`,
		"a[bc":                   "never closed",
		"a[b-]":                  "never closed",
		"a[]":                    "empty brackets",
		"a[^]":                   "empty brackets",
		`a\`:                     "ends in a backslash",
		"[a-é]":                  "outside ASCII",
		strings.Repeat("a", 513): "has 513 bytes; shorten it to 512",
	} {
		if _, err := ParsePattern(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func TestAQuotedPatternMatchesOnlyItsLiteral(t *testing.T) {
	random := rand.New(rand.NewPCG(2, 2))
	text := func() string { return "k" + randomText(random, 3, "*", "?", "[", "]", `\`, "^", "a", "\xff") }
	for range 5000 {
		literal, other := text(), text()
		p := mustParsePattern(t, QuotePattern(literal))
		if !p.Match(literal) || p.Match(other) != (other == literal) {
			t.Fatalf("%q is wrong about %q or %q", p, literal, other)
		}
	}
}

// A matcher that backtracks would not finish these. They also carry states from one word to the next.
func TestTheLongestPatternsOnTheLongestKeys(t *testing.T) {
	for _, text := range []string{
		strings.Repeat("*a", 254) + "*b*",
		strings.Repeat("*?", 254) + "*b*",
		strings.Repeat("*[ab]", 100) + "b*",
		"*" + strings.Repeat("?", 509) + "b*",
		"*" + strings.Repeat("a", 509) + "b*",
	} {
		p := mustParsePattern(t, text)
		many := strings.Repeat("a", 4094)
		if p.Match(many+"aa") || p.Match(many[:99]+"b"+many[99:]) || !p.Match(many+"ba") {
			t.Errorf("%.20q… is wrong", text)
		}
	}
}
