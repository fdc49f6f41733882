package trace

import (
	"errors"
	"strconv"
	"strings"

	"github.com/tidwall/gjson"
)

const maxJSONDepth = 8

var errJSONBatch = errors.New("the trace needs one JSON object on each line; " +
	"jq -c . makes that of a series of objects, jq -c '.[]' of an array, and jq -c '.records[]' of a batch")

// isJSONBatch says whether a line begins a document, or holds several entries.
func isJSONBatch(line string) bool {
	line = strings.TrimSpace(line)
	start := strings.Join(strings.Fields(strings.ToLower(line[:min(len(line), 40)])), "")
	for _, batch := range []string{`[{"`, `{"records":[`} {
		if strings.HasPrefix(start, batch) {
			return true
		}
	}
	return line == "[" || line == "{" || (strings.HasPrefix(line, "{") && hasSecondObject(line))
}

func hasSecondObject(line string) bool {
	if !strings.Contains(line, `}{"`) && !strings.Contains(line, `} {"`) { // which is quicker to see
		return false
	}
	objects := 0
	gjson.ForEachLine(line, func(gjson.Result) bool {
		objects++
		return objects < 2
	})
	return objects > 1
}

// splitJSON reads an object, after any prefix such as a container runtime's.
//
// It uses gjson because encoding/json replaces bytes that are not UTF-8, and would make different keys one.
func splitJSON(line string, r record) (record, error) {
	start := strings.IndexByte(line, '{')
	line = strings.TrimRight(line, " \t,")
	if start < 0 || !strings.HasSuffix(line, "}") || !strings.HasPrefix(strings.TrimLeft(line[start+1:], " "), `"`) {
		return r, errors.New("it is not a JSON object")
	}
	if hasSecondObject(line[start:]) {
		return r, fatalError{errJSONBatch}
	}

	r = appendObject(r, "", gjson.Parse(line[start:]), 0)
	if _, timed := r.get("time"); !timed && start > 0 {
		if at := timeBeside(line[:start], ""); at != "" {
			r = append(r, field{"prefix.time", at})
		}
	}
	return r, nil
}

func appendObject(r record, prefix string, object gjson.Result, depth int) record {
	object.ForEach(func(name, value gjson.Result) bool {
		r = appendValue(r, prefix+name.Str, value, depth)
		return true
	})
	return r
}

func appendValue(r record, name string, value gjson.Result, depth int) record {
	switch {
	case depth > maxJSONDepth:
		return r
	case value.IsObject():
		return appendObject(r, name+".", value, depth+1)
	case value.IsArray() && !value.Get("1").IsObject(): // as Caddy writes a header
		return appendValue(r, name, value.Get("0"), depth+1)
	case value.Type == gjson.Number && strings.ContainsAny(value.Raw, "eE"):
		return append(r, field{name, strconv.FormatFloat(value.Num, 'f', -1, 64)})
	case value.Type == gjson.Number: // its text, as a float would round a long ID
		return append(r, field{name, value.Raw})
	case value.Type != gjson.String:
		return r
	}

	text := value.Str
	if strings.Contains(value.Raw, `\x`) && !gjson.Valid(value.Raw) { // nginx's, without escape=json
		text = strings.Trim(value.Raw, `"`)
	}
	if isWrapped(name) {
		return appendWrapped(r, name, strings.TrimSpace(text), depth)
	}
	return append(r, field{name, text})
}

// isWrapped says whether a field is where Docker or a collector puts another program's line.
func isWrapped(name string) bool {
	return name == "log" || name == "message" || name == "msg" || name == "MESSAGE" || name == "textPayload"
}

func appendWrapped(r record, name, line string, depth int) record {
	if strings.HasPrefix(line, "{") {
		return appendObject(r, name+".", gjson.Parse(line), depth+1)
	}
	request, start, end, found := findRequest(line)
	if !found {
		for _, f := range appendLabels(nil, line) {
			r = append(r, field{name + "." + f.name, f.value})
		}
		return append(r, field{name, line})
	}

	r = append(r, field{name + ".request", request})
	if at := timeBeside(line[:start], line[end:]); at != "" {
		r = append(r, field{name + ".time", at})
	}
	first, _ := cutWord(line)
	if client := addressIn(first); client != "" {
		r = append(r, field{name + ".client", client})
	}
	return r
}
