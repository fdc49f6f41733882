package trace

import "strings"

// httpKind says what an HTTP method does.
func httpKind(method string) (kind Kind, known bool) {
	switch method {
	case "GET", "HEAD":
		return Read, true
	case "POST", "PUT", "PATCH", "DELETE", "PURGE", "PROPPATCH", "MKCOL", "COPY", "MOVE":
		return Write, true
	case "OPTIONS", "CONNECT", "TRACE", "PROPFIND", "LOCK", "UNLOCK":
		return Other, true
	}
	return Other, false
}

func isHTTPMethod(text string) bool {
	_, known := httpKind(text)
	return known
}

// methods knows what the operations of HTTP, memcached, Redis and storage traces do. Its names are in upper case.
type methods map[string]Kind

func newMethods() methods {
	m := methods{}
	for name, c := range redisCommands() {
		m[name] = Read
		if len(c.writes) > 0 {
			m[name] = Write
		}
	}
	for name := range strings.FieldsSeq("R READ GETS GAT GATS HIT MISS LOOKUP FETCH SELECT") {
		m[name] = Read
	}
	for name := range strings.FieldsSeq("W WRITE ADD REPLACE CAS PREPEND INSERT UPDATE REMOVE STORE") {
		m[name] = Write
	}
	return m
}

// kindOf takes a method, or a whole request.
func (m methods) kindOf(text string) (kind Kind, known bool) {
	method, _, isRequest := cutRequest(text)
	if !isRequest {
		method = strings.ToUpper(text)
	}
	if kind, known = httpKind(method); known || isRequest {
		return kind, true
	}
	kind, known = m[method]
	return kind, known
}

// kindIn is kindOf for a field that is known to hold an operation, perhaps among other words: REST.GET.OBJECT.
func (m methods) kindIn(text string) (kind Kind, known bool) {
	if kind, known = m.kindOf(text); known {
		return kind, true
	}
	for word := range strings.FieldsFuncSeq(text, func(r rune) bool { return r == '.' || r == '_' }) {
		if kind, known = m.kindOf(word); known {
			break
		}
	}
	return kind, known
}

// isTarget says whether text is a path or a URL.
func isTarget(text string) bool {
	return strings.HasPrefix(text, "/") || schemeLength(text) > 0
}

// schemeLength returns the length of text's "https://" or the like, or 0.
func schemeLength(text string) int {
	const longest = len("https://")
	end := strings.Index(text[:min(longest, len(text))], "://")
	if end < 2 {
		return 0
	}
	return end + len("://")
}

// pathOf takes the scheme and the host off a URL.
func pathOf(target string) string {
	n := schemeLength(target)
	if n == 0 {
		return target
	}
	start := strings.IndexAny(target[n:], "/?")
	if start < 0 {
		return "/"
	}
	if path := target[n+start:]; path[0] == '/' {
		return path
	}
	return "/" + target[n+start:]
}

// cutRequest reads "GET /path HTTP/1.1". Either the version or a known method and a path must be there.
func cutRequest(text string) (method, target string, found bool) {
	method, target, _ = strings.Cut(text, " ")
	if method == "" || strings.TrimFunc(method, isUpper) != "" {
		return "", "", false
	}
	if end := strings.LastIndex(target, " HTTP/"); end > 0 {
		return method, target[:end], true
	}
	return method, target, isHTTPMethod(method) && isTarget(target)
}

func isUpper(r rune) bool { return 'A' <= r && r <= 'Z' }

func isRequestLine(text string) bool {
	_, _, found := cutRequest(text)
	return found
}

func isRequestOrTarget(text string) bool { return isTarget(text) || isRequestLine(text) }

// findRequest finds the first request in a line of text. It returns that in the
// form which cutRequest reads, and where in the line it starts and ends.
func findRequest(line string) (request string, start, end int, found bool) {
	for start < len(line) {
		if !isUpper(rune(line[start])) {
			start++
			continue
		}
		afterWord := start + 1
		for afterWord < len(line) && isUpper(rune(line[afterWord])) {
			afterWord++
		}

		if start == 0 || strings.IndexByte(" \t\"'|,;[=:", line[start-1]) >= 0 {
			if request, end, found = requestAt(line, start, afterWord); found {
				return request, start, end, true
			}
		}
		start = afterWord
	}
	return "", 0, 0, false
}

// requestAt reads a request whose method may be line[start:afterWord].
func requestAt(line string, start, afterWord int) (request string, end int, found bool) {
	if start > 0 && line[start-1] == '"' {
		end = start + quotedLength(line[start:])
		if request = line[start:end]; isRequestLine(request) {
			return request, end, true
		}
	}

	method := line[start:afterWord]
	rest := strings.TrimLeft(line[afterWord:], " \t\"'|,;")
	gap := line[afterWord : len(line)-len(rest)]
	if gap == "" || !isHTTPMethod(method) || !isTarget(rest) {
		return "", 0, false
	}
	length := strings.IndexAny(rest, " \t\""+gap)
	if length < 0 {
		length = len(rest)
	}
	return method + " " + rest[:length], len(line) - len(rest) + length, true
}

// quotedLength returns how much of text comes before its first quote that is not escaped.
func quotedLength(text string) int {
	for i := 0; i < len(text); i++ {
		switch text[i] {
		case '\\':
			i++
		case '"':
			return i
		}
	}
	return len(text)
}
