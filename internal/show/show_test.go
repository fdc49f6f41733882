package show

import (
	"slices"
	"strings"
	"testing"
)

func TestTextStaysText(t *testing.T) {
	for text, want := range map[string]string{
		"sku__商品 1": "sku__商品 1",
		"":          `""`,
		"a ":        `"a "`,
		`"a"`:       `"\"a\""`,
		"\x1b[2J":   `"\x1b[2J"`,
		"a\tb\n":    `"a\tb\n"`,
		"\u202e":    `"\u202e"`,
		"\xff":      `"\xff"`,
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
	const (
		a = `{"key":"a","prefix":false,"interval":1,"threshold":1,"duration":9,"desc":""}`
		b = `{"key":"b","prefix":false,"interval":1,"threshold":1,"duration":9,"desc":""}`
		c = `{"key":"c","prefix":false,"interval":1,"threshold":1,"duration":9,"desc":""}`
	)
	// In a long list, the lines between two changes are left out.
	long := func(first, last string) string { return "[" + first + strings.Repeat(","+a, 7) + "," + last + "]" }
	same := "  " + a

	for _, test := range []struct {
		before, after string
		want          []string
	}{
		{before: "[" + a + "]", after: "[{key:'a',interval:1,threshold:1,duration:9}]", want: nil},
		{before: "[" + a + "]", after: "[" + a + "," + b + "]", want: []string{same, "+ " + b}},
		{before: "[broken\x1b", after: "", want: []string{`- [broken\x1b`}},
		{
			before: long(b, b),
			after:  long(c, c),
			want:   []string{"- " + b, "+ " + c, same, same, same, "  …", same, same, same, "- " + b, "+ " + c},
		},
	} {
		if got := RuleDiff(test.before, test.after); !slices.Equal(got, test.want) {
			t.Errorf("got %q, want %q", got, test.want)
		}
	}
}
