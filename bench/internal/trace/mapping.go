package trace

import (
	"slices"
	"strings"
	"unicode"
)

// The usual names of fields, best first, in lower case and without signs.
const (
	keyNames = "key cachekey rediskey"
	// An application's own name for a path comes before what a proxy has rewritten it to.
	pathNames = "request requestline firstline requesturi originalrequesturiwithargs clientrequesturi urloriginal " +
		"httptarget requestpath clientrequestpath csuristem reqpath urlpath uripath httppath path uri " +
		"requesturl httpurl httpuri csuri urlfull url req target resourcepath"
	queryNames = "csuriquery querystring queryargs requestquery urlquery uriquery httpquery querystr query args"
	timeNames  = "startutc starttime edgestarttimestamp time timestamp ts datetime date timeiso8601 timelocal msec " +
		"requesttimeepoch requesttime reqtimesec eventtime timegenerated startedat createdat t"
	methodNames = "method requestmethod httpmethod clientrequestmethod csmethod reqmethod verb op operation cmd command"
)

// A mapping names the fields of a file that matter. A name is empty if there is no such field.
type mapping struct {
	key, query, method string
	time, date         string // the date only if it stands apart

	verbatim bool // the key is taken as it is
	request  bool // the key is the path of a request
	bySender bool // there is a request, but the key is something else
	nearZero bool // the times count from the start of the trace
}

// A chooser picks fields from a sample of a file's records.
type chooser struct {
	sample []record
	names  []string
}

// findMapping says whether it has found a key, and every field that the options name.
func findMapping(format Format, sample []record, methods methods, o Options) (m mapping, found bool) {
	c := chooser{sample: sample, names: fieldNames(sample)}
	// A table's columns were named by someone who meant them. Elsewhere, a "path" may be a file's.
	isTable := format == CSV || format == Twitter

	path := c.byName(pathNames, isRequestOrTarget)
	if path == "" {
		path = c.byValue(isRequestLine)
	}
	m.key = c.key(path, isTable, o)
	m.request = m.key == path && o.KeyField == "" && !(isTable && !c.holds(path, isRequestLine))
	m.verbatim = isTable && !c.holds(m.key, isRequestLine) || c.byName(keyNames, isAnything) == m.key
	m.bySender = o.KeyField != "" && path != "" && !m.verbatim && !c.holds(m.key, isRequestOrTarget)
	if !m.verbatim && c.holds(m.key, isRequestOrTarget) {
		m.query = c.byName(queryNames, isAnything)
	}

	m.time, m.date = c.time(o)
	m.nearZero = c.some(m.time, func(text string) bool {
		at, err := parseTime(text)
		return err == nil && at.Unix() <= 36_000
	})
	m.method = c.method(path, methods, o)

	lacksTime := o.TimeField != "" && m.time == ""
	lacksMethod := o.MethodField != "" && o.MethodField != "none" && m.method == ""
	return m, m.key != "" && !lacksTime && !lacksMethod
}

func (c chooser) key(path string, isTable bool, o Options) string {
	if o.KeyField != "" {
		return c.named(o.KeyField)
	}
	key := c.byName(keyNames, isAnything)
	switch {
	case isTable && key == "" && path == "":
		return c.byName("path url uri", isAnything)
	case path == "" || (isTable && key != ""):
		return key
	}
	return path
}

func (c chooser) time(o Options) (name, date string) {
	name = c.named(o.TimeField)
	if o.TimeField == "" {
		name = c.byName("time", isClock)
	}
	if c.holds(name, isClock) {
		date = c.byName("date day", isAnything)
	}
	if date != "" || o.TimeField != "" {
		return name, date
	}

	// Last comes a field with the right name and the wrong values, so that the error shows one.
	for _, name := range []string{
		c.byName(timeNames, isAbsoluteTime),
		c.byValue(isDate),
		c.byName("time timestamp ts datetime date", isAnything),
	} {
		if name != "" {
			return name, ""
		}
	}
	return "", ""
}

func (c chooser) method(path string, methods methods, o Options) string {
	if o.MethodField == "none" {
		return ""
	}
	if o.MethodField != "" {
		return c.named(o.MethodField)
	}

	isMethod := func(text string) bool {
		_, known := methods.kindOf(text)
		return known
	}
	if name := c.byName(methodNames, isMethod); name != "" {
		return name
	}
	// If only some of its values are known, the other lines are better skipped than taken for reads.
	if name := c.byName(methodNames, isAnything); c.some(name, isMethod) {
		return name
	}
	if c.holds(path, isRequestLine) {
		return path
	}
	return c.byValue(isHTTPMethod)
}

// named returns the field that a user means, whatever its case.
func (c chooser) named(name string) string {
	if name == "" || c.some(name, isAnything) {
		return name
	}
	for _, candidate := range c.names {
		if strings.EqualFold(candidate, name) {
			return candidate
		}
	}
	return ""
}

// byName returns the field with the best of these names whose values fit.
// A whole name beats the end of a nested one, such as http.request.method.
func (c chooser) byName(wanted string, fits func(string) bool) string {
	for _, nested := range []bool{false, true} {
		for want := range strings.FieldsSeq(wanted) {
			for _, name := range c.names {
				if hasName(name, want, nested) && c.holds(name, fits) {
					return name
				}
			}
		}
	}
	return ""
}

func hasName(name, want string, nested bool) bool {
	if !nested {
		return plainName(name) == want
	}
	if isAside(name) {
		return false
	}
	for i, c := range name {
		if c == '.' && plainName(name[i:]) == want {
			return true
		}
	}
	return false
}

func plainName(name string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			return unicode.ToLower(r)
		}
		return -1
	}, name)
}

// isAside says whether a field is about something other than the request, such as the log's own file.
func isAside(name string) bool {
	name = strings.ToLower(name)
	return slices.ContainsFunc([]string{"file", "header", "refer", "upstream", "response"}, func(word string) bool {
		return strings.Contains(name, word)
	})
}

func (c chooser) byValue(fits func(string) bool) string {
	for _, name := range c.names {
		if !isAside(name) && c.holds(name, fits) {
			return name
		}
	}
	return ""
}

// holds says whether at least half of a field's values fit, leaving out those that are empty.
func (c chooser) holds(name string, fits func(string) bool) bool {
	values, fitting := 0, 0
	for _, r := range c.sample {
		value, found := r.get(name)
		if found && fits(value) {
			fitting++
		}
		if value != "" && value != "-" {
			values++
		}
	}
	return name != "" && fitting > 0 && fitting*2 >= values
}

func (c chooser) some(name string, fits func(string) bool) bool {
	return slices.ContainsFunc(c.sample, func(r record) bool {
		value, found := r.get(name)
		return found && fits(value)
	})
}

func isAnything(string) bool { return true }
