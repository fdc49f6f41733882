package trace

import (
	"cmp"
	"errors"
	"net/netip"
	"strconv"
	"strings"
)

// newAccessSplitter reads any line of text, such as:
//
//	10.0.0.1 - - [21/Dec/2026:03:18:19 +0000] "GET /sku/1?ref=a HTTP/1.1" 200 512
//
// Its fields are the time and the request, wherever they stand. If the options name
// any field, the client's address, each word by its number, and any labels are added.
func newAccessSplitter(o Options) splitter {
	return func(line string, r record) (record, error) {
		request, start, end, hasRequest := findRequest(line)
		if !hasRequest && !o.namesFields() {
			return r, errors.New("it has no request with a path")
		}
		if o.namesFields() {
			r = appendWords(r, line)
			r = appendLabels(r, line)
		}

		if !hasRequest {
			start, end = len(line), len(line)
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

// appendWords numbers a line's words, where a text in quotes or brackets is one. The first address is also the client.
func appendWords(r record, line string) record {
	client := ""
	for n := 1; ; n++ {
		line = strings.TrimLeft(line, " \t")
		if line == "" {
			break
		}
		var word string
		word, line = cutWord(line)
		r = append(r, field{strconv.Itoa(n), word})
		if client == "" {
			client = addressIn(word)
		}
	}

	if client != "" {
		r = append(r, field{"client", client})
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
	if closing := strings.IndexByte(line, ']'); line[0] == '[' && closing >= end-1 {
		return line[1:closing], line[closing+1:]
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

	// Heroku and syslog put the time before the labels.
	if _, labelled := r.get("time"); !labelled {
		prefix, _, _ := strings.Cut(line, r[0].name+"=")
		if at := timeBeside(prefix, ""); at != "" && prefix != line {
			r = append(r, field{"time", at})
		}
	}
	return r, nil
}

func appendLabels(r record, line string) record {
	for {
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
