package trace

import (
	"cmp"
	"errors"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
)

// maxWords bounds the words of a line that are looked at for fields.
const maxWords = 200

// newAccessSplitter reads any line of text, such as:
//
//	10.0.0.1 - - [21/Dec/2026:03:18:19 +0000] "GET /sku/1?ref=a HTTP/1.1" 200 512
//
// Its fields are the time and the request, wherever they stand. If the options name
// any field, the client's address, each word by its number, and any labels are added.
func newAccessSplitter(o Options) splitter {
	colours := regexp.MustCompile("\x1b\\[[0-9;]*m")
	return func(line string, r record) (record, error) {
		if strings.Contains(line, "\x1b[") {
			line = colours.ReplaceAllString(line, "")
		}
		request, start, end, hasRequest := findRequest(line)
		if hasRequest && repeatsRequest(line[:start]) {
			return r, errors.New("it repeats a request that has a line of its own")
		}
		if !hasRequest && !o.namesFields() {
			return r, errors.New("it has no request with a path")
		}
		if !hasRequest {
			start, end = len(line), len(line)
		}

		if o.namesFields() {
			r = appendWords(r, line)
			r = appendLabels(r, line)
			if client := clientBeside(line[:start], line[end:]); client != "" {
				r = append(r, field{"client", client})
			}
		}
		if at := timeBeside(line[:start], line[end:]); at != "" {
			r = append(r, field{"time", at})
		}
		if hasRequest {
			r = append(r, field{"request", request})
		}
		return r, nil
	}
}

// repeatsRequest takes the text before a request, and knows nginx's errors and the first of ASP.NET's two lines.
func repeatsRequest(before string) bool {
	return strings.HasSuffix(before, `, request: "`) || strings.Contains(before, "Request starting HTTP/")
}

// clientBeside returns the first address before a request, or the one that Rails names after it.
// Any other that follows a request may be a server's.
func clientBeside(before, after string) string {
	if rest, found := strings.CutPrefix(after, `" for `); found {
		before = rest
	}
	for word := range strings.FieldsFuncSeq(before, func(r rune) bool { return strings.ContainsRune(" \t|\"", r) }) {
		if address := addressIn(word); address != "" {
			return address
		}
	}
	return ""
}

// timeBeside returns the time nearest before a request, or else the first after it. One further
// to the left is usually that of a log collector. Unix time and a time without a year come last.
func timeBeside(before, after string) string {
	nearest := ""
	for rest := before; ; {
		text, end, found := findTime(rest)
		if !found {
			break
		}
		nearest, rest = text, rest[end:]
	}
	if nearest != "" {
		return nearest
	}
	if text, _, found := findTime(after); found {
		return text
	}
	return cmp.Or(findUnixTime(before), findSyslogTime(before))
}

// appendWords numbers a line's first words, where a text in quotes or brackets is one.
func appendWords(r record, line string) record {
	for n := 1; n <= maxWords; n++ {
		line = strings.TrimLeft(line, " \t")
		if line == "" {
			break
		}
		var word string
		word, line = cutWord(line)
		r = append(r, field{strconv.Itoa(n), word})
	}
	return r
}

func cutWord(line string) (word, rest string) {
	if line[0] == '"' {
		end := 1 + quotedLength(line[1:])
		return line[1:end], line[min(end+1, len(line)):]
	}
	end := strings.IndexAny(line, " \t")
	if end < 0 {
		end = len(line)
	}
	if line[0] == '[' {
		if closing := strings.IndexByte(line, ']'); closing >= end-1 {
			return line[1:closing], line[closing+1:]
		}
	}
	return line[:end], line[end:]
}

// addressIn returns the IP address that a word is or begins with, without any port, or "".
func addressIn(word string) string {
	word, _, _ = strings.Cut(word, ",")
	if withPort, err := netip.ParseAddrPort(word); err == nil {
		return withPort.Addr().String()
	}
	if _, err := netip.ParseAddr(word); err == nil {
		return word
	}
	return ""
}

// splitLabelled reads LTSV's label:value between tabs, and logfmt's label=value between spaces.
func splitLabelled(line string, r record) (record, error) {
	if strings.Contains(line, "\t") {
		for part := range strings.SplitSeq(line, "\t") {
			if label, value, found := strings.Cut(part, ":"); found && isLabel(label) {
				r = append(r, field{label, value})
			}
		}
	}
	if len(r) < 2 {
		r = appendLabels(r[:0], line)
	}
	if len(r) < 2 {
		return r[:0], errors.New("it has no labelled fields")
	}

	// Heroku and syslog put the time before the labels. nginx puts its whole usual line there.
	prefix, _, found := strings.Cut(line, r[0].name+"=")
	if _, _, _, hasRequest := findRequest(prefix); found && hasRequest {
		return r[:0], errors.New("its request comes before its labels")
	}
	if at := timeBeside(prefix, ""); found && at != "" {
		r = append(r, field{"prefix.time", at})
	}
	return r, nil
}

func appendLabels(r record, line string) record {
	for range maxWords {
		line = strings.TrimLeft(line, " \t")
		if line == "" {
			return r
		}
		label, rest, found := strings.Cut(line, "=")
		if !found || !isLabel(label) {
			_, line = cutWord(line)
			continue
		}

		value := ""
		line = rest
		if rest != "" && rest[0] != ' ' && rest[0] != '\t' {
			value, line = cutWord(rest)
		}
		r = append(r, field{label, value})
	}
	return r
}

func isLabel(text string) bool {
	const letters = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ_@"
	return text != "" && strings.IndexByte(letters, text[0]) >= 0 && strings.Trim(text, letters+"0123456789.-") == ""
}

// newW3CSplitter reads lines under a header such as "#Fields: date time cs-method cs-uri-stem", which may change.
func newW3CSplitter() splitter {
	var names []string
	return func(line string, r record) (record, error) {
		if list, isHeader := strings.CutPrefix(line, "#Fields:"); isHeader {
			names = strings.Fields(list)
		}
		if line[0] == '#' {
			return r, nil
		}

		values := strings.Split(line, "\t")
		if len(values) != len(names) {
			values = strings.Fields(line)
		}
		if len(values) != len(names) {
			return r, errors.New("its fields are not those that the #Fields line names")
		}
		for i, name := range names {
			r = append(r, field{name, values[i]})
		}
		return r, nil
	}
}
