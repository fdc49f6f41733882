package keyfile

import (
	"fmt"
	"strings"
	"testing"
)

// summarize gives the keys with bars between them, and the number of a faulty line in place of its key.
func summarize(text string, format Format) string {
	lines, err := Read(strings.NewReader(text), format)
	if err != nil {
		return "error"
	}
	var parts []string
	for _, line := range lines {
		if line.Fault != nil {
			parts = append(parts, fmt.Sprint("fault ", line.Number))
		} else if !line.Heading {
			parts = append(parts, line.Key)
		}
	}
	return strings.Join(parts, "|")
}

func TestRead(t *testing.T) {
	byHeading := Format{Column: "key"}
	tests := []struct {
		name, text string
		format     Format
		want       string
	}{
		{name: "Windows", text: "\uFEFFa\r\n\r\nb\r\n", want: "a|b"},
		{name: "old Mac", text: "a\rb", want: "a|b"},
		{name: "joined files", text: "\uFEFFa\n\uFEFFb", want: "a|b"},
		{name: "UTF-16", text: "\xff\xfea\x00\r\x00\n\x00\x1e\x4f", want: "a|伞"},
		{name: "UTF-16 without a mark", text: "\x00a\x00\n\x00b", want: "a|b"},
		{name: "UTF-16 cut short", text: "\xff\xfea\x00b", want: "error"},
		{name: "UTF-32", text: "\xff\xfe\x00\x00a\x00\x00\x00", want: "error"},
		{name: "Latin-1", text: "caf\xe9", want: "error"},
		{name: "padding", text: " a\u00a0\n,,\n\tb ", want: "a|b"},
		{name: "comments and hashtags", text: "# sale\n#\n#summer", want: "#summer"},
		{name: "heading", text: "Cache Key\na\nkey", want: "a|key"},
		{name: "only a heading", text: "key\n", want: ""},
		{name: "Markdown", text: "```text\na\n```", want: "a"},
		{name: "quotes", text: "\"a, b\"\n\"c\"\"d\"", want: `a, b|c"d`},
		{name: "rows", text: "a,1\nb\t1\n\"c\",\"1\"\nd # red", want: "fault 1|fault 2|fault 3|fault 4"},
		{name: "mangled", text: "1.23E+12\n#N/A\na\u200b\n'007", want: "fault 1|fault 2|fault 3|fault 4"},
		{name: "raw", text: "key\r\n a,b\r\n# c", format: Format{Raw: true}, want: "key| a,b|# c"},

		{name: "titled table", text: "Sale\n\nname;Key\nx, y;a\n;\nz;b", format: byHeading, want: "a|b"},
		{name: "one column", text: "key\na\nb,c", format: byHeading, want: "a|fault 3"},
		{name: "joined tables", text: "key,n\na,1\nkey,n\nb,2", format: byHeading, want: "a|b"},
		{name: "bad rows", text: "key,n\n,1\na,1,2\nb;1", format: byHeading, want: "fault 2|fault 3|fault 4"},
		{name: "no such heading", text: "id,n\na,1", format: byHeading, want: "error"},
		{name: "open quote", text: "key,n\n\"a,1\nb,2", format: byHeading, want: "error"},
		{name: "by number", text: "1\ta\n2\tb", format: Format{Column: "2"}, want: "a|b"},
	}
	for _, test := range tests {
		if got := summarize(test.text, test.format); got != test.want {
			t.Errorf("%s: got %q, want %q", test.name, got, test.want)
		}
	}
}
