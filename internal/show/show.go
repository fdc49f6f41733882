// Package show turns values into text for people, the same in a terminal and on a page.
package show

import (
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/aymanbagabas/go-udiff"
	"github.com/dustin/go-humanize"

	"github.com/hotkey/hotkey/rules"
)

// Text returns a stranger's text as it is if that is plain, and otherwise quoted, with Go's escapes.
func Text(s string) string {
	odd := func(r rune) bool { return !strconv.IsPrint(r) }
	if s == "" || s[0] == '"' || s != strings.TrimSpace(s) || !utf8.ValidString(s) || strings.ContainsFunc(s, odd) {
		return strconv.Quote(s)
	}
	return s
}

// Lines is Text for a message of several lines: it escapes what does not print, without adding quotes.
func Lines(s string) string {
	var out strings.Builder
	for _, r := range s {
		if r == '\n' || r == '\t' || strconv.IsPrint(r) {
			out.WriteRune(r)
		} else {
			out.WriteString(strings.Trim(strconv.QuoteRune(r), "'"))
		}
	}
	return out.String()
}

// Number returns n rounded, with thousands separated.
func Number[N ~int | ~int64 | ~uint64 | ~float64](n N) string {
	return humanize.Comma(int64(float64(n) + 0.5))
}

// Bytes returns a size such as "1.5 MiB".
func Bytes(n int64) string { return humanize.IBytes(uint64(max(n, 0))) }

// Percent returns part as a share of whole, or a dash if whole is zero.
func Percent[N ~int | ~int64 | ~uint64](part, whole N) string {
	if whole == 0 {
		return "-"
	}
	return strconv.FormatFloat(100*float64(part)/float64(whole), 'f', 1, 64) + "%"
}

// RuleDiff returns the lines that differ between two stored values of rules,
// marked with - and +, amid a little context. It returns none if they mean the same.
func RuleDiff(before, after string) (lines []string) {
	for line := range strings.Lines(udiff.Unified("", "", ruleLines(before), ruleLines(after))) {
		if !strings.HasPrefix(line, "@@") {
			lines = append(lines, line[:1]+" "+strings.TrimSuffix(line[1:], "\n"))
		} else if len(lines) > 2 {
			lines = append(lines, "  …")
		}
	}
	return lines[min(2, len(lines)):] // without the file names
}

// ruleLines returns a rule a line or, if that would hide anything, the value itself.
func ruleLines(stored string) string {
	list, err := rules.Parse([]byte(stored))
	if err != nil && stored != "" {
		return Lines(strings.TrimSpace(stored)) + "\n"
	}
	var out strings.Builder
	for _, r := range list {
		out.WriteString(r.String() + "\n")
	}
	return out.String()
}
