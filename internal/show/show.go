// Package show turns values into text for people, the same in a terminal and on a page.
package show

import (
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/dustin/go-humanize"
)

// Text makes untrusted text safe to show. Plain text stays as it is, and any
// other is quoted, with Go's escapes.
func Text(s string) string {
	if isPlain(s) {
		return s
	}
	return strconv.Quote(s)
}

// isPlain says whether a reader would see exactly what s is, and not take it for quoted text.
func isPlain(s string) bool {
	if s == "" || s[0] == '"' {
		return false
	}
	if s != strings.TrimSpace(s) {
		return false
	}
	unprintable := func(r rune) bool { return !strconv.IsPrint(r) }
	return utf8.ValidString(s) && !strings.ContainsFunc(s, unprintable)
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

// Count returns a text such as "1 key" or "2,000 keys".
func Count(n int, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return Number(n) + " " + noun + "s"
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
