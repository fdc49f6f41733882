package rules

import (
	"fmt"
	"strconv"
	"strings"
	"time"
	"unicode/utf16"
)

// MarshalJSON writes the rule as [Rule.String] does.
func (r Rule) MarshalJSON() ([]byte, error) { return []byte(r.String()), nil }

// String returns the rule as one line of JSON that is safe to print on a
// terminal. It has every field of JD's form that the rule uses, and the other
// fields if they are set. To store rules, use [Marshal].
func (r Rule) String() string { return r.jsonLine(!r.isOnlyLimit()) }

func (r Rule) jsonLine(withThreshold bool) string {
	var out []byte
	if r.Match != "" {
		out = fmt.Appendf(out, `{"match":%s`, quote(r.Match))
	} else {
		out = fmt.Appendf(out, `{"key":%s,"prefix":%t`, quote(r.Key), r.Prefix)
	}

	if !r.Never || r.Interval != 0 {
		out = fmt.Appendf(out, `,"interval":%d`, r.Interval/time.Second)
	}
	switch {
	case !withThreshold:
	case r.Never:
		out = append(out, `,"threshold":"never"`...)
	default:
		out = fmt.Appendf(out, `,"threshold":%d`, r.Threshold)
	}
	if !r.Never || r.Duration != 0 {
		out = fmt.Appendf(out, `,"duration":%d`, r.Duration/time.Second)
	}
	if r.Limit.IsSet() {
		out = append(out, r.Limit.jsonFields()...)
	}

	out = fmt.Appendf(out, `,"desc":%s`, quote(r.Desc))
	// Earlier releases refuse a file that names this field, so only the rules that need it have it.
	if r.Relaxed {
		out = append(out, `,"relaxed":true`...)
	}
	return string(out) + "}"
}

func (l Limit) jsonFields() []byte {
	out := fmt.Appendf(nil, `,"limit":"%v"`, l)
	if l.Burst > 0 {
		out = fmt.Appendf(out, `,"burst":%d`, l.Burst)
	}
	if l.Shadow {
		out = append(out, `,"shadow":true`...)
	}
	return out
}

// FormatJSON returns the list as a person would write it in JSON, a rule a
// line. [Parse] reads it back. To store rules, use [Marshal].
func FormatJSON(list []Rule) []byte {
	if len(list) == 0 {
		return []byte("[]")
	}

	lines := make([]string, len(list))
	for i, r := range list {
		lines[i] = "  " + r.String()
	}
	return []byte("[\n" + strings.Join(lines, ",\n") + "\n]")
}

// FormatYAML returns the list as a person would write it in YAML, without the
// fields that have their default. It is safe to print on a terminal, ends in a
// newline, and [Parse] reads it back.
func FormatYAML(list []Rule) []byte {
	if len(list) == 0 {
		return []byte("[]\n")
	}

	var out []byte
	for _, r := range list {
		out = fmt.Appendf(out, "- %s\n", strings.Join(r.yamlLines(), "\n  "))
	}
	return out
}

func (r Rule) yamlLines() (lines []string) {
	if r.Match != "" {
		lines = append(lines, "match: "+quoteYAML(r.Match))
	} else {
		lines = append(lines, "key: "+quoteYAML(r.Key))
		if r.Prefix {
			lines = append(lines, "prefix: true")
		}
	}

	if r.Interval != 0 {
		lines = append(lines, "interval: "+formatSeconds(r.Interval))
	}
	switch {
	case r.isOnlyLimit():
	case r.Never:
		lines = append(lines, "threshold: never")
	default:
		lines = append(lines, "threshold: "+strconv.Itoa(r.Threshold))
	}
	if r.Duration != 0 {
		lines = append(lines, "duration: "+formatSeconds(r.Duration))
	}
	if r.Limit.IsSet() {
		lines = append(lines, r.Limit.yamlLines()...)
	}

	if r.Desc != "" {
		lines = append(lines, "desc: "+quoteYAML(r.Desc))
	}
	if r.Relaxed {
		lines = append(lines, "relaxed: true")
	}
	return lines
}

func (l Limit) yamlLines() []string {
	lines := []string{"limit: " + l.String()}
	if l.Burst > 0 {
		lines = append(lines, "burst: "+strconv.Itoa(l.Burst))
	}
	if l.Shadow {
		lines = append(lines, "shadow: true")
	}
	return lines
}

// formatSeconds uses the largest unit that leaves a whole number.
func formatSeconds(d time.Duration) string {
	switch {
	case d%time.Hour == 0:
		return fmt.Sprintf("%dh", d/time.Hour)
	case d%time.Minute == 0:
		return fmt.Sprintf("%dm", d/time.Minute)
	default:
		return fmt.Sprintf("%ds", d/time.Second)
	}
}

// quoteYAML always quotes, so that the text stays valid when someone edits a
// star or a colon into it. For UTF-8, Go's escapes mean the same in YAML.
func quoteYAML(s string) string { return strconv.Quote(strings.ToValidUTF8(s, "\uFFFD")) }

// quote writes a JSON string. Unlike encoding/json it escapes all that does not print.
func quote(s string) []byte {
	out := []byte{'"'}
	for _, r := range s {
		switch {
		case r == '"' || r == '\\':
			out = append(out, '\\', byte(r))
		case strconv.IsPrint(r):
			out = append(out, string(r)...)
		default:
			for _, unit := range utf16.AppendRune(nil, r) {
				out = fmt.Appendf(out, `\u%04x`, unit)
			}
		}
	}
	return append(out, '"')
}
