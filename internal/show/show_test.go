package show

import (
	"slices"
	"testing"
)

func TestTextStaysText(t *testing.T) {
	for text, want := range map[string]string{
		"sku__商品 1": "sku__商品 1", "": `""`, "a ": `"a "`, `"a"`: `"\"a\""`,
		"\x1b[2J": `"\x1b[2J"`, "a\tb\n": `"a\tb\n"`, "\u202e": `"\u202e"`, "\xff": `"\xff"`,
	} {
		if got := Text(text); got != want {
			t.Errorf("Text(%q) = %s, want %s", text, got, want)
		}
	}
	if got := Lines("a\n\x1b[2J\r"); got != "a\n"+`\x1b[2J\r` {
		t.Errorf("Lines = %q", got)
	}
}

func TestRuleDiff(t *testing.T) {
	const a, b = `{"key":"a","prefix":false,"interval":1,"threshold":1,"duration":9,"desc":""}`, `{"key":"b","prefix":false,"interval":1,"threshold":1,"duration":9,"desc":""}`
	for _, c := range []struct {
		before, after string
		want          []string
	}{
		{"[" + a + "]", "[{key:'a',interval:1,threshold:1,duration:9}]", nil},
		{"[" + a + "]", "[" + a + "," + b + "]", []string{"  " + a, "+ " + b}},
		{"[broken\x1b", "", []string{`- [broken\x1b`}},
	} {
		if got := RuleDiff(c.before, c.after); !slices.Equal(got, c.want) {
			t.Errorf("got %q, want %q", got, c.want)
		}
	}
}
